"""All that the sampler remembers: how it starts, and what a gap in time resets."""

from typing import NamedTuple

import numpy as np

from stream.blocks import BATTERY_QUANTITIES, Integers, Layout, Mask, Quantity, State
from stream.compiled import equation
from stream.config.pack import Pack
from stream.records import Record, Records, new_records, view
from stream.sampling.arrivals import NEVER, Arrival, forget_arrival
from stream.sampling.cells import Cell, CellGroup, forget_voltages
from stream.sampling.current.response import forget_fits
from stream.sampling.current.selection import PackCurrent
from stream.sampling.current.sensor import CurrentSensor
from stream.sampling.delay import Delay, LastReading
from stream.sampling.foreign import Corruption, SignalScreen, forget_screen
from stream.sampling.frozen import Freeze
from stream.sampling.history import CurrentHistory
from stream.sampling.settings import new_settings
from stream.sampling.temperature import Thermistor, ThermistorGroup
from stream.sampling.track import Track, forget_track

NO_THERMISTOR = -1
# A car may send these only at times, so it is no event if they never arrive.
_OCCASIONAL = (Quantity.SECOND_CURRENT, Quantity.CONTACTOR, Quantity.BALANCING)


class Clock(Record):
    """Where the sampler is in the run."""

    next_tick: int = 0  # the open tick, which readings are being collected for
    last_tick: int = -1  # the tick in which the log, or its part before a clock jump, ends
    last_reading_s: float = 0.0  # when the latest reading of any kind arrived
    started_s: float = 0.0  # the first tick after the latest gap
    listening_since_s: float = 0.0  # silence is counted from no earlier than this
    silent: bool = False  # no signal at all is arriving
    silent_reported: bool = False  # that, as of the last event
    switched_off: bool = False  # the latest silence is a table's, and began at rest
    gap_s: float = 0.0  # the unobserved time before the open tick
    reset_pending: bool = True  # `reset_after_gap` must run before the next reading


class Car(Record):
    """The state that exists once for the whole car."""

    clock: Clock  # ticks and gaps
    current_sensor: CurrentSensor  # its samples and its fault
    current: PackCurrent  # the current in use, from either sensor
    history: CurrentHistory  # that current's recent samples
    delay: Delay  # of the cell voltages behind it
    cell_group: CellGroup  # what the cells have in common
    thermistor_group: ThermistorGroup  # what the thermistors have in common
    corruption: Corruption  # the evidence of foreign frames
    freeze: Freeze  # and of a frozen BMS
    track: Track  # the position and the lap signal
    resistance_ohm: float = 1e-3  # a cell's, from the cell file; the default serves until the first tick


class Memory(NamedTuple):
    """The arrays that the kernel works on. N counts cells, and S thermistors."""

    # State
    car: Records  # (1,) Car
    signals: Records  # Arrival, for each Quantity of the battery
    signal_screens: Records  # SignalScreen, likewise
    cells: Records  # (N,) Cell
    last_readings: Records  # (N,) LastReading
    thermistors: Records  # (S,) Thermistor
    thermistor_order: Integers  # (S,) their indices, from cold to hot
    # Configuration
    settings: Records  # (1,) Settings
    expected: Mask  # for each of `signals`: whether it counts as lost even if it has never arrived
    thermistor_of_cell: Integers  # (N,) an index, or NO_THERMISTOR


def new_memory(pack: Pack, layout: Layout, from_table: bool) -> Memory:
    thermistors = len(layout.sensor_names)
    return Memory(
        car=_new_car(pack, layout),
        signals=new_records(Arrival, BATTERY_QUANTITIES),
        signal_screens=new_records(SignalScreen, BATTERY_QUANTITIES),
        cells=new_records(Cell, layout.cells),
        last_readings=new_records(LastReading, layout.cells),
        thermistors=new_records(Thermistor, thermistors),
        thermistor_order=np.arange(thermistors),
        settings=new_settings(pack, layout, from_table),
        expected=np.isin(np.arange(BATTERY_QUANTITIES), list(layout.quantities.difference(_OCCASIONAL))),
        thermistor_of_cell=np.array(layout.sensor_of_cell or [NO_THERMISTOR] * layout.cells, dtype=np.int64),
    )


def state_of(memory: Memory) -> State:
    """The arrays that a snapshot stores."""
    return {
        "car": memory.car,
        "signals": memory.signals,
        "signal_screens": memory.signal_screens,
        "cells": memory.cells,
        "last_readings": memory.last_readings,
        "thermistors": memory.thermistors,
        "thermistor_order": memory.thermistor_order,
    }


def _new_car(pack: Pack, layout: Layout) -> Records:
    sensors = pack.settings.sensors
    records = new_records(Car)
    car = view(Car, records)
    car.cell_group.count = layout.cells
    car.thermistor_group.count = len(layout.sensor_names)
    car.thermistor_group.model_c = sensors.assumed_temperature_c
    if sensors.voltage_delay_s is not None:
        car.delay.delay_s = sensors.voltage_delay_s
        car.delay.known = True
    return records


@equation
def reset_after_gap(memory: Memory, time_s: float) -> None:
    """Discard every measurement from before a gap. Periods, faults and the delay are kept."""
    for signal in memory.signals:
        forget_arrival(signal)
    for signal_screen in memory.signal_screens:
        forget_screen(signal_screen.screen)
    for cell in memory.cells:
        forget_arrival(cell.arrival)
        forget_screen(cell.screen)
        cell.raw_v = np.nan
        cell.bleeding = False
    for last_reading in memory.last_readings:
        last_reading.time_s = NEVER
    for thermistor in memory.thermistors:
        forget_arrival(thermistor.arrival)
        forget_screen(thermistor.screen)
        thermistor.valid_s = NEVER
        thermistor.unconfirmed = False
        thermistor.raw_c = np.nan
    car: Car = memory.car[0]
    car.cell_group.arrival.time_s = NEVER
    forget_voltages(memory.cells, car.cell_group)
    car.cell_group.liveness.repeats = 0
    car.cell_group.frozen = False
    car.freeze.active = False
    car.thermistor_group.withheld = False
    car.thermistor_group.arrival.time_s = NEVER
    car.thermistor_group.valid = 0
    car.current_sensor.valid_s = NEVER
    car.current_sensor.still.since_s = NEVER
    car.current_sensor.verified = False
    car.current_sensor.missed.sag_since_s = NEVER
    car.current_sensor.missed.stopped_falling = False
    forget_fits(car.current_sensor.response)
    forget_track(car.track)
    car.current.current_a = 0.0
    car.current.known = False
    car.current.charge_as = 0.0
    car.history.count = 0
    car.clock.started_s = time_s
    car.clock.listening_since_s = time_s
    car.clock.reset_pending = False
