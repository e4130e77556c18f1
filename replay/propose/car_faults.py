"""Find the signals in which the car reports its faults."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from replay.propose import singles
from replay.propose import words as w
from replay.propose.contactor import Running
from replay.propose.draft import Line
from replay.propose.evidence import Evidence
from replay.propose.spelling import name_of
from stream.bus.car_signals import labels_are_bits, means_fault, means_no_fault
from stream.bus.catalog import Catalog, Signal
from stream.bus.code_file import read_codes
from stream.bus.j1939 import ADDRESS_MASK, NULL_ADDRESS
from stream.bus.names import SignalError, fold, search
from stream.errors import InputError

MOST_FAULTS = 40  # entries; more would not be read
_FAULT = w.word_set(
    "fault faults faulted error errors err dtc dtcs fail failed failure failures alarm alarms trip tripped "
    "implausibility fehler"
)
_EXCESS = w.word_set("overvoltage undervoltage overtemp overtemperature overcurrent overvolt undervolt")
_SAFETY = w.word_set("imd ams bms bspd sdc shutdown interlock hvil bots inertia")
_OK_ENDINGS = (("ok",), ("ok", "high"), ("ok", "flag"), ("status", "ok"), ("state", "ok"), ("circuit", "ok"))
_SEVERITY = w.word_set("severity level")
_DETAIL = w.word_set("data detail param parameter arg argument")
_NOT_A_FAULT = (
    _SEVERITY
    | _DETAIL
    | w.word_set(
        "count counter cnt num index idx clear reset ack request req command cmd enable mask config cfg time "
        "timer timestamp threshold limit led lamp light history latched stored inject test event frame "
        "remove diag"
    )
)
_WORD_OF_BITS = w.word_set("flags bits bitfield bitmap word faults errors alarms dtcs hi lo")
_CODE = w.word_set("code codes dtc dtcs")
_MILD = w.word_set("warning warn info information notice minor advisory")
_PERIODIC_S = 1.5  # a slower signal may be sent only when something happens
_CARRIES_ON_S = (5.0, 60.0)  # a car that runs at some time in this span after a fault was not stopped by it


def faults_line(
    catalog: Catalog, evidence: Evidence | None, running: Running, folders: Sequence[Path]
) -> Line | None:
    groups: dict[str, list[Signal]] = {}  # each board may send its codes under one name
    for _, signal in _likeliest(catalog, evidence):
        if not (evidence and _stands_under_load(signal, evidence, running)):
            groups.setdefault(signal.name, []).append(signal)
    entries = [
        entry
        for signals in list(groups.values())[:MOST_FAULTS]
        for entry in _entries(signals, catalog, evidence, running, folders)
    ]
    if not entries:
        return None
    left_out = "Less likely ones were left out." if max(len(entries), len(groups)) > MOST_FAULTS else ""
    entries = entries[:MOST_FAULTS]
    checks = ["chosen by their names. Put the most telling first, and remove any that is no fault."]
    if unsorted := [entry["severity"] for entry in entries if "severity" in entry and "warning" not in entry]:
        checks.append(f"Add `warning`, the values of {unsorted[0]} that do not stop the car.")
    return Line(entries, left_out, " ".join(checks))


def _likeliest(catalog: Catalog, evidence: Evidence | None) -> list[tuple[float, Signal]]:
    """Of too many, those that the log holds are kept."""
    ranked = singles.ranked(catalog, _score)[: 8 * MOST_FAULTS]
    if evidence and len(ranked) > MOST_FAULTS:
        ranked.sort(key=lambda pair: not len(evidence.values(pair[1])))
    return ranked


def _score(signal: Signal) -> float | None:
    own = w.own(signal)
    if signal.multiplexer or signal.scale != 1 or signal.offset or own & _NOT_A_FAULT:
        return None
    if signal.bits.floating and signal.column is None:
        return None
    labelled = [raw for raw, label in signal.labels.items() if raw and means_fault(label)]
    by_labels = len(labelled) > 1 and 2 * len(labelled) > len(signal.labels)
    if not (own & _FAULT or by_labels or _is_excess(signal) or _is_ok_flag(signal)):
        return None
    if _has_unit(signal) or (own & {"no", "not"} and not signal.labels):
        return None
    context = w.context(signal)
    if (
        signal.message.j1939
        and signal.message.can_id & ADDRESS_MASK == NULL_ADDRESS
        and not context & w.BATTERY
    ):
        return None  # every node may send it, and only one sender can be read
    score = 2.0 * bool(context & (w.BATTERY | _SAFETY)) + bool(context & (w.DRIVE | {"vcu"})) / 2
    score += by_labels + bool(own & _CODE) + bool(own & _SAFETY) / 2
    return score - bool(context & (w.ELSEWHERE - w.DRIVE)) - 2 * any(word.isdigit() for word in own)


def _has_unit(signal: Signal) -> bool:
    return bool(w.measures(signal)) and signal.bits.length > 1


def _may_be_flag(signal: Signal) -> bool:
    return signal.bits.length == 1 or signal.column is not None


def _is_excess(signal: Signal) -> bool:
    own = w.own(signal)
    beyond = own & _EXCESS or ("too" in own and own & {"low", "high", "hot", "cold"})
    return _may_be_flag(signal) and bool(beyond and w.context(signal) & w.BATTERY)


def _is_ok_flag(signal: Signal) -> bool:
    words = w.words(signal.name)
    return _may_be_flag(signal) and any(
        word in _SAFETY and rest in _OK_ENDINGS for word, rest in _cuts(words)
    )


def _cuts(words: tuple[str, ...]) -> list[tuple[str, tuple[str, ...]]]:
    """Each word with those after it."""
    return [(word, words[at + 1 :]) for at, word in enumerate(words)]


def _stands_under_load(signal: Signal, evidence: Evidence, running: Running) -> bool:
    """A signal that says fault for most of a drive is read wrongly, or is none."""
    trace = evidence.raw(signal)
    if not len(running.loaded_s) or not 0 < trace.period_s() < _PERIODIC_S:
        return False
    values = trace.at(running.loaded_s)
    ok = (
        [1]
        if _is_ok_flag(signal)
        else [0, *(raw for raw, text in signal.labels.items() if means_no_fault(text))]
    )
    return bool(np.mean(np.isfinite(values) & ~np.isin(values, ok)) > 0.5)


def _entries(
    signals: list[Signal],
    catalog: Catalog,
    evidence: Evidence | None,
    running: Running,
    folders: Sequence[Path],
) -> list[dict[str, Any]]:
    """One entry for all these namesakes if a pattern means just them, or else one for each."""
    pattern = f"*.{signals[0].name}"
    if len(signals) > 1 and _are_all_of(pattern, signals, catalog):
        named = [(pattern, signals)]
    else:
        named = list({name_of(signal, catalog): [signal] for signal in signals}.items())
    return [{"signal": name, **_options(own, catalog, evidence, running, folders)} for name, own in named]


def _are_all_of(pattern: str, signals: list[Signal], catalog: Catalog) -> bool:
    """Whether the pattern means just these, and one entry fits them all."""
    companions = {tuple(each.name for each in _companions(signal, catalog).values()) for signal in signals}
    namesakes = [signal for signal in catalog.signals if fold(signal.name).endswith(fold(signals[0].name))]
    return len(companions) == 1 and {match.signal for match in search(pattern, namesakes)} == set(signals)


def _options(
    signals: list[Signal],
    catalog: Catalog,
    evidence: Evidence | None,
    running: Running,
    folders: Sequence[Path],
) -> dict[str, Any]:
    signal = signals[0]
    own = w.own(signal)
    if _is_ok_flag(signal):
        return {"ok": 1}
    options: dict[str, Any] = {}
    if own & _CODE and not signal.labels and (path := _code_file(own, folders)):
        options["codes"] = path.name
    elif own & _WORD_OF_BITS and signal.bits.length > 1 and not (signal.labels or own & {"code"}):
        options["bits"] = True
    companions = _companions(signal, catalog)
    if severity := companions.get("severity"):
        options["severity"] = severity.name
        pairs = [(each, _companions(each, catalog)["severity"]) for each in signals]
        if mild := _mild_by_labels(severity) or (evidence and _mild_by_log(pairs, evidence, running)):
            options["warning"] = mild
    elif not labels_are_bits(signal.labels) and (mild := _mild_by_labels(signal)):
        options["warning"] = mild
    if detail := companions.get("detail"):
        options["detail"] = detail.name
    return options


def _companions(signal: Signal, catalog: Catalog) -> dict[str, Signal]:
    """The severity and the detail of a code: its frame's signals whose names differ in one word."""
    stem = w.own(signal) - {"code"}
    if not w.own(signal) & _CODE:
        return {}
    found = {}
    for other in catalog.signals:
        if other.message == signal.message and not other.fault and other.arrives_with(signal):
            for key, words in (("severity", _SEVERITY), ("detail", _DETAIL)):
                if w.own(other) & words and w.own(other) - words <= stem:
                    found[key] = other
    return found


def _mild_by_labels(signal: Signal) -> list[int]:
    return [raw for raw, label in signal.labels.items() if _MILD.intersection(w.words(label))]


def _mild_by_log(pairs: Sequence[tuple[Signal, Signal]], evidence: Evidence, running: Running) -> list[int]:
    """The severity after which the car most often ran on, if that is at one end of the scale."""
    carried_on: dict[int, list[bool]] = {}
    for code, severity in pairs:
        codes = evidence.raw(code)
        levels = evidence.raw(severity).at(codes.time_s)
        begins = (codes.value != 0) & (np.diff(codes.value, prepend=0) != 0) & np.isfinite(levels)
        low, high = severity.limits or (-np.inf, np.inf)
        for time_s, level in zip(codes.time_s[begins].tolist(), levels[begins].tolist(), strict=True):
            if low <= level <= high or low == high:
                ran = running.between(time_s + _CARRIES_ON_S[0], time_s + _CARRIES_ON_S[1])
                carried_on.setdefault(int(level), []).append(ran)
    share = {level: np.mean(each) for level, each in carried_on.items() if any(each)}
    best = max(share, key=lambda level: share[level], default=None)
    return [best] if best is not None and best in (min(carried_on), max(carried_on)) else []


def _code_file(own: set[str], folders: Sequence[Path]) -> Path | None:
    """A table of codes whose name shares a word with the signal's, such as faults.csv."""
    stems = {word.removesuffix("s") for word in own & (_FAULT | _CODE)}
    for path in (path for folder in folders for path in sorted(folder.glob("*.[cC][sS][vV]"))):
        words = {word.removesuffix("s") for word in w.words(path.stem)}
        if words & stems and words <= stems | own | {"code", "table", "list"}:
            try:
                read_codes(path)
            except (InputError, SignalError):
                continue
            return path
    return None
