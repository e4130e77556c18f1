"""The steps at the end of a tick: check what arrived in it, and write its outputs.

`time_s` is the tick's time. `now_s` is the time at which staleness is judged. They differ only while
a table holds its values until the next row, and where a log ends within the tick.
"""

import numpy as np

from stream.blocks import Flag, Quantity
from stream.compiled import equation
from stream.sampling.arrivals import NEVER, fresh_value, update_group_period
from stream.sampling.cells import Cell, accept_voltage, forget_voltages, sample_sensors, update_mean_voltage
from stream.sampling.current.false_current import suspect_large_reading
from stream.sampling.current.selection import PEAK_TAU_S
from stream.sampling.current.sensor import is_ignored
from stream.sampling.current.takeback import withdraw
from stream.sampling.delay import estimate_delay, observation_stride, observe_voltage, timing_error_s
from stream.sampling.foreign import update_corruption
from stream.sampling.frozen import check_frozen
from stream.sampling.history import append_sample, current_at
from stream.sampling.intake import holds_until_next_row
from stream.sampling.memory import Car, Memory
from stream.sampling.outputs import (
    CellColumns,
    PackRow,
    write_cells,
    write_pack_signals,
    write_silence,
    write_thermistors,
)
from stream.sampling.placeholders import accepted_were_placeholders, whole_pack_is_constant
from stream.sampling.settings import Settings, resistance_at
from stream.sampling.silence import find_lost_signals
from stream.sampling.temperature import check_temperatures, update_median_temperature
from stream.sampling.tick_current import check_current, finish_current
from stream.sampling.voltage import check_voltage, choose_jump_reference, recheck_voltage

UNMEASURED_STD_C_RATE = 1.0  # the least error of the current just before its first sample
LARGEST_NOISE_STDS = 5.0  # a larger change of a cell reading is not noise
STEADY_S = 1.0  # plus a sweep: for this long after the current has been flat, the voltages still move


@equation
def finish_tick(memory: Memory, row: PackRow, columns: CellColumns, t: int) -> None:
    """Fill `row`, and row `t` of `columns`. Each step uses the results of those before it."""
    car: Car = memory.car[0]
    settings: Settings = memory.settings[0]
    time_s = car.clock.next_tick * settings.dt_s
    log_ends = car.clock.next_tick == car.clock.last_tick
    now_s = car.clock.last_reading_s if log_ends or holds_until_next_row(car, settings) else time_s
    update_corruption(car.corruption, car.cell_group.arrival.schedule_s, time_s)
    _find_unmeasured(car)

    check_temperatures(memory.thermistors, car.thermistor_group, settings.from_table)
    update_median_temperature(memory.thermistors, car.thermistor_group, memory.thermistor_order, now_s)
    car.resistance_ohm = resistance_at(settings, car.thermistor_group.model_c)

    flags_of_all = _withdraw_placeholders(memory)
    _check_and_pair_voltages(memory, columns, t, time_s, now_s)
    update_mean_voltage(memory.cells, car.cell_group, now_s)
    _follow_freeze(memory, time_s, now_s)
    estimate_delay(car.delay, settings)
    check_current(memory, time_s, now_s)

    write_pack_signals(car, memory.signals, row, now_s)
    finish_current(memory, row, time_s, now_s)
    write_cells(memory, row, columns, t, now_s, flags_of_all)
    write_thermistors(memory.thermistors, columns, t, now_s)
    write_silence(car, memory.signals, row, time_s)
    find_lost_signals(memory, now_s)


@equation
def _find_unmeasured(car: Car) -> None:
    """However long ago a BMS booted, it has measured nothing while it sends only two constants."""
    thermistors = car.thermistor_group
    all_zero = thermistors.count > 1 and thermistors.measured_s < thermistors.arrival.boot_s
    arriving = thermistors.arrival.time_s > NEVER
    car.cell_group.unmeasured = all_zero and arriving and whole_pack_is_constant(car.cell_group)
    thermistors.withheld = car.cell_group.unmeasured or (car.freeze.active and car.freeze.with_temperatures)


@equation
def _withdraw_placeholders(memory: Memory) -> int:
    """If the readings so far were placeholders after all, start again. Return the flag that says so."""
    car: Car = memory.car[0]
    if not accepted_were_placeholders(
        memory.cells, car.cell_group, car.current.current_a, car.resistance_ohm
    ):
        return 0
    forget_voltages(memory.cells, car.cell_group)
    for cell in memory.cells:
        cell.arrival.pending = False
    car.clock.gap_s = np.inf
    return Flag.VOLTAGE_FAULT.value


@equation
def _paired_current(car: Car, settings: Settings, arrived_s: float) -> tuple[float, float]:
    """The current when a voltage was measured, and its standard deviation."""
    measured_s = arrived_s - car.delay.delay_s
    if measured_s < car.current.known_since_s:
        current_a = car.current.current_a
        return current_a, abs(current_a) + UNMEASURED_STD_C_RATE * settings.capacity_ah
    return current_at(car.history, measured_s, timing_error_s(car.delay))


@equation
def _update_load(car: Car, settings: Settings, second_a: float, time_s: float) -> None:
    """Take the load from whichever shows the most: either current sensor, or the voltages themselves."""
    group = car.cell_group
    group.common_move_v *= np.exp(-settings.dt_s / PEAK_TAU_S)
    current_a = max(abs(car.current.current_a), abs(second_a))
    group.load_v = max(group.load_v, car.resistance_ohm * current_a, group.common_move_v)
    sensor = car.current_sensor
    steady = sensor.sees_all_loads and time_s - sensor.missed.flat_since_s > STEADY_S + group.arrival.period_s
    group.largest_noise_v = LARGEST_NOISE_STDS * settings.noise_v if steady else 0.0


@equation
def _check_and_pair_voltages(
    memory: Memory, columns: CellColumns, t: int, time_s: float, now_s: float
) -> None:
    """Check the tick's cell readings, and write each valid one with the current at its moment."""
    car: Car = memory.car[0]
    settings: Settings = memory.settings[0]
    cells = memory.cells
    group = car.cell_group
    sensor = car.current_sensor
    current_a = car.current.current_a
    second_a = fresh_value(memory.signals[Quantity.SECOND_CURRENT.value], now_s)
    if not abs(second_a) < settings.highest_a:
        second_a = 0.0
    _update_load(car, settings, second_a, time_s)
    choose_jump_reference(cells, group, settings)
    if car.history.count == 0:
        append_sample(car.history, time_s - settings.dt_s, current_a)
    stride = observation_stride(len(cells), group.arrival.period_s, settings)
    current_is_exact = car.current.known and (car.current.std_a == 0.0 or car.current.from_second)
    # The cells of one frame share a time, so their current is looked up once.
    paired_s = NEVER
    paired_a = 0.0
    paired_std_a = 0.0
    for index in range(len(cells)):
        cell: Cell = cells[index]
        arrival = cell.arrival
        is_new = False
        if arrival.pending:
            arrival.pending = check_voltage(cells, index, group, settings, current_a, car.resistance_ohm)
            update_group_period(group.arrival, arrival, len(cells))
        elif cell.unconfirmed:
            arrival.pending = recheck_voltage(cells, index, group, settings, time_s)
        if arrival.pending:
            suspect_large_reading(sensor, settings, arrival.value, car.resistance_ohm)
            if arrival.time_s != paired_s:
                paired_s = arrival.time_s
                paired_a, paired_std_a = _paired_current(car, settings, paired_s)
            sample_sensors(cell, group, sensor.sign * sensor.raw_a, second_a)
            is_new = accept_voltage(cell, group, paired_a, car.resistance_ohm)
        if is_new and current_is_exact and cell.status.bad_readings == 0 and index % stride == 0:
            last = memory.last_readings[index]
            observe_voltage(car.delay, last, car.history, settings, arrival.time_s, arrival.value)
        columns.voltage_v[t, index] = arrival.value if is_new else np.nan
        columns.paired_current_a[t, index] = paired_a if is_new else current_a
        columns.paired_std_a[t, index] = paired_std_a if is_new else 0.0
        columns.voltage_age_s[t, index] = time_s - arrival.time_s + car.delay.delay_s if is_new else 0.0


@equation
def _follow_freeze(memory: Memory, time_s: float, now_s: float) -> None:
    """While the BMS is frozen, its readings are not used. When it measures again, that time is a gap."""
    car: Car = memory.car[0]
    group = car.cell_group
    freeze = car.freeze
    sensor = car.current_sensor
    frozen_s = time_s - freeze.since_s
    check_frozen(
        freeze,
        group,
        car.thermistor_group.liveness,
        sensor,
        memory.settings[0],
        fresh_value(memory.signals[Quantity.SECOND_CURRENT.value], now_s),
        abs(fresh_value(memory.signals[Quantity.SPEED.value], now_s)),
        car.resistance_ohm,
        time_s,
    )
    if freeze.active and not group.frozen:
        forget_voltages(memory.cells, group)
        if freeze.with_current and not is_ignored(sensor):
            withdraw(sensor.unconfirmed, sensor.unconfirmed.second_as)
    elif group.frozen and not freeze.active:
        car.clock.gap_s = max(car.clock.gap_s, frozen_s)
        group.liveness.pause_s = 0.0
        car.thermistor_group.liveness.pause_s = 0.0
        sensor.still.since_s = NEVER
    group.frozen = freeze.active
