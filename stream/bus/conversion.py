"""How a signal's values become readings: their unit, the codes for "no value", and the states of a switch."""

import math
import re
from dataclasses import dataclass, field
from typing import Literal

from stream.bus.catalog import Signal
from stream.bus.names import SignalError, fold, some
from stream.config.signals import Source
from stream.headings import unit_in_name
from stream.units import Unit, find_unit, is_stated, split_multiple, unit_names

_NO_VALUE = re.compile(
    r"(^|_)(sna|n_?a|nan|invalid|not_?(valid|available|ready|used|connected|present|measured)|unavailable"
    r"|no_?(data|value|signal)|unknown|undefined|error|err|fault|init|initiali[sz]ing|disconnected"
    r"|open_?wire|fehler|ung(ü|ue)ltig)(_|$)"
)
_IN_BETWEEN = re.compile(r"opening|closing|pre_?charg|request")
_OFF = re.compile(r"(^|_)(not|no|open|opened|off|inactive|disabled|false|idle|disconnected|disengaged)(_|$)")
_ON = re.compile(
    r"(^|_)(closed?|welded|on|active|enabled|true|yes|balancing|connected|engaged|economized)(_|$)"
)
# A cell voltage without a unit is in mV if its steps are this coarse and it can reach a cell's millivolts.
_MILLIVOLT_LEAST_STEP = 0.1  # no BMS reports a cell in steps of 0.1 V
_MILLIVOLT_LEAST_SPAN = 2000
_FRACTION_MOST_SPAN = 10  # a share without a unit that cannot reach this is a fraction, not a percentage
_ASSUMED = {
    "voltage": "V",
    "current": "A",
    "temperature": "°C",
    "speed": "km/h",
    "distance": "m",
    "share": "%",
    "angle": "deg",
}


@dataclass(frozen=True)
class Conversion:
    """How a decoded value becomes a reading."""

    gain: float = 1.0
    shift: float = 0.0
    codes: dict[int, float] = field(default_factory=dict)  # raw values with a reading of their own
    # What any other raw value gives: its scaled value, 1 unless it is 0, a 0, or NaN.
    otherwise: Literal["scaled", "truth", "off", "unknown"] = "scaled"
    assumption: str = ""  # what was assumed about the unit, for a note to the user


def measurement(signal: Signal, source: Source, measures: str, one_cell: bool) -> Conversion:
    """The conversion of a measured value. `one_cell` says that it is a single cell's voltage."""
    unit, multiple, assumption = _unit(signal, source, measures, one_cell)
    gain = (math.degrees(unit.gain) if measures == "angle" else unit.gain) * multiple
    shift = source.offset * gain + unit.shift
    return Conversion(source.scale * gain, shift, _no_value_codes(signal), assumption=assumption)


def plain_number(signal: Signal, source: Source) -> Conversion:
    """The conversion of a number without a unit."""
    return Conversion(source.scale, source.offset, _no_value_codes(signal))


def switch(signal: Signal, source: Source) -> Conversion:
    """The conversion of a contactor's or a bleed resistor's state: 1 if it conducts."""
    if source.mask:
        return Conversion()  # the whole word, which is masked after decoding
    if source.bits:
        return Conversion(otherwise="truth")
    states = {raw: _state(label) for raw, label in signal.labels.items()}
    if source.on is not None:
        unknown = _no_value_codes(signal)
        on = {raw_value(signal, state): 1.0 for state in source.on}
        off = {raw_value(signal, state): 0.0 for state in source.off or ()}
        return Conversion(codes=unknown | off | on, otherwise="off" if source.off is None else "unknown")
    if 1.0 in states.values():
        return Conversion(codes=states, otherwise="truth" if signal.bits.length == 1 else "unknown")
    if len(states) > 2:
        raise SignalError(
            f"{signal.full_name} has the states {some(signal.labels.values(), 8)}. "
            "Say which of them conduct, as in { signal = ..., on = [...] }."
        )
    if "open" in fold(signal.name) and not states:
        raise SignalError(
            f"the name {signal.full_name} suggests that 1 means open. Say which value means closed, "
            "as in { signal = ..., on = 0 }."
        )
    return Conversion(codes={raw: 0.0 for raw, state in states.items() if state == 0}, otherwise="truth")


def zero_means_valid(flag: Signal) -> bool | None:
    """What a validity flag's value table says of 0, if it says anything."""
    for raw, label in sorted(flag.labels.items()):
        if raw in (0, 1) and means_no_value(label):
            return raw == 1
        if raw in (0, 1) and re.search(r"(^|_)(valid|ok|good)$", fold(label)):
            return raw == 0
    return None


def means_no_value(label: str) -> bool:
    return bool(_NO_VALUE.search(fold(label))) and not re.search(r"(^|_)no_(error|fault)", fold(label))


def _no_value_codes(signal: Signal) -> dict[int, float]:
    return {raw: math.nan for raw, label in signal.labels.items() if means_no_value(label)}


def label_words(label: str) -> str:
    """Its words in lower case, joined by underscores."""
    return fold(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", label))


def _state(label: str) -> float:
    words = label_words(label)
    if _IN_BETWEEN.search(words):
        return math.nan
    return 0.0 if _OFF.search(words) else 1.0 if _ON.search(words) else math.nan


def raw_value(signal: Signal, state: int | str) -> int:
    if isinstance(state, int):
        return state
    for raw, label in signal.labels.items():
        if fold(label) == fold(state):
            return raw
    known = f"Its states are {some(signal.labels.values(), 12)}." if signal.labels else "Give its number."
    raise SignalError(f'{signal.full_name} has no state "{state}". {known}')


def _unit(signal: Signal, source: Source, measures: str, one_cell: bool) -> tuple[Unit, float, str]:
    """Return the unit, the multiple of it that one step stands for, and what was assumed."""
    choices = ", ".join(unit_names(measures))
    multiple, text = split_multiple(source.unit or signal.unit)
    unit = find_unit(text, measures) or find_unit(text)
    if source.unit:
        if unit is None or unit.measures != measures:
            raise SignalError(f'"{source.unit}" is not a unit of {measures}. Choose from {choices}.')
        return unit, multiple, ""
    if unit is not None and unit.measures != measures:
        raise SignalError(
            f'{signal.full_name} is in "{signal.unit}", which is not a unit of {measures}. Name another '
            f"signal, or give the right unit ({choices}) as in {{ signal = ..., unit = ..., scale = ... }}."
        )
    if unit is not None and multiple != 1:
        # A unit such as "0.1 V" scales the value, unless the DBC's factor already does.
        return (unit, multiple, f"counts in steps of {signal.unit}") if signal.scale == 1 else (unit, 1.0, "")
    if unit is not None:
        return unit, 1.0, ""
    problem = f'has the unknown unit "{signal.unit}"' if is_stated(signal.unit) else "has no unit"
    if named := unit_in_name(signal.name, measures):
        # Warn for °F and K: a name's last letter may instead be a position, such as F for front.
        return (
            named,
            1.0,
            f"{problem} and is read as {named.name}" if named.shift or is_stated(signal.unit) else "",
        )
    name = _assumed_unit(signal, source, measures, one_cell)
    assumed = find_unit(name, measures)
    assert assumed is not None
    # Most tables give no units, and mean volts, amperes and degrees.
    usual = signal.column is not None and not signal.unit and name in ("V", "A", "°C", "deg")
    return assumed, 1.0, "" if usual else f"{problem} and is read as {name}"


def _assumed_unit(signal: Signal, source: Source, measures: str, one_cell: bool) -> str:
    coarse = not signal.bits.floating and abs(signal.scale * source.scale) >= _MILLIVOLT_LEAST_STEP
    if one_cell and coarse and signal.span[1] > _MILLIVOLT_LEAST_SPAN:
        return "mV"
    if measures == "share" and signal.span[1] * source.scale < _FRACTION_MOST_SPAN:
        return "fraction"
    return _ASSUMED[measures]
