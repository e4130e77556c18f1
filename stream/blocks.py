"""What the stages hand each other. T counts ticks and N cells; cells count from 0 in arrays.

NaN means unknown here. The sinks turn it into null.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stream.events import Event

Array: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
# All that a stage remembers between blocks, as arrays of numbers or of records, updated in place.
State: TypeAlias = dict[str, NDArray[Any]]


class Quantity(IntEnum):
    """What a reading measures, in the unit and sign that the decoder has converted it to."""

    CURRENT = 0  # A, positive on discharge
    SECOND_CURRENT = 1  # A, positive on discharge
    CELL_VOLTAGE = 2  # V; the index is the cell
    TEMPERATURE = 3  # °C; the index is the sensor
    PACK_VOLTAGE = 4  # V
    SPEED = 5  # m/s
    DISTANCE = 6  # m, an odometer with any starting value
    CONTACTOR = 7  # 1 closed, 0 open
    BALANCING = 8  # 1 bleeding, 0 not; the index is the cell
    BMS_SOC = 9  # 0..1
    LATITUDE = 10  # degrees north
    LONGITUDE = 11  # degrees east
    LAP = 12  # a lap counter or a beacon, as sent
    CAR_SIGNAL = 13  # a state or a fault; the index is ROLES times its place in `car_signals`, plus a Role


# The quantities below this number are the battery's, which the sampler checks for faults and silence.
BATTERY_QUANTITIES = Quantity.LATITUDE.value


class Role(IntEnum):
    """What a CAR_SIGNAL reading holds."""

    VALUE = 0  # as sent; NaN where a fault signal says that there is none
    SEVERITY = 1  # 1 if the fault of the same frame is only a warning
    DETAIL = 2  # a number to quote with it


ROLES = len(Role)


class Flag(IntEnum):
    """The bits of a cell's `flags`. Kernels use `Flag.NAME.value`."""

    UNSEEN = 1
    STALE = 2
    VOLTAGE_FAULT = 4
    TEMPERATURE_UNKNOWN = 8
    CURRENT_FAULT = 16
    CURRENT_UNKNOWN = 32
    RESET = 64
    OUTSIDE_MODEL = 128
    UNDER_VOLTAGE = 256
    OVER_VOLTAGE = 512
    OVER_TEMPERATURE = 1024
    LOW_CAPACITY = 2048
    HIGH_RESISTANCE = 4096
    UNBALANCED = 8192
    HOT = 16384
    WEAK = 32768


@dataclass(frozen=True)
class Frames:
    """CAN data frames in the order they arrived. Error and remote frames are never among them."""

    time_s: Array  # (n,) the source's own clock: Unix seconds if it has dates
    can_id: NDArray[np.uint32]  # (n,) without the extended-frame bit
    extended: Mask  # (n,) where a format has no such flag: the identifier exceeds 11 bits
    length: NDArray[np.uint8]  # (n,) bytes of payload
    data: NDArray[np.uint8]  # (n, 8), or (n, 64) with CAN FD; contiguous and padded with zeros
    extended_known: bool = True  # false for a format that has no extended-frame flag

    def __len__(self) -> int:
        return len(self.time_s)


@dataclass(frozen=True)
class Rows:
    """Rows of a decoded table, in the file's own units."""

    time_s: Array  # (n,) the source's own clock: Unix seconds if it has dates
    columns: Mapping[str, Array]  # each (n,); NaN where a row has no reading

    def __len__(self) -> int:
        return len(self.time_s)


@dataclass(frozen=True)
class Readings:
    """The battery values in a block of frames or rows, ordered by `row`."""

    row: NDArray[np.int32]  # (m,) the frame or row of the block that carried it
    quantity: NDArray[np.uint8]  # (m,) a Quantity
    index: NDArray[np.int32]  # (m,) the cell or sensor, else 0
    value: Array  # (m,) NaN where the sender marked it invalid


@dataclass(frozen=True)
class CarSignal:
    """What the values of one of the car's own states or faults mean."""

    name: str
    rank: int  # its entry's place in the pack file; of simultaneous faults, the earliest is named first
    labels: Mapping[int, str] = field(hash=False)  # by value; for a word of fault bits, by bit
    mask: int = 0  # the bits that count; 0 for all
    # A state
    faults: frozenset[int] = frozenset()  # the values that are faults
    closed: frozenset[int] = frozenset()  # those that say that the contactors are closed
    open: frozenset[int] = frozenset()  # and that they are open
    is_contactor: bool = False  # [signals] contactor reads the same signal
    # A fault
    is_fault: bool = False
    is_flag: bool = False  # it is set or not, so its name says all
    first_bit: int | None = None  # for a word of fault bits, the number of its lowest
    idle: int = 0  # that word while nothing is wrong
    warnings: frozenset[int] = frozenset()  # the values or bits that only warn
    has_severity: bool = False  # another signal says which faults only warn
    detail: str = ""  # the name of the signal that is quoted with it


@dataclass(frozen=True)
class Layout:
    """What a car sends, once its pack file has been matched to its DBC or table."""

    cells: int  # N: `series`, or 1 for a representative cell
    quantities: frozenset[Quantity]
    # Where one cell stands for the pack: the signal it is made from. It arrives as CELL_VOLTAGE 0,
    # and a pack voltage arrives divided by `series`.
    representative: Literal["lowest cell", "pack voltage"] | None = None
    sensor_names: tuple[str, ...] = ()  # one for each temperature sensor
    sensor_of_cell: tuple[int, ...] = ()  # (N,) -1 for the median of all; empty without a map
    car_signals: tuple[CarSignal, ...] = ()


@dataclass(frozen=True)
class Ticks:
    """The pack's signals on the tick grid. An estimator needs only the first group of fields."""

    time_s: Array  # (T,)
    # Time that passed unobserved just before the tick: 0 normally, infinite if its length is unknown.
    # The pack may have rested, been driven, charged or swapped in it.
    gap_s: Array  # (T,)
    current_a: Array  # (T,) mean over the tick, each sample held until the next; always finite
    current_std_a: Array  # (T,) the lasting error of a silent or faulty sensor; else 0
    voltage_v: Array  # (T, N) a new, valid reading, each given once; NaN where there is none
    paired_current_a: Array  # (T, N) the current when that reading was measured
    paired_std_a: Array  # (T, N) its standard deviation: from a step close by, or a faulty sensor
    voltage_age_s: Array  # (T, N) from that measurement to the tick, the BMS's delay included
    temperature_c: Array  # (T, N) always finite: the last known or the assumed one if unknown
    bleed_a: Array  # (T, N) balancing current, which bypasses the pack's sensor
    contactor_open: Mask  # (T,) true only where the car says so: no current flows
    flags: NDArray[np.int32]  # (T, N)

    current_known: Mask  # (T,) false where `current_a` is a guess
    temperature_known: Mask  # (T,) false where `temperature_c` is a guess
    latest_voltage_v: Array  # (T, N) the latest valid reading; NaN once stale
    temperature_max_c: Array  # (T,) the hottest valid sensor
    pack_voltage_v: Array  # (T,) from its own signal
    speed_m_s: Array  # (T,)
    distance_m: Array  # (T,) as sent
    bms_soc: Array  # (T,)
    delay_s: Array  # (T,) how far the cell voltages arrive behind the current
    events: tuple[Event, ...] = ()

    # (T,) the part of the tick that the log covers: less at either end of a log. None means all of it.
    covered_s: Array | None = None
    # (T,) the highest temperature since the sampler began, less what faulty thermistors have read
    temperature_peak_c: Array | None = None

    # Taking back a false current. Whoever counts or learns from the current keeps a checkpoint of its
    # state at the latest confirmed tick, and returns to it at a withdrawal, before it uses that tick.
    # (T,) true where the voltages have borne out all current up to this tick. None means everywhere.
    current_confirmed: Mask | None = None
    # (T,) true where all current since the latest confirmed tick was false. None means nowhere.
    current_withdrawn: Mask | None = None
    # (T,) at a withdrawal, the charge that really was drawn in that time; NaN if that is unknown
    true_charge_ah: Array | None = None

    latitude_deg: Array | None = None  # (T,) NaN, like the longitude, without a fresh fix
    longitude_deg: Array | None = None  # (T,)
    # (T,) the latest value of the car's lap counter or beacon. A pulse shorter than a tick lasts for one.
    lap_signal: Array | None = None

    # (T, S) each thermistor's latest valid reading, in the order of `Layout.sensor_names`; NaN once stale
    sensor_temperature_c: Array | None = None
    sensor_faulty: Mask | None = None  # (T, S) true while a thermistor has a fault
    # (T,) since the latest reading of the current or a cell voltage, valid or not; infinite before the first
    silent_s: Array | None = None
    corrupt: Mask | None = None  # (T,) true where foreign frames have lately been seen, or are suspected

    def __len__(self) -> int:
        return len(self.time_s)


@dataclass(frozen=True)
class Estimates:
    """An estimator's answer for each tick and cell. None means that it does not estimate that."""

    soc: Array  # (T, N) NaN until the cell can be estimated; the pipeline publishes it within 0..1
    soc_std: Array | None = None
    capacity_ah: Array | None = None
    capacity_std_ah: Array | None = None
    soh_capacity: Array | None = None
    resistance_ohm: Array | None = None
    resistance_std_ohm: Array | None = None
    resistance_10s_ohm: Array | None = None
    soh_resistance: Array | None = None
    predicted_v: Array | None = None  # the model's value for each new reading, before using it
    flags: NDArray[np.int32] | None = None
    parameters: Mapping[str, Array] = field(default_factory=dict)  # its own cell columns, (T, N)
    shared: Mapping[str, Array] = field(default_factory=dict)  # its own pack columns, (T,)
    events: tuple[Event, ...] = ()


@dataclass(frozen=True)
class Assessment:
    """The pack-level answers for each tick."""

    pack: Mapping[str, NDArray[Any]]  # each (T,)
    flags: NDArray[np.int32]  # (T, N)
    events: tuple[Event, ...] = ()


@dataclass(frozen=True)
class Results:
    """A block of published rows, by column name. The columns are the same in every block of a run.

    Float columns are NaN where unknown. Integer pack columns are 0 where unknown: they hold cell
    numbers and codes, which count from 1.
    """

    first_tick: int
    time_s: Array  # (T,)
    pack: Mapping[str, NDArray[Any]]  # each (T,); without time_s
    cells: Mapping[str, NDArray[Any]]  # each (T, N); without time_s and cell
    events: tuple[Event, ...]
    ticks: Ticks
    estimates: Estimates
    layout: Layout | None = None

    def __len__(self) -> int:
        return len(self.time_s)
