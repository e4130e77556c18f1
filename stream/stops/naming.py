"""What people call a state or a fault."""

from math import isfinite
from typing import NamedTuple
from unicodedata import category

from stream.blocks import CarSignal
from stream.stops.memory import CarFault


class Name(NamedTuple):
    label: str  # in a few words
    text: str  # with its signal and code


def state_name(signal: CarSignal, value: float) -> Name:
    label = _label(signal, value) or _number(value)
    return Name(label, f"{signal.name} = {label}")


def fault_name(signal: CarSignal, fault: CarFault) -> Name:
    code = code_of(signal, fault)
    label = _label(signal, code)
    source = _source(signal, code, bool(label))
    detail = f"{signal.detail} {_number(fault.detail)}" if fault.detail and isfinite(fault.detail) else ""
    notes = ", ".join(filter(None, [source if label else "", detail]))
    return Name(label or source, f"{label or source} ({notes})" if notes else label or source)


def fault_aliases(signal: CarSignal, fault: CarFault) -> list[str]:
    """All that the pack file may call it."""
    code = code_of(signal, fault)
    return [signal.name, _source(signal, code, False), _label(signal, code)]


def code_of(signal: CarSignal, fault: CarFault) -> float:
    return fault.code + (signal.first_bit or 0)


def is_warning(signal: CarSignal, fault: CarFault) -> bool:
    return fault.mild or code_of(signal, fault) in signal.warnings


def _source(signal: CarSignal, code: float, labelled: bool) -> str:
    if signal.first_bit is not None:
        return signal.name if labelled else f"{signal.name} bit {_number(code)}"
    if signal.is_flag and code in (0, 1):
        return signal.name if code or labelled else f"{signal.name} = 0"
    return f"{signal.name} code {_number(code)}"


def _label(signal: CarSignal, value: float) -> str:
    """Without control characters, which could act on a terminal."""
    label = signal.labels.get(int(value), "") if value.is_integer() else ""
    return "".join(" " if category(letter) == "Cc" else letter for letter in label).strip()


def _number(value: float) -> str:
    return str(int(value)) if value.is_integer() and abs(value) < 2**64 else f"{value:g}"
