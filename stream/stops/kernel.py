"""The compiled loops over the readings and the ticks of a block."""

import numpy as np

from stream.blocks import ROLES, Quantity, Role
from stream.compiled import equation, lean_kernel
from stream.sampling.intake import TimedReadings
from stream.sampling.timeline import MICROSECONDS
from stream.stops.battery import Battery, follow_battery
from stream.stops.memory import Memory, Parts, Timing
from stream.stops.signals import end_faults, is_extra, settle, take_value

HALT_S = 5.0  # without load; longer than any corner


@equation
def _release(memory: Memory, index: int) -> None:
    """Take the value that waits for its severity and detail, with those that it has by now."""
    parts: Parts = memory.watches[index].parts
    if parts.roles & 1 << Role.VALUE.value:
        settle(memory, index, parts.time_s, False)
        if not is_extra(memory.watches[index], memory.timing[0], parts.time_s):
            take_value(memory, index, parts.time_s, parts.value)
    parts.roles = 0


@equation
def _take_part(memory: Memory, index: int, role: int, time_s: float, value: float) -> None:
    """A fault's code, severity and detail come in any order, and in a table perhaps in rows of their own."""
    parts: Parts = memory.watches[index].parts
    if parts.roles & 1 << role:
        _release(memory, index)
    parts.roles |= 1 << role
    if role == Role.VALUE.value:
        parts.value = value
        parts.time_s = time_s
    elif role == Role.SEVERITY.value:
        parts.mild = value == 1.0
    else:
        parts.detail = value
    if parts.roles == memory.watch_settings[index].roles:
        _release(memory, index)


@lean_kernel
def take_readings(memory: Memory, readings: TimedReadings, position: int, tick: int) -> int:
    """Take the readings up to those of `tick`. Return the next position."""
    while position < len(readings.row) and readings.row_tick[readings.row[position]] <= tick:
        quantity = readings.quantity[position]
        if quantity == Quantity.CONTACTOR.value or quantity == Quantity.CAR_SIGNAL.value:
            time_s = readings.row_us[readings.row[position]] / MICROSECONDS
            value = readings.value[position]
            index, role = divmod(readings.channel[position], ROLES)
            if quantity == Quantity.CONTACTOR.value:
                _take_part(memory, len(memory.watches) - 1, role, time_s, value)
            elif memory.watch_settings[index].is_fault or not np.isnan(value):
                _take_part(memory, index, role, time_s, value)
        position += 1
    return position


@equation
def load_has_ended(timing: Timing, after_s: float) -> bool:
    return timing.judged_load_s < timing.load_s <= timing.now_s - after_s


@lean_kernel
def advance(
    memory: Memory,
    readings: TimedReadings,
    position: int,
    battery: Battery,
    first_tick: int,
    t: int,
    is_last: bool,
) -> tuple[int, int]:
    """Finish ticks from `t` until one has news. Return the next position and the next `t`."""
    timing: Timing = memory.timing[0]
    while t < len(battery.time_s):
        position = take_readings(memory, readings, position, first_tick + t)
        timing.now_s = battery.time_s[t]
        timing.corrupt = battery.corrupt[t]
        for index in range(len(memory.watches)):
            _release(memory, index)
            settle(memory, index, timing.now_s, is_last)
        end_faults(memory, timing.now_s)
        follow_battery(memory, battery, t, first_tick + t)
        timing.has_news |= timing.now_s >= timing.due_s or load_has_ended(timing, HALT_S)
        t += 1
        if timing.has_news:
            break
    return position, t
