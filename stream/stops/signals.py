"""Debounce the car's states and faults, and note between which readings each change happened.

A state counts once it has lasted. A fault counts at once, since it may be sent only once, unless it may be a
foreign frame: those come directly after a true one, and the next true one undoes them.
"""

import numpy as np

from stream.compiled import equation
from stream.sampling.arrivals import NEVER, record_arrival
from stream.stops.memory import (
    NO_VALUE,
    CarFault,
    Memory,
    Settings,
    Span,
    StateChange,
    Timing,
    Watch,
    WatchSettings,
)

BURST_S = 0.06  # a logger writes frames in batches, so those that follow each other may be this far apart
HOLD_S = 0.15  # longer than the zeros that a logger writes at its start
SUSPECT_HOLD_S = 0.45  # several periods of a usual state, since the logger may also drop true frames
PERIODIC_READINGS = 5  # of one value in a row; a signal that is sent on a change repeats it less often
TRUSTED_READINGS = 3  # in a row; foreign frames that escape as extras seldom follow each other
LOADED_S = 2.0  # a fault this soon after a load came while the car drove
LAPSE_PERIODS = 2.5  # a fault that has been missing from this many periods is no longer being sent


@equation
def _set_span(span: Span, watch: Watch) -> None:
    """A periodic signal changed after the last reading of its old value. Any other says when it does."""
    span.earliest_s = watch.value_s if watch.periodic else watch.first_s
    span.latest_s = watch.first_s


@equation
def _renew_fault(fault: CarFault, watch: Watch, timing: Timing, code: float) -> None:
    if not fault.active:
        fault.active = True
        fault.is_new = True
        fault.code = code
        fault.mild = watch.parts.mild
        fault.detail = watch.parts.detail
        _set_span(fault.began, watch)
        fault.loaded = timing.now_s - timing.load_s < LOADED_S
        fault.number = timing.faults
        timing.faults += 1
        timing.has_news = True
    fault.last_s = watch.arrival.time_s


@equation
def _slot_of_code(memory: Memory, settings: WatchSettings, watch: Watch) -> int:
    """The code's own slot, or else the one that has been idle longest. -1 if all are active."""
    idle = -1
    for slot in range(settings.first_slot, settings.first_slot + settings.slots):
        fault: CarFault = memory.faults[slot]
        if fault.active and fault.code == watch.arrival.value and fault.mild == watch.parts.mild:
            return slot
        if not (fault.active or fault.told) and (idle < 0 or fault.last_s < memory.faults[idle].last_s):
            idle = slot
    return idle


@equation
def _accept_faults(memory: Memory, index: int) -> None:
    watch: Watch = memory.watches[index]
    settings: WatchSettings = memory.watch_settings[index]
    value = watch.arrival.value
    if settings.is_word:
        for bit in range(settings.slots):
            if int(value) >> bit & 1:
                _renew_fault(memory.faults[settings.first_slot + bit], watch, memory.timing[0], float(bit))
    else:
        slot = _slot_of_code(memory, settings, watch)
        if slot >= 0:
            _renew_fault(memory.faults[slot], watch, memory.timing[0], value)


@equation
def _accept(memory: Memory, index: int) -> None:
    """Make the latest reading the signal's value."""
    watch: Watch = memory.watches[index]
    timing: Timing = memory.timing[0]
    value = watch.arrival.value
    if memory.watch_settings[index].is_fault:
        if value != NO_VALUE:
            _accept_faults(memory, index)
    elif value != watch.value:
        change: StateChange = memory.changes[timing.changes % len(memory.changes)]
        change.signal = index
        change.value = value
        change.previous = watch.value
        _set_span(change.when, watch)
        timing.changes += 1
        timing.has_news = True
    watch.value = value
    watch.value_s = watch.arrival.time_s
    watch.arrival.pending = False


@equation
def _is_trusted(watch: Watch, timing: Timing) -> bool:
    if timing.corrupt:
        return watch.repeats >= TRUSTED_READINGS and watch.identical
    return watch.on_schedule or watch.repeats > 1


@equation
def settle(memory: Memory, index: int, time_s: float, is_last: bool) -> None:
    """Accept a value that nothing has contradicted until `time_s`, or a trusted one that ends the log."""
    watch: Watch = memory.watches[index]
    if watch.arrival.pending:
        trusted = _is_trusted(watch, memory.timing[0])
        if time_s - watch.first_s >= (HOLD_S if trusted else SUSPECT_HOLD_S) or (is_last and trusted):
            _accept(memory, index)


@equation
def _masked(settings: WatchSettings, value: float) -> float:
    if np.isnan(value):
        return NO_VALUE
    if settings.mask == 0:
        return value
    bits = (int(value) ^ settings.idle) & settings.mask
    return NO_VALUE if settings.is_fault and bits == 0 else float(bits)


@equation
def is_extra(watch: Watch, timing: Timing, time_s: float) -> bool:
    return timing.corrupt and time_s - watch.arrival.time_s < BURST_S


@equation
def _lapse_s(watch: Watch, settings: Settings) -> float:
    """After this long without a reading, a fault is no longer being sent."""
    period_s = watch.arrival.period_s if watch.periodic or settings.from_table else 0.0
    return max(settings.clear_after_s, LAPSE_PERIODS * period_s)


@equation
def take_value(memory: Memory, index: int, time_s: float, sent: float) -> None:
    watch: Watch = memory.watches[index]
    settings: WatchSettings = memory.watch_settings[index]
    timing: Timing = memory.timing[0]
    value = _masked(settings, sent)
    previous = watch.arrival.value
    if time_s - watch.arrival.time_s > _lapse_s(watch, memory.settings[0]) and settings.is_fault:
        previous = np.nan  # sent again after its end, it is a new one
    if value != previous:
        watch.first_s = time_s
        watch.on_schedule = time_s - watch.arrival.time_s >= BURST_S
        another_fault = settings.is_fault and value != NO_VALUE and previous > NO_VALUE
        watch.repeats = watch.repeats if another_fault else 0
    watch.identical = value == previous
    watch.repeats += 1
    watch.periodic |= watch.repeats >= PERIODIC_READINGS and (value == NO_VALUE or not settings.is_fault)
    record_arrival(watch.arrival, time_s, value)
    at_once = settings.is_fault and (not watch.periodic or _is_trusted(watch, timing))
    if at_once or value == watch.value:
        _accept(memory, index)


@equation
def end_faults(memory: Memory, time_s: float) -> None:
    """End the faults that have cleared, or that are no longer sent."""
    settings: Settings = memory.settings[0]
    for slot in range(len(memory.faults)):
        fault: CarFault = memory.faults[slot]
        if fault.active and time_s - fault.last_s > settings.clear_after_s:
            watch: Watch = memory.watches[fault.signal]
            cleared = watch.value_s > fault.last_s
            if cleared or time_s - fault.last_s > _lapse_s(watch, settings):
                fault.active = False
                memory.timing[0].has_news = True


def forget_values(memory: Memory) -> None:
    """After a restart, every value is new again."""
    memory.watches["value"] = np.nan
    memory.watches["arrival"]["value"] = np.nan
    memory.watches["arrival"]["time_s"] = NEVER
    memory.watches["arrival"]["pending"] = False
    for name in ("active", "is_new", "told"):
        memory.faults[name] = False
