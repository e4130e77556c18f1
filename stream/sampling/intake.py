"""Take each reading as it arrives.

A current sample is checked and integrated at once. Other readings wait for the end of their tick.
"""

from typing import NamedTuple

import numpy as np

from stream.blocks import BATTERY_QUANTITIES, Array, Integers, Quantity
from stream.compiled import equation
from stream.records import Records
from stream.sampling.arrivals import Arrival, fresh_value, record_arrival, record_group_arrival, stale_after_s
from stream.sampling.current.false_current import suspect_large_reading
from stream.sampling.current.missed_current import note_reading
from stream.sampling.current.samples import check_sample
from stream.sampling.current.selection import select_current
from stream.sampling.foreign import Bounds, Frame, is_foreign_frame, screen_channel, screen_signal
from stream.sampling.history import append_if_new
from stream.sampling.memory import Car, Memory
from stream.sampling.placeholders import forget_likeness, note_likeness
from stream.sampling.settings import Settings
from stream.sampling.temperature import COLDEST_C, HOTTEST_C, JUMP_K
from stream.sampling.timeline import MICROSECONDS
from stream.sampling.track import take_track_reading
from stream.sampling.voltage import JUMP_V

FIRST_SAMPLE_FRESH_S = 5.0  # how long a current sample holds before the signal's period is known
STEADY_ACTIVITY = 0.3  # a current that steps in fewer of its samples than this is steady
SPIKE_C_RATE = 1.0  # an extra sample of the current this far from its neighbours is a foreign one
TABLE_PAUSE_S = 1.0  # a longer pause between a steady table's rows is not counted as silence


class TimedReadings(NamedTuple):
    """A block's m readings, with the run times of the n frames or rows that carried them."""

    row: Integers  # (m,) as in Readings
    quantity: Integers  # (m,)
    channel: Integers  # (m,) the cell or thermistor, else 0
    value: Array  # (m,)
    row_us: Integers  # (n,) each row's run time
    row_tick: Integers  # (n,) and its tick


@equation
def holds_until_next_row(car: Car, settings: Settings) -> bool:
    """A cycler's table may have one row a minute during a steady step. Its values do not go stale."""
    return settings.from_table and car.current_sensor.activity < STEADY_ACTIVITY


@equation
def update_current(car: Car, settings: Settings, signals: Records, time_s: float, now_s: float) -> None:
    """Bring the current in use, and its history, up to `time_s`. Staleness is judged at `now_s`."""
    sensor = car.current_sensor
    arrival: Arrival = signals[Quantity.CURRENT.value]
    fresh = now_s - sensor.valid_s <= (stale_after_s(arrival) if arrival.period_s else FIRST_SAMPLE_FRESH_S)
    fresh &= not (car.freeze.active and car.freeze.with_current)
    second_a = fresh_value(signals[Quantity.SECOND_CURRENT.value], now_s)
    select_current(car.current, sensor, settings, fresh, second_a, time_s)
    append_if_new(car.history, time_s, car.current.current_a, time_s == sensor.valid_s)


@equation
def _take_cell_voltages(memory: Memory, frame: Frame) -> None:
    car: Car = memory.car[0]
    settings: Settings = memory.settings[0]
    group = car.cell_group
    corruption = car.corruption
    quantity = Quantity.CELL_VOLTAGE.value
    if frame.time_s != group.arrival.time_s:  # once for all the frames of a moment
        record_group_arrival(group.arrival, frame.time_s)
        record_arrival(memory.signals[quantity], frame.time_s, 0.0)
        if group.arrival.boot_s == frame.time_s:
            forget_likeness(group.likeness)
    at_rest = Bounds(settings.lowest_v, settings.highest_v, JUMP_V)
    screened = _may_be_foreign(car, settings)
    jump_v = JUMP_V + group.load_allowance_v if screened else np.inf
    loaded = Bounds(settings.lowest_v, settings.highest_v, jump_v)
    foreign = screened and is_foreign_frame(frame, quantity, memory.cells, group.arrival, at_rest, corruption)
    for position in range(len(frame.value)):
        if frame.quantity[position] == quantity:
            cell = memory.cells[frame.channel[position]]
            value_v = frame.value[position]
            if screen_channel(cell, group.arrival, loaded, corruption, foreign, frame.time_s, value_v):
                note_likeness(group.likeness, value_v)
                group.in_range = True


@equation
def _take_temperatures(memory: Memory, frame: Frame) -> None:
    car: Car = memory.car[0]
    group = car.thermistor_group
    corruption = car.corruption
    quantity = Quantity.TEMPERATURE.value
    record_group_arrival(group.arrival, frame.time_s)
    screened = _may_be_foreign(car, memory.settings[0])
    bounds = Bounds(COLDEST_C, HOTTEST_C, JUMP_K if screened else np.inf)
    foreign = screened and is_foreign_frame(
        frame, quantity, memory.thermistors, group.arrival, bounds, corruption
    )
    for position in range(len(frame.value)):
        if frame.quantity[position] == quantity:
            thermistor = memory.thermistors[frame.channel[position]]
            value_c = frame.value[position]
            record_arrival(memory.signals[quantity], frame.time_s, value_c)
            passed = screen_channel(
                thermistor, group.arrival, bounds, corruption, foreign, frame.time_s, value_c
            )
            if passed and value_c != 0.0:
                group.measured_s = frame.time_s


@equation
def _may_be_foreign(car: Car, settings: Settings) -> bool:
    """A table's row usually joins many frames, and a cycler adds rows at its steps. Neither is a sign."""
    return not settings.from_table or car.corruption.active


@equation
def _take_signal(memory: Memory, quantity: int, time_s: float, value: float) -> None:
    """Take a reading of a quantity that the pack has only one of."""
    car: Car = memory.car[0]
    settings: Settings = memory.settings[0]
    signals = memory.signals
    is_current = quantity == Quantity.CURRENT.value
    highest = settings.highest_a if is_current else np.inf
    least_spike = SPIKE_C_RATE * settings.capacity_ah if is_current and not settings.from_table else np.inf
    screen = memory.signal_screens[quantity]
    if not screen_signal(screen, car.corruption, highest, least_spike, time_s, value) and (
        _may_be_foreign(car, settings)
    ):
        return
    if quantity == Quantity.PACK_VOLTAGE.value and not value > 0.0:
        value = np.nan
    record_arrival(signals[quantity], time_s, value)
    if is_current:
        check_sample(car.current_sensor, car.cell_group, settings, value, time_s, car.resistance_ohm)
        note_reading(car.current_sensor, settings, car.resistance_ohm, time_s)
        if car.cell_group.valid == 0:
            suspect_large_reading(car.current_sensor, settings, np.nan, car.resistance_ohm)
    if is_current or quantity == Quantity.SECOND_CURRENT.value:
        update_current(car, settings, signals, time_s, time_s)


@equation
def _take_frame(memory: Memory, frame: Frame) -> None:
    car: Car = memory.car[0]
    of_battery = False
    for position in range(len(frame.value)):
        if frame.quantity[position] < BATTERY_QUANTITIES:
            of_battery = True
        else:
            take_track_reading(car.track, frame.quantity[position], frame.time_s, frame.value[position])
    if of_battery:
        _take_battery_readings(memory, frame)


@equation
def _take_battery_readings(memory: Memory, frame: Frame) -> None:
    car: Car = memory.car[0]
    pause_s = frame.time_s - car.clock.last_reading_s
    if car.clock.silent or (holds_until_next_row(car, memory.settings[0]) and pause_s > TABLE_PAUSE_S):
        car.clock.listening_since_s = frame.time_s
    car.clock.silent = False
    has_voltages = False
    has_temperatures = False
    for position in range(len(frame.value)):
        quantity = frame.quantity[position]
        if quantity == Quantity.CELL_VOLTAGE.value:
            has_voltages = True
        elif quantity == Quantity.TEMPERATURE.value:
            has_temperatures = True
        elif quantity == Quantity.BALANCING.value:
            record_arrival(memory.signals[quantity], frame.time_s, 0.0)
            memory.cells[frame.channel[position]].bleeding = frame.value[position] > 0.0
        elif quantity < BATTERY_QUANTITIES:
            _take_signal(memory, quantity, frame.time_s, frame.value[position])
    if has_voltages:
        _take_cell_voltages(memory, frame)
    if has_temperatures:
        _take_temperatures(memory, frame)
    car.clock.last_reading_s = frame.time_s


@equation
def take_readings(memory: Memory, readings: TimedReadings, position: int, end: int) -> int:
    """Take the open tick's readings, from `position` up to `end`. Return the next position."""
    while position < end and readings.row_tick[readings.row[position]] <= memory.car[0].clock.next_tick:
        first = position
        row = readings.row[first]
        while position < end and readings.row[position] == row:
            position += 1
        frame = Frame(
            readings.row_us[row] / MICROSECONDS,
            readings.quantity[first:position],
            readings.channel[first:position],
            readings.value[first:position],
        )
        _take_frame(memory, frame)
    return position
