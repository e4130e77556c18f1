"""The sensor faults that undermine a run's verdict, in a sentence for each kind."""

from collections.abc import Iterator, Mapping, Sequence

from stream.bus.names import natural_order, some
from stream.events import CarEvent, Event, Kind
from stream.learning.naming import joined
from stream.run_time import format_run_time
from stream.sampling.acknowledged import is_acknowledged
from stream.sampling.messages import LOST_REMEDY, ranges, signal_named, thermistor_named

SHOWN_CURRENT_FAULTS = 3
NAMED = 12  # thermistors or faults in one sentence
TOGETHER_S = 5.0  # signals that are missed this close together share a sentence


def describe_sensor_faults(events: Sequence[Event]) -> Iterator[str]:
    """The sentences that summary.json holds under the key `doubts`."""
    events = [event for event in events if not is_acknowledged(event)]
    yield from _current_faults(events)
    yield from _frozen_and_corrupt(events)
    yield from _voltage_faults(events)
    yield from _lost_signals(events)
    yield from _temperature_faults(events)


def describe_acknowledged(events: Sequence[Event]) -> Iterator[str]:
    """The sentences under `acknowledged`: the faults of this run that the pack file knows of."""
    known = [event for event in events if is_acknowledged(event) and event.severity != "cleared"]
    if thermistors := _thermistors(known):
        which = some(thermistors, NAMED)
        yield f"Acknowledged thermistors, beside which a hot cell would go unseen: {which}."
    if cells := sorted({event.cell for event in known if event.cell}):
        which = f"cell{'s' * (len(cells) > 1)} {ranges(cells)}"
        yield f"Acknowledged, and not monitored while faulty: the voltage of {which}."
    if faults := dict.fromkeys(event.label for event in known if isinstance(event, CarEvent)):
        yield f"Acknowledged faults of the car's: {some(faults, NAMED)}."
    others = [
        event for event in known if not (event.cell or isinstance(event, CarEvent) or _thermistors([event]))
    ]
    firsts = {event.kind: event.message for event in reversed(others)}
    yield from reversed(firsts.values())


def _thermistors(events: Sequence[Event]) -> list[str]:
    """The names of those that the events are about, each once."""
    return sorted({name for event in events if (name := thermistor_named(event.message))}, key=natural_order)


def _began(events: Sequence[Event], *kinds: Kind) -> list[Event]:
    return [event for event in events if any(kind.began(event) for kind in kinds)]


def _current_faults(events: Sequence[Event]) -> Iterator[str]:
    faults = _began(events, Kind.CURRENT_SENSOR_FAULT, Kind.CURRENT_SENSOR_INACCURATE)
    yield from dict.fromkeys(event.message for event in faults[:SHOWN_CURRENT_FAULTS])


def _frozen_and_corrupt(events: Sequence[Event]) -> Iterator[str]:
    for kind in (Kind.SIGNAL_FROZEN, Kind.CORRUPT_FRAMES):
        if faults := _began(events, kind):
            again = f" This happened {len(faults)} times." if len(faults) > 1 else ""
            yield faults[0].message + again


def _voltage_faults(events: Sequence[Event]) -> Iterator[str]:
    faults = _began(events, Kind.VOLTAGE_SENSOR_FAULT)
    cells = sorted({event.cell for event in faults if event.cell})
    if len(cells) > 1:
        yield (
            f"The voltage sensing of cells {ranges(cells)} is faulty, so their SOC rests on the current and "
            "an under-voltage there could go unseen. Check those sense wires and their connectors."
        )
        # An event without a cell is about many at once, which that sentence has not named.
        faults = [event for event in faults if not event.cell]
    if faults:
        yield faults[0].message


def _lost_signals(events: Sequence[Event]) -> Iterator[str]:
    """An event bears the time at which the silence was sure, which is some seconds after it began."""
    first_lost_s: dict[str, float] = {}  # by message
    for event in _began(events, Kind.VITAL_SIGNAL_LOST, Kind.SIGNAL_LOST):
        if not event.cell:
            first_lost_s.setdefault(event.message, event.time_s)
    together: list[dict[str, float]] = []  # each signal's time
    for message, time_s in first_lost_s.items():
        if not (name := signal_named(message)):
            yield f"Noticed at {format_run_time(time_s)}: {message}"
        elif together and time_s - min(together[-1].values()) < TOGETHER_S:
            together[-1][name] = time_s
        else:
            together.append({name: time_s})
    yield from (_silence(lost_s, events) for lost_s in together)

    latest = {event.cell: event for event in events if event.kind == Kind.SIGNAL_LOST.published}
    if lost := sorted(cell for cell, event in latest.items() if cell and event.severity != "cleared"):
        which = f"cell{'s' * (len(lost) > 1)} {ranges(lost)}"
        yield f"No voltage was arriving from {which} at the end. Check that the BMS sends it."


def _silence(lost_s: Mapping[str, float], events: Sequence[Event]) -> str:
    latest = {name: event for event in events if (name := signal_named(event.message)) in lost_s}
    back = ""
    if all(event.severity == "cleared" for event in latest.values()):
        back = f", but came back at {format_run_time(max(each.time_s for each in latest.values()))}"
    names = joined([name[0].lower() + name[1:] for name in lost_s])
    when = format_run_time(max(lost_s.values()))
    return f"By {when}, {names} {'were' if len(lost_s) > 1 else 'was'} not arriving{back}. {LOST_REMEDY}"


def _temperature_faults(events: Sequence[Event]) -> Iterator[str]:
    faults = _began(events, Kind.TEMPERATURE_SENSOR_FAULT)
    if len(names := _thermistors(faults)) > 1:
        yield (
            f"Thermistor faults were found in {some(names, NAMED)}, and a hot cell beside one of them would "
            "go unseen. Mend them, or list them in the pack file as [acknowledged] thermistors."
        )
    elif faults:
        yield faults[0].message
