"""Find the states of the car's main controllers."""

from typing import Any

import numpy as np

from replay.propose import singles
from replay.propose import words as w
from replay.propose.contactor import Running
from replay.propose.draft import Line
from replay.propose.evidence import Evidence
from replay.propose.spelling import name_of
from replay.propose.trace import session_of
from stream.bus.catalog import Catalog, Signal

MOST_STATES = 6  # more would bury the timeline
_STATE = w.word_set("state status mode fsm")
_CAR = w.word_set("vcu ecu vehicle car etc vsm em")
_MACHINES = w.BATTERY | w.DRIVE | _CAR | _STATE | w.word_set("system main current power drive")
_STEPS = (
    {"shutdown"},
    {"sdc"},
    {"rtd"},
    {"r", "2", "d"},
    {"ready", "drive"},
    {"ts", "active"},
    {"precharge", "done"},
)
_NOT_A_STATE = w.DERIVED | w.word_set(
    "button btn switch sound buzzer led light fault error previous last old"
)
_OTHER_MACHINES = (
    w.LOW_VOLTAGE | w.BALANCING | w.ELSEWHERE - w.DRIVE | w.word_set("set request req cmd command")
)
_HIGH_VOLTAGE = w.word_set("hv ts tractive")
_HIGH_VOLTAGE_NAME = _HIGH_VOLTAGE | _STATE | w.word_set("power system bmu bms ams")
_ON = w.word_set("on active enabled")
_OFF = w.word_set("off inactive disabled")
_STRAY_SHARE = 0.05  # of the time under load, for which a state may say off through a logger's junk


def states_line(catalog: Catalog, evidence: Evidence | None, running: Running) -> Line | None:
    entries: dict[str, dict[str, Any]] = {}
    for _, signal in singles.ranked(catalog, _score)[: 8 * MOST_STATES]:
        if len(entries) == MOST_STATES:
            break
        switch = _high_voltage_switch(signal, evidence, running)
        # That signal may be sent only on a change, which a short log need not hold.
        if switch or evidence is None or len(evidence.values(signal)):
            name = name_of(signal, catalog)
            entries[name] = {"signal": name, **switch}
    return Line(list(entries.values()), "Their changes are events.") if entries else None


def _score(signal: Signal) -> float | None:
    own = w.own(signal)
    is_step = any(step <= own for step in _STEPS) and not any(word.isdigit() for word in own - {"2"})
    if not (is_step or own & _STATE) or signal.multiplexer or own & _NOT_A_STATE or signal.scale != 1:
        return None
    if w.measures(signal):
        return None
    context = w.context(signal)
    if is_step and not w.named_subject(signal):
        return 2.0 if signal.bits.length <= 8 or signal.column is not None else None
    if not own & _STATE or not own <= _MACHINES or not context & _MACHINES - _STATE:
        return None
    if context & _OTHER_MACHINES or not (signal.labels or "state" in own):
        return None
    if 8 < signal.bits.length < 64 and not signal.labels:
        return None
    return 2.0 * bool(signal.labels) + bool(context & w.BATTERY) + bool(own & _CAR) / 2


def _high_voltage_switch(signal: Signal, evidence: Evidence | None, running: Running) -> dict[str, Any]:
    """The states of a signal that only says whether the high voltage is on, unless the log contradicts it."""
    own = w.own(signal)
    on = [raw for raw, label in signal.labels.items() if set(w.words(label)) <= _ON]
    off = [raw for raw, label in signal.labels.items() if set(w.words(label)) <= _OFF]
    if not (own & _HIGH_VOLTAGE and own <= _HIGH_VOLTAGE_NAME and len(on) == len(off) == 1):
        return {}
    if evidence and len(running.loaded_s) and len((trace := evidence.raw(signal)).value):
        latest = np.searchsorted(trace.time_s, running.loaded_s) - 1
        same_log = (latest >= 0) & (trace.session[latest] == session_of(running.loaded_s))
        if np.mean(same_log & (trace.value[latest] == off[0])) > _STRAY_SHARE:
            return {}
    return {"closed": signal.labels[on[0]], "open": signal.labels[off[0]]}
