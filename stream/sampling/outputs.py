"""The arrays that the kernel fills for a block. Each field becomes the field of its name in `Ticks`."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream.blocks import Array, Flag, Mask, Quantity, Ticks
from stream.compiled import equation
from stream.events import Event
from stream.records import UNKNOWN, Record, Records, dtype_of
from stream.sampling.arrivals import NEVER, fresh_value
from stream.sampling.cells import Cell, fresh_voltage
from stream.sampling.faults import Fault
from stream.sampling.foreign import boot_grace_s
from stream.sampling.memory import NO_THERMISTOR, Car, Memory
from stream.sampling.settings import Settings
from stream.sampling.temperature import fresh_temperature
from stream.sampling.track import next_lap_signal, position_deg


class PackRow(Record):
    """One tick's values for the whole pack. The kernel writes every field in every tick."""

    gap_s: float = 0.0  # unobserved time before the tick
    covered_s: float = 0.0  # the part of the tick that the log covers
    current_a: float = 0.0  # the mean over the tick
    current_std_a: float = 0.0  # the error of a silent or faulty sensor
    current_known: bool = False  # a usable sensor gives it
    current_confirmed: bool = False  # the voltages have borne out all current so far
    current_withdrawn: bool = False  # all current since the latest confirmed tick was false
    true_charge_ah: float = UNKNOWN  # at a withdrawal: what really was drawn in that time
    contactor_open: bool = False  # the car says so
    temperature_known: bool = False  # a thermistor is valid
    temperature_max_c: float = UNKNOWN  # the hottest valid thermistor
    temperature_peak_c: float = UNKNOWN  # the highest so far that no fault has withdrawn
    pack_voltage_v: float = UNKNOWN  # from its own signal
    speed_m_s: float = UNKNOWN  # as sent
    distance_m: float = UNKNOWN  # as sent
    bms_soc: float = UNKNOWN  # as sent
    delay_s: float = 0.0  # of the cell voltages behind the current
    latitude_deg: float = UNKNOWN  # as sent
    longitude_deg: float = UNKNOWN  # as sent
    lap_signal: float = UNKNOWN  # as sent, but a short pulse lasts a tick
    silent_s: float = 0.0  # since the latest current or cell voltage
    corrupt: bool = False  # a foreign frame has lately been seen, or cannot yet be ruled out


class CellColumns(NamedTuple):
    """The (T, N) and (T, S) values. They are separate because the estimators need each contiguous."""

    voltage_v: Array
    paired_current_a: Array
    paired_std_a: Array
    voltage_age_s: Array
    latest_voltage_v: Array
    temperature_c: Array
    bleed_a: Array
    flags: NDArray[np.int32]
    sensor_temperature_c: Array
    sensor_faulty: Mask


_PACK_ROW = dtype_of(PackRow)
_PACK_FIELDS = _PACK_ROW.names or ()


def empty_outputs(ticks: int, cells: int, sensors: int) -> tuple[Records, CellColumns]:
    shape = (ticks, cells)
    columns = CellColumns(
        voltage_v=np.empty(shape),
        paired_current_a=np.empty(shape),
        paired_std_a=np.empty(shape),
        voltage_age_s=np.empty(shape),
        latest_voltage_v=np.empty(shape),
        temperature_c=np.empty(shape),
        bleed_a=np.empty(shape),
        flags=np.empty(shape, np.int32),
        sensor_temperature_c=np.empty((ticks, sensors)),
        sensor_faulty=np.empty((ticks, sensors), np.bool_),
    )
    return np.empty(ticks, _PACK_ROW), columns


def to_ticks(time_s: Array, rows: Records, columns: CellColumns, events: tuple[Event, ...]) -> Ticks:
    """Wrap as many ticks of the outputs as `time_s` has."""
    count = len(time_s)
    if count < len(rows):
        rows = rows[:count]
        columns = CellColumns._make(column[:count] for column in columns)
    pack = {name: rows[name].copy() for name in _PACK_FIELDS}
    return Ticks(time_s=time_s, events=events, **pack, **columns._asdict())


@equation
def contactors_are_open(car: Car, signals: Records, now_s: float) -> bool:
    """A frozen BMS goes on saying so while the car drives off."""
    return fresh_value(signals[Quantity.CONTACTOR.value], now_s) == 0.0 and car.freeze.driven_s == 0.0


@equation
def _may_be_corrupt(car: Car, now_s: float) -> bool:
    """Proof takes two sweeps of the cells. Until then, a rejected reading is reason enough."""
    cells = car.cell_group.arrival
    unproven = now_s - cells.boot_s < boot_grace_s(cells) and car.corruption.rejected_s >= cells.boot_s
    return car.corruption.extras > 0 or unproven


@equation
def write_pack_signals(car: Car, signals: Records, row: PackRow, now_s: float) -> None:
    """Write the pack's values other than the current."""
    row.contactor_open = contactors_are_open(car, signals, now_s)
    row.temperature_known = car.thermistor_group.valid > 0
    row.temperature_max_c = car.thermistor_group.hottest_c
    row.temperature_peak_c = car.thermistor_group.peak_c
    row.pack_voltage_v = fresh_value(signals[Quantity.PACK_VOLTAGE.value], now_s)
    row.speed_m_s = fresh_value(signals[Quantity.SPEED.value], now_s)
    row.distance_m = fresh_value(signals[Quantity.DISTANCE.value], now_s)
    row.bms_soc = fresh_value(signals[Quantity.BMS_SOC.value], now_s)
    row.delay_s = car.delay.delay_s
    row.latitude_deg, row.longitude_deg = position_deg(car.track, now_s)
    row.lap_signal = next_lap_signal(car.track)
    row.corrupt = _may_be_corrupt(car, now_s)


@equation
def write_silence(car: Car, signals: Records, row: PackRow, time_s: float) -> None:
    heard_s = max(signals[Quantity.CURRENT.value].time_s, car.cell_group.arrival.time_s)
    row.silent_s = max(time_s - heard_s, 0.0) if heard_s > NEVER else np.inf


@equation
def write_thermistors(thermistors: Records, columns: CellColumns, t: int, now_s: float) -> None:
    for index in range(len(thermistors)):
        columns.sensor_temperature_c[t, index] = fresh_temperature(thermistors[index], now_s)
        columns.sensor_faulty[t, index] = thermistors[index].status.fault != Fault.NONE


@equation
def _pack_flags(car: Car) -> int:
    """The flags that every cell carries."""
    flags = 0
    if car.current_sensor.fault != Fault.NONE:
        flags |= Flag.CURRENT_FAULT.value
    if not car.current.known:
        flags |= Flag.CURRENT_UNKNOWN.value
    if car.thermistor_group.count > 0 and car.thermistor_group.valid == 0:
        flags |= Flag.TEMPERATURE_UNKNOWN.value
    return flags


@equation
def write_cells(
    memory: Memory, row: PackRow, columns: CellColumns, t: int, now_s: float, flags_of_all: int
) -> None:
    """Complete row `t` of the cells' columns, once the tick's current is final."""
    car: Car = memory.car[0]
    settings: Settings = memory.settings[0]
    pack_flags = _pack_flags(car) | flags_of_all
    balancing_fresh = not np.isnan(fresh_value(memory.signals[Quantity.BALANCING.value], now_s))
    for index in range(len(memory.cells)):
        cell: Cell = memory.cells[index]
        thermistor = memory.thermistor_of_cell[index]
        own_c = np.nan
        if thermistor != NO_THERMISTOR:
            own_c = fresh_temperature(memory.thermistors[thermistor], now_s)
        columns.temperature_c[t, index] = car.thermistor_group.model_c if np.isnan(own_c) else own_c
        columns.bleed_a[t, index] = settings.bleed_a if balancing_fresh and cell.bleeding else 0.0

        if not car.current.known:
            columns.paired_current_a[t, index] = 0.0
            columns.paired_std_a[t, index] = 0.0
        elif row.current_withdrawn:
            columns.paired_current_a[t, index] = car.current.current_a
        columns.paired_std_a[t, index] += row.current_std_a

        latest_v = fresh_voltage(cell, now_s)
        columns.latest_voltage_v[t, index] = latest_v
        flags = pack_flags
        if cell.status.fault != Fault.NONE:
            flags |= Flag.VOLTAGE_FAULT.value
        if np.isnan(latest_v):
            flags |= Flag.STALE.value if cell.seen else Flag.UNSEEN.value
        columns.flags[t, index] = flags
