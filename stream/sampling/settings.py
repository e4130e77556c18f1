"""What the sampler's kernels need from the pack file and the cell file. None of it is stored state."""

import numpy as np

from stream.blocks import Array, Layout, Quantity
from stream.compiled import equation
from stream.config.cell import CellFile
from stream.config.pack import Pack
from stream.models.circuit import SHORT_STEP_S, build_circuit, step_resistance
from stream.records import UNKNOWN, Record, Records, floats, new_records, view
from stream.remembered import remembering_last

SECONDS_PER_HOUR = 3600.0

LOWEST_CELL_V = 1.0  # below this, the sense line or the cell is dead
LOWEST_SHARE_OF_LIMIT = 0.5  # of the cell's lower limit; it takes over for a low-voltage chemistry
OVERCHARGE_V = 0.7  # up to this far above the cell's limit, a reading is a real over-voltage
# A current beyond both of these is a sender's code for "no value".
HIGHEST_C_RATE = 100.0
HIGHEST_TIMES_LIMIT = 4.0
OCV_SLOPE_PARTS = 10  # the OCV's slope is taken over a tenth of SOC, which smooths the curve's noise
OCV_SLOPE_BINS = 32  # of voltage, between empty and full
OCV_SLOPE_MARGIN_V = 0.1  # the real cell's flat parts may lie this far from the cell file's

# The checks need only a rough resistance, so they look it up at one SOC and by whole degrees.
RESISTANCE_SOC = 0.5
RESISTANCE_FIRST_C = -40.0
RESISTANCE_DEGREES = 130


class Settings(Record):
    """Currents, capacity and resistance are those of one series element."""

    dt_s: float = 0.0  # one tick
    from_table: bool = False  # the source is a decoded table, not CAN frames
    has_second: bool = False  # the pack file names a second current sensor
    capacity_ah: float = 0.0  # a C rate times this is a current
    lowest_v: float = 0.0  # a valid cell reading lies above this
    highest_v: float = 0.0  # and below this
    highest_a: float = 0.0  # a valid current's magnitude lies below this
    empty_v: float = 0.0  # the OCV at SOC 0
    full_v: float = 0.0  # the OCV at SOC 1
    least_ocv_slope_v: float = 0.0  # per unit of SOC, on the flattest part of the curve
    ocv_slope_v: Array = floats(OCV_SLOPE_BINS)  # likewise, near each bin's voltage
    noise_v: float = 0.0  # the standard deviation of a cell reading
    fixed_delay_s: float = UNKNOWN  # the pack file's voltage delay, if it gives one
    bleed_a: float = 0.0  # through one balancing resistor
    resistance_ohm: Array = floats(RESISTANCE_DEGREES)  # for each degree from RESISTANCE_FIRST_C


def new_settings(pack: Pack, layout: Layout, from_table: bool) -> Records:
    circuit = build_circuit(pack.cell, pack.size)
    sensors = pack.settings.sensors
    ocv_v = circuit.curves[:, 0]
    records = new_records(Settings)
    settings = view(Settings, records)
    settings.dt_s = pack.dt_s
    settings.from_table = from_table
    settings.has_second = Quantity.SECOND_CURRENT in layout.quantities
    settings.capacity_ah = circuit.capacity_ah
    settings.lowest_v = min(LOWEST_CELL_V, LOWEST_SHARE_OF_LIMIT * pack.cell.voltage_min_v)
    settings.highest_v = pack.cell.voltage_max_v + OVERCHARGE_V
    settings.highest_a = max(
        HIGHEST_C_RATE * circuit.capacity_ah, HIGHEST_TIMES_LIMIT * pack.settings.limits.current_a
    )
    settings.empty_v = ocv_v[0]
    settings.full_v = ocv_v[-1]
    settings.ocv_slope_v[:] = _least_slopes_v(ocv_v)
    settings.least_ocv_slope_v = settings.ocv_slope_v.min()
    settings.noise_v = sensors.voltage_noise_v
    if sensors.voltage_delay_s is not None:
        settings.fixed_delay_s = sensors.voltage_delay_s
    settings.bleed_a = sensors.bleed_current_a
    settings.resistance_ohm[:] = _resistances_ohm(pack.cell, pack.size)
    return records


@remembering_last
def _resistances_ohm(cell: CellFile, size: float) -> list[float]:
    circuit = build_circuit(cell, size)
    return [
        step_resistance(circuit, RESISTANCE_SOC, temperature_c, SHORT_STEP_S)
        for temperature_c in RESISTANCE_FIRST_C + np.arange(RESISTANCE_DEGREES)
    ]


def _least_slopes_v(ocv_v: Array) -> Array:
    """For each bin of voltage, the least slope of the stretches of the curve that come near it."""
    span = len(ocv_v) // OCV_SLOPE_PARTS
    low_v = ocv_v[:-span]
    high_v = ocv_v[span:]
    edges_v = np.linspace(ocv_v[0], ocv_v[-1], OCV_SLOPE_BINS + 1)[:, None]
    near = (low_v <= edges_v[1:] + OCV_SLOPE_MARGIN_V) & (high_v >= edges_v[:-1] - OCV_SLOPE_MARGIN_V)
    return OCV_SLOPE_PARTS * np.where(near, high_v - low_v, np.inf).min(axis=1)


@equation
def ocv_slope_near(settings: Settings, voltage_v: float) -> float:
    share = (voltage_v - settings.empty_v) / (settings.full_v - settings.empty_v)
    return settings.ocv_slope_v[min(max(int(share * OCV_SLOPE_BINS), 0), OCV_SLOPE_BINS - 1)]


@equation
def resistance_at(settings: Settings, temperature_c: float) -> float:
    degree = int(temperature_c - RESISTANCE_FIRST_C)
    return settings.resistance_ohm[min(max(degree, 0), RESISTANCE_DEGREES - 1)]
