"""The compiled loops over the readings and the ticks of a block."""

import numpy as np

from stream.blocks import ROLES, Quantity, Role
from stream.compiled import equation, lean_kernel
from stream.sampling.intake import TimedReadings
from stream.sampling.timeline import MICROSECONDS
from stream.stops.battery import Battery, follow_battery
from stream.stops.memory import Memory, Timing
from stream.stops.signals import end_faults, is_extra, settle, take_value

HALT_S = 5.0  # without load; longer than any corner


@equation
def _take_reading(memory: Memory, readings: TimedReadings, position: int, end: int) -> None:
    """Take one state, fault or contactor reading, with the severity and detail of the same frame."""
    row = readings.row[position]
    time_s = readings.row_us[row] / MICROSECONDS
    is_contactor = readings.quantity[position] == Quantity.CONTACTOR.value
    index = len(memory.watches) - 1 if is_contactor else readings.channel[position] // ROLES
    watch = memory.watches[index]
    value = readings.value[position]
    settle(memory, index, time_s, False)
    is_state = not (is_contactor or memory.watch_settings[index].is_fault)
    if is_extra(watch, memory.timing[0], time_s) or (is_state and np.isnan(value)):
        return
    if not is_contactor and not is_state and not np.isnan(value):
        first = position
        while first > 0 and readings.row[first - 1] == row:
            first -= 1
        for other in range(first, end):
            if readings.row[other] != row:
                break
            if readings.quantity[other] == Quantity.CAR_SIGNAL.value:
                if readings.channel[other] == index * ROLES + Role.SEVERITY.value:
                    watch.mild = readings.value[other] == 1.0
                elif readings.channel[other] == index * ROLES + Role.DETAIL.value:
                    watch.detail = readings.value[other]
    take_value(memory, index, time_s, value)


@lean_kernel
def take_readings(memory: Memory, readings: TimedReadings, position: int, tick: int) -> int:
    """Take the readings up to those of `tick`. Return the next position."""
    end = len(readings.row)
    while position < end and readings.row_tick[readings.row[position]] <= tick:
        quantity = readings.quantity[position]
        is_value = readings.channel[position] % ROLES == Role.VALUE.value
        if quantity == Quantity.CONTACTOR.value or (quantity == Quantity.CAR_SIGNAL.value and is_value):
            _take_reading(memory, readings, position, end)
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
            settle(memory, index, timing.now_s, is_last)
        end_faults(memory, timing.now_s)
        follow_battery(memory, battery, t, first_tick + t)
        timing.has_news |= timing.now_s >= timing.due_s or load_has_ended(timing, HALT_S)
        t += 1
        if timing.has_news:
            break
    return position, t
