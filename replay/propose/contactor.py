"""Find the signal that says whether current can flow: a contactor's state, or the BMS's own."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from replay.propose import singles
from replay.propose import words as w
from replay.propose.current import Load
from replay.propose.draft import Line
from replay.propose.evidence import Evidence
from replay.propose.spelling import name_of
from replay.propose.trace import Trace
from stream.blocks import Array, Quantity
from stream.bus.catalog import Catalog, Signal
from stream.bus.conversion import means_no_value
from stream.config.signals import Source

_MOST_TRIED = 12
_SURE_SCORE = 3.0  # a name that scores this is accepted where no load can test it
_LOADED_SHARE = 0.1  # of the peak current: more than any offset, or a precharge resistor's current
_SETTLE_S = 0.5  # a state may be reported this much before or after the current follows
_LEAST_LOADED = 10  # readings under load, for the log to test a signal
_STRAY_SHARE = 0.01  # of them, that may fall in a state without its being one that conducts
_RELAY_BITS = 0b111  # of a word of relay states, as Orion's: discharge, charge and charger safety

# The words of a state's label. A label with words of both kinds, or of neither, leaves the state unknown.
_PASSING = w.word_set("precharge precharging pre opening closing request requested permission blocked")
_CONDUCTING = w.word_set(
    "closed close welded on enable enabled active drive driving run running ready rtd normal connected "
    "engaged energized energised charge charging"
)
_ISOLATED = w.word_set(
    "open opened off disable disabled inactive idle standby sleep init initial initialization initialized "
    "uninitialized boot startup wait waiting self fault error failure fatal shutdown disconnected not"
)
_NEGATING = w.word_set("off not disable disabled inactive disconnected fault error failure")


class Running:
    """When the logs show the car under load, or with its contactors closed."""

    def __init__(self, evidence: Evidence | None, load: Load | None, contactor: Line | None) -> None:
        self.loaded_s = _loaded_s(load) if load else np.empty(0)
        self._running_s = self.loaded_s
        if evidence and contactor and contactor.active and "mask" not in contactor.value:
            closed = evidence.trace(Quantity.CONTACTOR, Source(**contactor.value))
            self._running_s = np.union1d(self.loaded_s, closed.time_s[closed.value == 1])

    def between(self, from_s: float, to_s: float) -> bool:
        return bool(np.searchsorted(self._running_s, from_s) < np.searchsorted(self._running_s, to_s))


def contactor_line(catalog: Catalog, evidence: Evidence | None, load: Load | None) -> Line | None:
    """A wrong contactor does harm. Drop one that the log contradicts, and comment out a doubtful one."""
    unsure = None
    untested = None
    for score, signal in singles.ranked(catalog, singles.contactor)[:_MOST_TRIED]:
        states = evidence.raw(signal) if evidence else None
        if states is not None and not len(states.value):
            continue
        loaded = _states_under_load(states, load) if states is not None and load else np.empty(0)
        setting = _setting(signal, loaded)
        if setting is None:
            continue
        setting = {"signal": name_of(signal, catalog), **setting}
        closed_throughout = states is not None and np.ptp(states.without_spikes().value) == 0
        if len(loaded) and (score >= _SURE_SCORE or not closed_throughout):
            return Line(setting, "It says closed whenever the log shows load.")
        if score >= _SURE_SCORE:
            check = "confirm that no current can flow while it says open, on the charger too."
            untested = untested or Line(setting, check=check)
        unsure = unsure or Line(setting, "If this says closed whenever current can flow.", active=False)
    return untested or unsure


def _loaded_s(load: Load) -> Array:
    current = load.current
    least_a = _LOADED_SHARE * np.abs(current.value).max(initial=0)
    lasting = [
        np.abs(current.at(current.time_s + shift_s)) > least_a for shift_s in (-_SETTLE_S, 0, _SETTLE_S)
    ]
    return current.time_s[np.all(lasting, axis=0)]


def _states_under_load(states: Trace, load: Load) -> Array:
    """The signal's value at each reading of lasting load. Empty if there are too few."""
    values = states.at(_loaded_s(load))
    values = values[np.isfinite(values)]
    return values if len(values) >= _LEAST_LOADED else np.empty(0)


def _setting(signal: Signal, loaded: Array) -> dict[str, Any] | None:
    """How to read the signal, or None if it cannot tell or the log contradicts it."""
    if signal.labels:
        return _by_labels(signal, loaded)
    is_word = 1 < signal.bits.length <= 16
    if is_word and not w.own(signal) & {"relay", "relays"}:
        return None
    inverted = not is_word and bool(w.own(signal) & {"open", "opened"})
    closed = (loaded.astype(np.int64) & _RELAY_BITS if is_word else loaded) != 0
    if len(loaded) and np.mean(closed == inverted) > _STRAY_SHARE:
        return None
    return {"mask": _RELAY_BITS} if is_word else {"on": [0]} if inverted else {}


def _by_labels(signal: Signal, loaded: Array) -> dict[str, Any] | None:
    meanings = _meanings(signal)
    on = {raw for raw, conducts in meanings.items() if conducts}
    off = meanings.keys() - on
    if len(loaded):
        values, counts = np.unique(loaded, return_counts=True)
        share = dict(zip(values.astype(int).tolist(), (counts / len(loaded)).tolist(), strict=True))
        usual = max(share, key=lambda raw: share[raw])
        if usual in off:
            return None
        on |= {usual} & signal.labels.keys()
        # A state that is also seen under load, be it a warning or a logger's junk, proves nothing.
        off -= {raw for raw in share if share[raw] > _STRAY_SHARE}
    if not on or not off:
        return None
    return {"on": _spelt(sorted(on), signal), "off": _spelt(sorted(off), signal)}


def _meanings(signal: Signal) -> dict[int, bool]:
    """Whether current can flow, for each label that says so."""
    words = {raw: set(w.words(label)) for raw, label in signal.labels.items()}
    shared = set.intersection(*words.values()) if len(words) > 1 else set()
    meanings = {}
    for raw, own in words.items():
        own -= shared
        conducts = bool(own & _CONDUCTING and not own & _NEGATING)
        isolated = bool(own & _ISOLATED)
        unavailable = means_no_value(signal.labels[raw]) and not own & _ISOLATED - {"not"}
        if conducts != isolated and not own & _PASSING and not unavailable:
            meanings[raw] = conducts
    return meanings


def _spelt(raws: Sequence[int], signal: Signal) -> list[int | str]:
    """States by their labels, or by number where two share a label."""
    labels = [signal.labels[raw] for raw in signal.labels]
    return [signal.labels[raw] if labels.count(signal.labels[raw]) == 1 else raw for raw in raws]
