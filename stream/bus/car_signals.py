"""Match the pack file's states and faults to a DBC or a table: what to decode, and what each value means."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

from stream.blocks import CarSignal, Role
from stream.bus.catalog import Catalog, Signal
from stream.bus.code_file import read_codes
from stream.bus.companions import find_companions
from stream.bus.conversion import Conversion, label_words, raw_value
from stream.bus.names import Match, SignalError, find, fold, search
from stream.config.car_signals import CarSource, FaultSource, StateSource
from stream.config.schema import first_file

EXACT_BITS = 53  # a reading is a float64, so a wider word of fault bits is read in two halves
HALF_BITS = 32
_FEWEST_BIT_LABELS = 3  # labels for 1, 2 and 4 alone suggest bits; 1 and 2 may as well be codes
_FAULT = re.compile(r"(^|_)(fault(ed|y)?|fail(ed|ure)?|fatal|error|err|emergency|trip(ped)?|fehler)(_|$)")
_NO_FAULT = re.compile(
    r"(^|_)(no|not|without|kein)_?(active_)?(fault|fail|error|err|dtc|fehler)"
    r"|(^|_)(ok|okay|none|normal|good|healthy|clear(ed)?|pass(ed)?|sna)$|^(not_available|n_?a)$"
)


@dataclass(frozen=True)
class Watched:
    """A car signal, and how each of its readings is decoded."""

    meaning: CarSignal
    parts: dict[Role, tuple[Signal, Conversion]]


@dataclass
class CarSignalFinder:
    catalog: Catalog
    folders: Sequence[Path]  # where a file of codes may lie
    notes: list[str] = field(default_factory=list)
    _taken: set[Signal] = field(default_factory=set)

    def states(self, source: StateSource, rank: int) -> Iterator[Watched]:
        for signal, name in self._signals(source):
            labels = signal.labels
            if source.fault is None:
                faults = frozenset(raw for raw, label in labels.items() if means_fault(label))
            else:
                faults = _values(signal, source.fault)
            closed = _values(signal, source.closed)
            opened = _values(signal, source.open)
            if closed & opened:
                raise SignalError(f"a state of {signal.full_name} is both `closed` and `open`. Keep one.")
            meaning = CarSignal(
                name, rank, labels, mask=_mask(source), faults=faults, closed=closed, open=opened
            )
            yield Watched(meaning, {Role.VALUE: (signal, Conversion())})

    def faults(self, source: FaultSource, rank: int) -> Iterator[Watched]:
        for signal, name in self._signals(source):
            parts = self._companions(source, signal)
            meaning = CarSignal(name, rank, signal.labels, is_fault=True, has_severity=Role.SEVERITY in parts)
            if Role.DETAIL in parts:
                meaning = replace(meaning, detail=parts[Role.DETAIL][0].name)
            if _has_bits(source, signal):
                yield from _words(source, signal, meaning, parts)
                continue
            ok = _values(signal, source.ok) if source.ok is not None else _usual_ok(signal.labels)
            warnings = frozenset() if source.severity else _values(signal, source.warning)
            meaning = replace(meaning, mask=_mask(source), warnings=warnings, is_flag=_is_flag(signal))
            no_fault = Conversion(codes=dict.fromkeys(ok, math.nan))
            yield Watched(meaning, {Role.VALUE: (signal, no_fault), **parts})

    def _signals(self, source: CarSource) -> Iterator[tuple[Signal, str]]:
        """Each signal that no earlier entry has named, with the entry's labels, and the name to show."""
        matches = search(source.signal, self.catalog.signals)
        if not matches and source.optional:
            return
        if not matches or "*" not in source.signal:
            matches = find(source.signal, self.catalog)
        if source.name and len({match.signal.full_name for match in matches}) > 1:
            raise SignalError(f'"{source.signal}" names several signals, so it takes no `name`. Remove it.')
        codes = self._codes(source)
        for signal in (match.signal for match in matches if match.signal not in self._taken):
            if signal.fault:
                raise SignalError(f"{signal.full_name} cannot be decoded: {signal.fault}. Correct the DBC.")
            self._taken.add(signal)
            yield _with_labels(signal, codes), source.name or self._name(signal)

    def _codes(self, source: CarSource) -> Mapping[int, str]:
        if not isinstance(source.codes, str):
            return source.codes or {}
        if path := first_file(source.codes, self.folders):
            return read_codes(path)
        absent = f'there is no "{source.codes}" beside the pack file or the DBC'
        if not source.optional:
            raise SignalError(f"{absent}. Correct `codes`.")
        self.notes.append(f"{absent}, so the codes of {source.signal} are shown as numbers.")
        return {}

    def _name(self, signal: Signal) -> str:
        """Where several messages have a signal of one name, the message's name tells more."""
        namesakes = {other.message for other in self.catalog.signals if other.name == signal.name}
        if len(namesakes) == 1 or not signal.message.name:
            return signal.name
        return signal.message.name if _names_its_content(signal) else f"{signal.message.name}.{signal.name}"

    def _companions(self, source: FaultSource, signal: Signal) -> dict[Role, tuple[Signal, Conversion]]:
        parts = {}
        for role, pattern in ((Role.SEVERITY, source.severity), (Role.DETAIL, source.detail)):
            if pattern and (not source.optional or search(pattern, self.catalog.signals)):
                companion = find_companions(pattern, [Match(0, 0, signal)], self.catalog)[signal]
                conversion = Conversion()
                if role == Role.SEVERITY:
                    mild = dict.fromkeys(_values(companion, source.warning), 1.0)
                    conversion = Conversion(codes=mild, otherwise="off")
                parts[role] = (companion, conversion)
        return parts


@lru_cache(maxsize=4096)
def means_fault(label: str) -> bool:
    return bool(_FAULT.search(label_words(label))) and not means_no_fault(label)


def means_no_fault(label: str) -> bool:
    words = label_words(label)
    return bool(_NO_FAULT.search(words)) and not re.search(r"(^|_)(not|no)_(ok|okay|good|normal)", words)


def labels_are_bits(labels: Mapping[int, str]) -> bool:
    values = [raw for raw in labels if raw]
    return len(values) >= _FEWEST_BIT_LABELS and all(raw > 0 and raw.bit_count() == 1 for raw in values)


def with_distinct_names(signals: Sequence[Watched], contactor: Signal | None) -> tuple[CarSignal, ...]:
    """Their meanings. Where the short names of different signals agree, the full ones are shown."""
    pairs = [(each.meaning, each.parts[Role.VALUE][0].full_name) for each in signals]
    uses = Counter(name for name, _ in {(meaning.name, full_name) for meaning, full_name in pairs})
    return tuple(
        replace(
            meaning,
            name=full_name if uses[meaning.name] > 1 else meaning.name,
            is_contactor=contactor is not None and contactor.full_name == full_name,
        )
        for meaning, full_name in pairs
    )


def _names_its_content(signal: Signal) -> bool:
    """As BMU_DTC does for DTC_CODE."""
    own, message = (set(label_words(name).split("_")) for name in (signal.name, signal.message.name))
    return own - {"code"} <= message


def _with_labels(signal: Signal, codes: Mapping[int, str]) -> Signal:
    """Labels are of raw values, so a signal that has some is read raw."""
    labels = {**signal.labels, **codes}
    if not labels:
        return signal
    bits = signal.bits._replace(signed=signal.bits.signed and min(labels) < 0)
    return replace(signal, labels=labels, bits=bits, scale=1.0, offset=0.0)


def _values(signal: Signal, states: Sequence[int | str]) -> frozenset[int]:
    """The raw values of states. Several codes may share a label."""
    first = {raw_value(signal, state) for state in states}
    named = {fold(state) for state in states if isinstance(state, str)}
    return frozenset(first | {raw for raw, label in signal.labels.items() if fold(label) in named})


def _mask(source: CarSource) -> int:
    if source.mask and source.mask >= 2**EXACT_BITS:
        raise SignalError(f"a `mask` of over {EXACT_BITS} bits needs `bits = true`, in `faults`. Add it.")
    return source.mask or 0


def _usual_ok(labels: Mapping[int, str]) -> frozenset[int]:
    """0, unless the labels say that another value means no fault and that 0 is one."""
    labelled = frozenset(raw for raw, label in labels.items() if means_no_fault(label))
    zero_is_fault = bool(labelled) and (means_fault(labels.get(0, "")) or "not" in fold(labels.get(0, "")))
    return labelled if zero_is_fault else labelled | {0}


def _is_flag(signal: Signal) -> bool:
    """Whether its name says all, so that 0 or 1 need not be quoted. A table's column shows no width."""
    if signal.column is not None:
        return not re.search(r"code|dtc|number|(^|_)id", label_words(signal.name))
    return signal.bits.length == 1


def _has_bits(source: FaultSource, signal: Signal) -> bool:
    if source.bits is not None:
        return source.bits is not False
    return bool(source.mask) or labels_are_bits(signal.labels)


def _words(
    source: FaultSource, signal: Signal, meaning: CarSignal, parts: dict[Role, tuple[Signal, Conversion]]
) -> Iterator[Watched]:
    """A word of fault bits. Its labels and warnings go by the bits' numbers."""
    labels = {raw.bit_length() - 1: label for raw, label in signal.labels.items() if raw.bit_count() == 1}
    labels |= source.bits if isinstance(source.bits, dict) else {}
    warnings = frozenset() if source.severity else _values(replace(signal, labels=labels), source.warning)
    idle = raw_value(signal, source.ok[0]) if source.ok else 0
    first_bit = 0
    for half in _halves(replace(signal, bits=signal.bits._replace(signed=False), scale=1.0, offset=0.0)):
        width = EXACT_BITS if half.bits.floating else half.bits.length
        ones = 2**width - 1
        if mask := (source.mask or -1) >> first_bit & ones:
            word = replace(meaning, labels=labels, warnings=warnings, mask=mask, first_bit=first_bit)
            yield Watched(
                replace(word, idle=idle >> first_bit & ones), {Role.VALUE: (half, Conversion()), **parts}
            )
        first_bit += width


def _halves(signal: Signal) -> list[Signal]:
    """The signal itself, or its lower and its upper bits."""
    bits = signal.bits
    if bits.floating or bits.length <= EXACT_BITS:
        return [signal]
    upper = bits.length - HALF_BITS
    if bits.big_endian:
        starts = (((bits.start ^ 7) + upper) ^ 7, bits.start)
    else:
        starts = (bits.start, bits.start + HALF_BITS)
    return [
        replace(signal, bits=bits._replace(start=start, length=length))
        for start, length in zip(starts, (HALF_BITS, upper), strict=True)
    ]
