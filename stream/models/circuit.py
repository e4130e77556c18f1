"""The equivalent circuit of one series element: an OCV with hysteresis, a resistor and RC branches.

    V = OCV(z, T) + M(z) h - R0(s, T) I - sum_k R_k(s, T) b_k(i_k),    s = z - sum_k d_k(T) i_k

z is the SOC, h the hysteresis in -1..1 (positive after charging), and i_k the current through
branch k's resistor. Three terms matter under heavy load, most of all in the cold:

    b_k   a branch's voltage rises less than in proportion to its current; see `bend`
    s     the SOC at the electrodes' surface, which empties ahead of their bulk; see `depletion`
    T     the core's temperature, which is above the sensor's; see `core_temperature`

Kernels take scalars. A public `@equation` takes arrays too.
"""

from copy import copy
from enum import IntEnum
from typing import Any, NamedTuple, TypeVar

import numpy as np

from stream.blocks import Array
from stream.compiled import equation, lean_kernel
from stream.config.cell import CellFile
from stream.remembered import remembering_last

Value = TypeVar("Value", float, Array)

REFERENCE_C = 25.0
SHORT_STEP_S = 0.3  # defines `resistance_ohm`
LONG_STEP_S = 10.0  # defines `resistance_10s_ohm`
REFERENCE_C_RATE = 2.0  # a branch's resistance is its voltage over its current at this load
CORE_TAU_S = 60.0  # the time constant of the core's rise above the surface temperature
MAX_CORE_RISE_K = 20.0  # bounds the rise when a faulty sensor reports a huge current
LINEAR_C_RATE = 1e9  # the knee of a branch that does not bend
HEATING_ACTIVATION = 2.0  # in 1000 K: the slope of a typical cell's log resistance over `coldness`
SLOPE_SPAN_SOC = 0.01  # `ocv_slope` is taken over ten steps of the grid, which smooths it
BISECTIONS = 24  # `soc_at` is then exact to 1e-7
# A table is extrapolated by at most this many lengths of its last segment, which says little beyond.
MAX_EXTRAPOLATION = 2.0

# The tables are resampled onto even grids, so that a look-up needs no search.
OCV_POINTS = 1001
SOC_POINTS = 101
GRID_C = np.arange(-30.0, 81.0, 2.5)
_COLDEST_C = float(GRID_C[0])
_STEP_C = float(GRID_C[1] - GRID_C[0])


class Curve(IntEnum):
    """The columns of `Circuit.curves`."""

    OCV_V = 0  # at 25 °C
    V_PER_K = 1  # its change with temperature
    HYSTERESIS_V = 2


class Circuit(NamedTuple):
    """A cell file scaled to one series element, in the form that kernels take."""

    capacity_ah: float
    efficiency: float  # coulombic, of charging
    hysteresis_rate: float  # for each unit of SOC moved; see `advance_hysteresis`
    tau_s: Array  # (B,)
    curves: Array  # (OCV_POINTS, 3) indexed by Curve
    ohm: Array  # (temperatures, SOC_POINTS, 1 + B) the series resistor, then each branch
    knee_a: Array  # (temperatures, B) where each branch's voltage begins to bend
    gain_a: Array  # (temperatures, B) see `bend`
    depletion_per_a: Array  # (temperatures, B) d_k
    core_k: float  # the core's rise above the surface for each unit of `heating`
    ocv_coldest_c: float  # the OCV's change with temperature is not extrapolated past these
    ocv_warmest_c: float


def build_circuit(cell: CellFile, size: float = 1.0) -> Circuit:
    """Scale a cell file to `size` cells in parallel."""
    return Circuit._make(copy(field) for field in _scaled_circuit(cell, size))


@remembering_last
def _scaled_circuit(cell: CellFile, size: float) -> Circuit:
    soc = np.linspace(0.0, 1.0, OCV_POINTS)
    columns = (cell.ocv.voltage_v, cell.ocv.temperature_v_per_k, cell.ocv.hysteresis_v)
    curves = np.stack([np.interp(soc, cell.ocv.soc, column) for column in columns], axis=1)
    table = cell.resistance
    capacity_ah = cell.capacity_ah * size
    ohm = np.array([table.series_ohm, *table.branch_ohm]) / size
    ohm = _resample(ohm, np.array(table.soc), np.linspace(0.0, 1.0, SOC_POINTS), extend=False)

    def over_temperature(values: Array) -> Array:
        """Resample the last axis by Arrhenius's law, extrapolating past the table, and put it first."""
        on_grid = _resample(values, -coldness(np.array(table.temperature_c)), -coldness(GRID_C), extend=True)
        return np.ascontiguousarray(on_grid.T)

    blank = np.zeros((len(table.tau_s), len(table.temperature_c)))
    knee_a = over_temperature(
        np.array(table.knee_a) * size if table.knee_a else blank + LINEAR_C_RATE * capacity_ah
    )
    return Circuit(
        capacity_ah,
        cell.coulombic_efficiency,
        cell.ocv.hysteresis_rate,
        np.array(table.tau_s),
        curves,
        over_temperature(ohm.transpose(0, 2, 1)),
        knee_a,
        bend_gain(knee_a, REFERENCE_C_RATE * capacity_ah),
        over_temperature(np.array(table.depletion_per_a) / size if table.depletion_per_a else blank),
        table.core_rise_k,
        *cell.ocv.temperature_range_c,
    )


def _resample(values: Array, given: Array, wanted: Array, *, extend: bool) -> Array:
    """Interpolate along the last axis: geometrically, or in a straight line next to a zero."""
    if len(given) == 1:
        return np.repeat(values, len(wanted), axis=-1)
    index = np.clip(np.searchsorted(given, wanted) - 1, 0, len(given) - 2)
    along = (wanted - given[index]) / (given[index + 1] - given[index])
    inside = np.clip(along, 0.0, 1.0)
    low = values[..., index]
    high = values[..., index + 1]
    positive = (low > 0) & (high > 0)
    ratio = np.divide(high, low, out=np.ones_like(low), where=positive)
    power = np.clip(along, -MAX_EXTRAPOLATION, 1.0 + MAX_EXTRAPOLATION) if extend else inside
    return np.where(positive, low * ratio**power, low + inside * (high - low))


@equation
def relax(branch_a: Value, current_a: Value | float, tau_s: Value | float, dt_s: float) -> Value:
    """Advance the current through an RC branch's resistor, exactly for a held input.

    i' = I + (i - I) exp(-dt / tau)
    """
    return current_a + (branch_a - current_a) * np.exp(-dt_s / tau_s)


@equation
def soc_change(current_a: Value, dt_s: float, capacity_ah: Value | float, efficiency: float) -> Value:
    """dz = -eff I dt / (3600 Q), where the efficiency applies to charging alone."""
    return -(current_a - (1.0 - efficiency) * np.minimum(current_a, 0.0)) * dt_s / (3600.0 * capacity_ah)


@equation
def advance_hysteresis(state: Value, soc_moved: Value | float, rate: float) -> Value:
    """h' = s + (h - s) exp(-rate |dz|), where s is the sign of dz."""
    target = np.sign(soc_moved)
    return target + (state - target) * np.exp(-rate * np.abs(soc_moved))


@equation
def coldness(temperature_c: Any) -> Any:
    """1000/T less its value at 25 °C: an Arrhenius law is a straight line over this."""
    return 1000.0 / (temperature_c + 273.15) - 1000.0 / (REFERENCE_C + 273.15)


@equation
def heating(c_rate: Value, temperature_c: Value | float) -> Value:
    """The heat that a load makes, in units of that of 1C at 25 °C, for a typical cell's resistance."""
    return c_rate * c_rate * np.exp(HEATING_ACTIVATION * coldness(temperature_c))


@equation
def advance_heat(heat: Value, c_rate: Value, temperature_c: Value | float, dt_s: float) -> Value:
    """Follow the `heating` of a held load with the core's lag. `temperature_c` is the sensor's."""
    return relax(heat, heating(c_rate, temperature_c), CORE_TAU_S, dt_s)


@equation
def core_temperature(temperature_c: Value, heat: Value | float, core_k: float) -> Value:
    """The temperature at which to evaluate the model. The sensor's would give too much resistance."""
    return temperature_c + np.minimum(core_k * heat, MAX_CORE_RISE_K)


@equation
def bend(branch_a: Value, knee_a: Value | float, gain_a: Value | float) -> Value:
    """Butler-Volmer's law: in proportion to the current well below the knee, and logarithmic above it.

    b(i) = gain asinh(i / knee)
    """
    return gain_a * np.arcsinh(branch_a / knee_a)


def bend_gain(knee_a: Array, reference_a: float) -> Array:
    """The gain with which b(i) = i at the reference current."""
    return reference_a / np.arcsinh(reference_a / knee_a)


@equation
def _segment(position: float, points: int) -> tuple[int, float]:
    """Split a position on an even grid into a segment and a fraction, outside 0..1 past the ends."""
    index = int(min(position, points - 2.0)) if position > 0.0 else 0
    return index, position - index


@equation
def _curve(circuit: Circuit, column: Curve, soc: float) -> float:
    index, along = _segment(soc * (OCV_POINTS - 1), OCV_POINTS)
    low = circuit.curves[index, column]
    return low + along * (circuit.curves[index + 1, column] - low)


@lean_kernel
def ocv(circuit: Circuit, soc: float, temperature_c: float) -> float:
    """The open-circuit voltage without hysteresis, continued as a straight line outside 0..1."""
    per_kelvin = _curve(circuit, Curve.V_PER_K, min(max(soc, 0.0), 1.0))
    clamped_c = min(max(temperature_c, circuit.ocv_coldest_c), circuit.ocv_warmest_c)
    return _curve(circuit, Curve.OCV_V, soc) + (clamped_c - REFERENCE_C) * per_kelvin


@lean_kernel
def ocv_slope(circuit: Circuit, soc: float, temperature_c: float) -> float:
    """dOCV/dz in volts, over one point of SOC."""
    upper_v = ocv(circuit, soc + 0.5 * SLOPE_SPAN_SOC, temperature_c)
    lower_v = ocv(circuit, soc - 0.5 * SLOPE_SPAN_SOC, temperature_c)
    return (upper_v - lower_v) / SLOPE_SPAN_SOC


@lean_kernel
def hysteresis_v(circuit: Circuit, soc: float) -> float:
    """M(z): half the gap between the rested charge and discharge curves."""
    return _curve(circuit, Curve.HYSTERESIS_V, min(max(soc, 0.0), 1.0))


@lean_kernel
def soc_at(circuit: Circuit, ocv_v: float, temperature_c: float) -> float:
    """Invert the OCV curve by bisection, within 0..1."""
    low = 0.0
    high = 1.0
    for _ in range(BISECTIONS):
        middle = 0.5 * (low + high)
        if ocv(circuit, middle, temperature_c) < ocv_v:
            low = middle
        else:
            high = middle
    return 0.5 * (low + high)


@equation
def _clamped_segment(position: float, points: int) -> tuple[int, float]:
    index, along = _segment(position, points)
    return index, min(max(along, 0.0), 1.0)


@equation
def _temperature_row(circuit: Circuit, temperature_c: float) -> tuple[int, float]:
    return _clamped_segment((temperature_c - _COLDEST_C) / _STEP_C, circuit.ohm.shape[0])


@equation
def _by_branch(table: Array, t: int, along_t: float, k: int) -> float:
    return table[t, k] + along_t * (table[t + 1, k] - table[t, k])


@equation
def _ohm(ohm: Array, t: int, along_t: float, z: int, along_z: float, element: int) -> float:
    cold = ohm[t, z, element] + along_z * (ohm[t, z + 1, element] - ohm[t, z, element])
    warm = ohm[t + 1, z, element] + along_z * (ohm[t + 1, z + 1, element] - ohm[t + 1, z, element])
    return cold + along_t * (warm - cold)


@equation
def _bent(circuit: Circuit, t: int, along_t: float, k: int, branch_a: float) -> float:
    knee_a = _by_branch(circuit.knee_a, t, along_t, k)
    return bend(branch_a, knee_a, _by_branch(circuit.gain_a, t, along_t, k))


@lean_kernel
def resistance(circuit: Circuit, element: int, soc: float, temperature_c: float) -> float:
    """Look up the series resistor (element 0) or branch k (element 1 + k), clamped to the table."""
    z, along_z = _clamped_segment(soc * (SOC_POINTS - 1), SOC_POINTS)
    t, along_t = _temperature_row(circuit, temperature_c)
    return _ohm(circuit.ohm, t, along_t, z, along_z, element)


@lean_kernel
def bent_current(circuit: Circuit, k: int, temperature_c: float, branch_a: float) -> float:
    """b_k(i_k): what branch k's resistance multiplies."""
    t, along_t = _temperature_row(circuit, temperature_c)
    return _bent(circuit, t, along_t, k, branch_a)


@lean_kernel
def depletion(circuit: Circuit, temperature_c: float, branch_a: Array) -> float:
    """sum_k d_k i_k: how far below the cell's SOC its resistances are looked up."""
    t, along_t = _temperature_row(circuit, temperature_c)
    total = 0.0
    for k in range(len(circuit.tau_s)):
        total += _by_branch(circuit.depletion_per_a, t, along_t, k) * branch_a[k]
    return total


@lean_kernel
def step_share(circuit: Circuit, k: int, temperature_c: float, after_s: float) -> float:
    """The part of branch k's resistance that shows `after_s` into a step from rest to the reference load."""
    step_a = REFERENCE_C_RATE * circuit.capacity_ah
    return bent_current(circuit, k, temperature_c, relax(0.0, step_a, circuit.tau_s[k], after_s)) / step_a


@lean_kernel
def step_resistance(circuit: Circuit, soc: float, temperature_c: float, after_s: float) -> float:
    """The drop `after_s` into a step to the reference load, over that step, less the OCV's change."""
    z, along_z = _clamped_segment(soc * (SOC_POINTS - 1), SOC_POINTS)
    t, along_t = _temperature_row(circuit, temperature_c)
    total = _ohm(circuit.ohm, t, along_t, z, along_z, 0)
    for k in range(len(circuit.tau_s)):
        share = step_share(circuit, k, temperature_c, after_s)
        total += _ohm(circuit.ohm, t, along_t, z, along_z, 1 + k) * share
    return total


@lean_kernel
def overpotential(
    circuit: Circuit, soc: float, temperature_c: float, current_a: float, branch_a: Array
) -> float:
    """R0 I + sum_k R_k b_k(i_k): how far the load pulls the voltage below the OCV."""
    surface = soc - depletion(circuit, temperature_c, branch_a)
    z, along_z = _clamped_segment(surface * (SOC_POINTS - 1), SOC_POINTS)
    t, along_t = _temperature_row(circuit, temperature_c)
    total = _ohm(circuit.ohm, t, along_t, z, along_z, 0) * current_a
    for k in range(len(circuit.tau_s)):
        total += _ohm(circuit.ohm, t, along_t, z, along_z, 1 + k) * _bent(circuit, t, along_t, k, branch_a[k])
    return total


@lean_kernel
def terminal_voltage(
    circuit: Circuit, soc: float, temperature_c: float, current_a: float, branch_a: Array, hysteresis: float
) -> float:
    """The whole model's voltage."""
    rested_v = ocv(circuit, soc, temperature_c) + hysteresis * hysteresis_v(circuit, soc)
    return rested_v - overpotential(circuit, soc, temperature_c, current_a, branch_a)
