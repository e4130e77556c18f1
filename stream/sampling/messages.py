"""Turn the sampler's changes into events that say what happened and what to do."""

import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby
from math import isnan

from stream.blocks import Layout, Quantity
from stream.events import Event, Kind
from stream.records import Records, view
from stream.run_time import format_run_time
from stream.sampling.acknowledged import PREFIX, KnownFaults, acknowledge
from stream.sampling.changes import Change, Subject
from stream.sampling.faults import Fault

# When more sensors than this change alike in one tick, they share a cause and make one event.
MOST_SEPARATE_EVENTS = 32

_CELL_SYMPTOMS = {
    Fault.INVALID: "reads {value:.3f} V, which no cell can",
    Fault.STUCK: "is stuck at {value:.3f} V while the load changes",
    Fault.ERRATIC: "jumps against the rest of the pack, to {value:.3f} V",
}
_CELL_REMEDY = (
    "Its SOC now comes from the current alone, and its voltage is not monitored. Check the sense wires on "
    "both sides of the cell, their fuses and the module's connector."
)
_THERMISTOR_SYMPTOMS = {
    Fault.INVALID: "reads {value:.2f} °C, which cannot be right",
    Fault.STUCK: "is stuck at {value:.2f} °C",
    Fault.ERRATIC: "jumps erratically, to {value:.2f} °C",
}
_THERMISTOR_REMEDY = (
    "It is ignored, so its cells' temperature is not monitored. Check its wire and connector."
)
_REPLACED = "The second current sensor is used in its place."
_NOT_REPLACED = "With no second current sensor to stand in, the charge drawn is unknown."
_CURRENT_FAULTS = {
    Fault.INVALID: (
        Kind.CURRENT_SENSOR_FAULT,
        "sends invalid values. Check its supply and wiring, and the signal's scale in the DBC.",
    ),
    Fault.STUCK: (
        Kind.CURRENT_SENSOR_FAULT,
        "is stuck at {value:.1f} A while the cell voltages show a changing load, so its current is lost. "
        "{instead} Check its supply and wiring.",
    ),
    Fault.MISREADS: (
        Kind.CURRENT_SENSOR_FAULT,
        "reads {value:.1f} A where the cell voltages show another load, so its current is lost. "
        "{instead} Check its supply, wiring and range.",
    ),
    Fault.CLIPPED: (
        Kind.CURRENT_SENSOR_INACCURATE,
        "is clipped at {value:.1f} A, so peaks are missed. Check its range and its gain.",
    ),
    Fault.OFFSET: (
        Kind.CURRENT_SENSOR_INACCURATE,
        "reads {value:.1f} A while no current flows. That is now subtracted, and what it counted is taken "
        "back. Zero the sensor.",
    ),
    Fault.PHANTOM: (
        Kind.CURRENT_SENSOR_FAULT,
        "reads {value:.0f} A, but no cell voltage moves with it, so no such current flows. It is ignored, "
        "and what it counted is taken back. Check its connector and its supply.",
    ),
    Fault.REVERSED: (
        Kind.CURRENT_SENSOR_FAULT,
        "is reversed: the voltages rise when it reads discharge. Its sign is now inverted. "
        "Change [signals] positive in the pack file.",
    ),
    Fault.DISAGREES: (
        Kind.CURRENT_SENSOR_INACCURATE,
        "differs from the second current sensor by {value:.0f} A. Check the gain, zero and sign of both.",
    ),
}
_LOST_QUANTITIES = {
    Quantity.CURRENT: (Kind.VITAL_SIGNAL_LOST, "The current"),
    Quantity.SECOND_CURRENT: (Kind.MINOR_SIGNAL_LOST, "The second current"),
    Quantity.CELL_VOLTAGE: (Kind.VITAL_SIGNAL_LOST, "The cell voltage data"),
    Quantity.TEMPERATURE: (Kind.SIGNAL_LOST, "The temperature data"),
    Quantity.PACK_VOLTAGE: (Kind.MINOR_SIGNAL_LOST, "The pack voltage"),
    Quantity.SPEED: (Kind.SIGNAL_LOST, "The speed"),
    Quantity.DISTANCE: (Kind.SIGNAL_LOST, "The distance"),
    Quantity.CONTACTOR: (Kind.MINOR_SIGNAL_LOST, "The contactor state"),
    Quantity.BALANCING: (Kind.MINOR_SIGNAL_LOST, "The balancing state"),
    Quantity.BMS_SOC: (Kind.MINOR_SIGNAL_LOST, "The BMS's SOC"),
}
# The kind, and the messages at the beginning and at the end.
_CONDITIONS = {
    Subject.CORRUPT_FRAMES: (
        Kind.CORRUPT_FRAMES,
        "Foreign data arrives under the battery's CAN identifiers, between the true frames. It is dropped, "
        "and the true readings are used. Check the logger, and that no two senders share an identifier.",
        "No more foreign data arrives under the battery's CAN identifiers.",
    ),
    Subject.FROZEN: (
        Kind.SIGNAL_FROZEN,
        "The BMS has only repeated its last measurements since {since}, so no cell is monitored. That time "
        "is treated as a gap. Check the BMS for a fault that stops its measuring, and its link to the cells.",
        "The BMS is measuring again. SOC is checked against the voltages.",
    ),
    Subject.UNMEASURED: (
        Kind.VITAL_SIGNAL_LOST,
        "Every cell reads one and the same value, and every thermistor 0 °C: the BMS has measured nothing "
        "since it started, so SOC is unknown. Check its link to the cell boards, and their supply.",
        "The BMS has begun to measure the cells.",
    ),
    Subject.ALL_LOST: (
        Kind.VITAL_SIGNAL_LOST,
        "No signal is arriving, so the current is unknown. Unless the car was switched off, check the BMS's "
        "supply, the bus's wiring and the logger.",
        "The signals are arriving again.",
    ),
    Subject.SWITCHED_OFF: (
        Kind.MINOR_SIGNAL_LOST,
        "The rows have stopped with the pack at rest, as when the car is switched off.",
        "The rows have begun again.",
    ),
}
LOST_REMEDY = "Check that the sender is powered, and the bus's wiring and the logger."
_LOST = f" is not arriving. {LOST_REMEDY}"
_BACK = " is arriving again."
_RECOVERED = "gives valid readings again."
_THERMISTOR_EVENT = re.compile(r"Thermistor (.+?) (reads|is stuck|jumps|is marked|is not arriving)")


def ranges(numbers: Iterable[int]) -> str:
    """Write rising numbers as "1-12, 22, 24"."""
    runs = [[n for _, n in run] for _, run in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])]
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def events_of(records: Records, layout: Layout, rate_hz: float, known: KnownFaults) -> Iterator[Event]:
    """Yield the events for an array of `Change`, in order of time."""
    changes = [view(Change, records, index) for index in range(len(records))]
    condition = partial(_condition, known)
    for (*_, acknowledged), group in groupby(sorted(changes, key=condition), condition):
        alike = list(group)
        time_s = alike[0].tick / rate_hz
        for shared in [alike] if len(alike) > MOST_SEPARATE_EVENTS else [[change] for change in alike]:
            for event in _events(time_s, shared[0], [change.index for change in shared], layout):
                yield acknowledge(event) if acknowledged or event.kind in known.conditions else event


def _condition(known: KnownFaults, change: Change) -> tuple[int, Subject, Fault, bool, bool]:
    if change.subject in (Subject.CELL_FAULT, Subject.CELL_LOST):
        acknowledged = change.index in known.cells
    else:
        of_thermistor = change.subject in (Subject.THERMISTOR_FAULT, Subject.THERMISTOR_LOST)
        acknowledged = of_thermistor and change.index in known.thermistors
    return change.tick, change.subject, change.fault, change.lost, acknowledged


def _events(time_s: float, change: Change, indices: Sequence[int], layout: Layout) -> Iterator[Event]:
    """The events for a change that the sensors at `indices` share."""
    match change.subject:
        case Subject.CELL_FAULT:
            name, cell = _name_cells(layout, indices)
            if change.fault == Fault.NONE:
                yield Kind.VOLTAGE_SENSOR_FAULT.ends(time_s, f"{name} {_RECOVERED}", cell)
            else:
                message = f"{name} {_symptom(change, _CELL_SYMPTOMS)}. {_CELL_REMEDY}"
                yield Kind.VOLTAGE_SENSOR_FAULT.begins(time_s, message, cell)
        case Subject.THERMISTOR_FAULT:
            name = _name_thermistors(layout, indices)
            if change.fault == Fault.NONE:
                yield Kind.TEMPERATURE_SENSOR_FAULT.ends(time_s, f"{name} {_RECOVERED}")
            else:
                message = f"{name} {_symptom(change, _THERMISTOR_SYMPTOMS)}. {_THERMISTOR_REMEDY}"
                yield Kind.TEMPERATURE_SENSOR_FAULT.begins(time_s, message)
        case Subject.CURRENT_FAULT:
            yield from _current_events(time_s, change)
        case Subject.QUANTITY_LOST:
            kind, name = _LOST_QUANTITIES[Quantity(change.index)]
            yield _silence_event(kind, time_s, change, name)
        case Subject.CELL_LOST:
            name, cell = _name_cells(layout, indices)
            yield _silence_event(Kind.SIGNAL_LOST, time_s, change, name, cell)
        case Subject.THERMISTOR_LOST:
            yield _silence_event(Kind.MINOR_SIGNAL_LOST, time_s, change, _name_thermistors(layout, indices))
        case _:
            yield _condition_event(time_s, change)


def _condition_event(time_s: float, change: Change) -> Event:
    kind, begun, ended = _CONDITIONS[change.subject]
    if not change.lost:
        return kind.ends(time_s, ended)
    since = format_run_time(change.value) if change.subject == Subject.FROZEN else ""
    return kind.begins(time_s, begun.format(since=since))


def _name_cells(layout: Layout, indices: Sequence[int]) -> tuple[str, int | None]:
    """The subject of a message about these cells, and the event's `cell`."""
    if layout.representative:
        return f"The {layout.representative} signal", 1
    if len(indices) == 1:
        return f"Cell {indices[0] + 1}'s voltage", indices[0] + 1
    return f"The voltage of cells {ranges(index + 1 for index in indices)}", None


def _name_thermistors(layout: Layout, indices: Sequence[int]) -> str:
    others = f", like {len(indices) - 1} others," if len(indices) > 1 else ""
    return f"Thermistor {layout.sensor_names[indices[0]]}{others}"


def thermistor_named(message: str) -> str | None:
    """The thermistor that an event is about, with how many others, if any."""
    found = _THERMISTOR_EVENT.match(message.removeprefix(PREFIX))
    return found[1].removesuffix(",") if found else None


def signal_named(message: str) -> str | None:
    """The signal whose silence an event begins or ends."""
    return next((message.removesuffix(end) for end in (_LOST, _BACK) if message.endswith(end)), None)


def _symptom(change: Change, symptoms: dict[Fault, str]) -> str:
    if isnan(change.value):
        return "is marked invalid by the BMS"
    return symptoms[change.fault].format(value=change.value)


def _silence_event(kind: Kind, time_s: float, change: Change, name: str, cell: int | None = None) -> Event:
    if change.lost:
        return kind.begins(time_s, name + _LOST, cell)
    return kind.ends(time_s, name + _BACK, cell)


def _current_events(time_s: float, change: Change) -> Iterator[Event]:
    """One fault may replace another, which ends the first."""
    if change.previous_fault != Fault.NONE:
        kind, _ = _CURRENT_FAULTS[change.previous_fault]
        if change.fault == Fault.NONE:
            yield kind.ends(time_s, f"The current sensor {_RECOVERED}")
        else:
            yield kind.ends(time_s, "The current sensor's fault has changed.")
    if change.fault != Fault.NONE:
        kind, text = _CURRENT_FAULTS[change.fault]
        text = text.format(value=change.value, instead=_REPLACED if change.replaced else _NOT_REPLACED)
        yield kind.begins(time_s, f"The current sensor {text}")
