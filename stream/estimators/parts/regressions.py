"""Two plain regressions of one cell's readings on the cell file's circuit, whose overpotential is eta.

dOCV - dV         = m d(eta)       over each step of the current; m is the resistance's multiple
OCV⁻¹(V + m eta)  = w q + const    q is the counted SOC; w is the cell file's capacity over the cell's
"""

import numpy as np

from stream.compiled import equation
from stream.estimators.parts.drive import Drive, drop_v, pairing_weight, rested_v
from stream.models.circuit import SHORT_STEP_S, Circuit, hysteresis_v, ocv_slope, soc_at, step_resistance
from stream.records import UNKNOWN, Record

LOWEST_SOC = 0.15  # nearer empty the circuit does not hold, so neither regression takes a reading

LEAST_STEP_C = 0.2  # a smaller step of the current, as a C-rate, may be the sensor's noise
LONGEST_RAMP_S = 1.0  # a step may be spread over this long, however often the cell is read
LEAST_STEPS = 4.0  # with fewer, their scatter says nothing
LEAST_STEP_ERROR = 0.3  # of one step's m; a few steps may scatter less by chance
STEP_MEMORY = 300.0  # steps; resistance changes with SOC and temperature in ways that a cell file misses

REST_ERROR_V = 0.005  # of the OCV curve; it drifts with SOC, so more readings do not average it out
LOAD_ERROR = 0.05  # likewise, as a share of the overpotential
SOC_MEMORY = 3.0  # the capacity's regression forgets over this much moved SOC
SAMPLE_SOC = 0.0005  # a reading enters that regression once SOC has moved this far since the last that did


class Regressions(Record):
    """One cell's two regressions, as fading sums."""

    # The reading at which the present step began.
    start_v: float = UNKNOWN  # less the OCV
    start_soc: float = 0.0  # at which that OCV was taken
    start_counted_soc: float = 0.0
    start_drop_v: float = 0.0  # its overpotential by the cell file
    start_a: float = 0.0
    start_weight: float = 0.0
    step_s: float = 0.0  # since then

    steps: float = 0.0  # the sum of their weights
    step_xx: float = 0.0
    step_xy: float = 0.0
    step_yy: float = 0.0

    counted_soc: float = 0.0  # q
    read_counted_soc: float = UNKNOWN  # q at the previous reading
    unsampled_soc: float = 0.0  # moved in either direction, since a reading last entered the regression
    stretch_weight: float = 0.0  # of the readings since the count was last broken
    mean_counted_soc: float = 0.0  # over that stretch, like the next
    mean_voltage_soc: float = 0.0
    soc_weight: float = 0.0  # of all stretches' readings, each its moved SOC over its SOC's variance
    soc_moved: float = 0.0  # the same without the variances
    soc_xx: float = 0.0  # about each stretch's own means, like the next
    soc_xy: float = 0.0


@equation
def _reading_weight(circuit: Circuit, drive: Drive, t: int, n: int, soc: float) -> float:
    if drive.paired_std_a[t, n] == 0.0:
        return 1.0
    ohm = step_resistance(circuit, soc, drive.temperature_c[t, n], SHORT_STEP_S)
    return pairing_weight(drive.paired_std_a[t, n] * ohm)


@equation
def follow_step(circuit: Circuit, drive: Drive, t: int, n: int, soc: float, cell: Regressions) -> None:
    if soc < LOWEST_SOC:
        cell.start_v = np.nan
        return
    current_a = drive.paired_current_a[t, n]
    begun = not np.isnan(cell.start_v)
    stepped = begun and abs(current_a - cell.start_a) > LEAST_STEP_C * circuit.capacity_ah
    if begun and not stepped and cell.step_s < LONGEST_RAMP_S:
        return
    load_v = drop_v(circuit, drive, t, n, soc)
    weight = _reading_weight(circuit, drive, t, n, soc)
    if stepped:
        # The OCV follows the count, so that the filter's own corrections of SOC are no step.
        counted = cell.start_soc + cell.counted_soc - cell.start_counted_soc
        sag_v = rested_v(circuit, drive, t, n, counted) - drive.voltage_v[t, n]
        _add_step(cell, load_v - cell.start_drop_v, sag_v + cell.start_v, min(weight, cell.start_weight))
    cell.start_v = drive.voltage_v[t, n] - rested_v(circuit, drive, t, n, soc)
    cell.start_soc = soc
    cell.start_counted_soc = cell.counted_soc
    cell.start_drop_v = load_v
    cell.start_a = current_a
    cell.start_weight = weight
    cell.step_s = 0.0


@equation
def follow_charge(circuit: Circuit, drive: Drive, t: int, n: int, soc: float, cell: Regressions) -> None:
    """A reading weighs by the SOC moved since the previous one that was used, so a long rest counts once."""
    moved = abs(cell.counted_soc - cell.read_counted_soc)
    cell.read_counted_soc = cell.counted_soc
    cell.unsampled_soc = 0.0 if np.isnan(moved) else cell.unsampled_soc + moved
    if cell.unsampled_soc < SAMPLE_SOC:
        return
    moved = cell.unsampled_soc * _reading_weight(circuit, drive, t, n, soc)
    cell.unsampled_soc = 0.0
    temperature_c = drive.temperature_c[t, n]
    multiple = resistance_multiple(cell)[0]
    scaled_v = drop_v(circuit, drive, t, n, soc) * (1.0 if np.isnan(multiple) else multiple)
    open_v = drive.voltage_v[t, n] + scaled_v - drive.hysteresis[t] * hysteresis_v(circuit, soc)
    voltage_soc = soc_at(circuit, open_v, temperature_c)
    if min(soc, voltage_soc) > LOWEST_SOC and voltage_soc < 1.0:
        error_v = REST_ERROR_V + LOAD_ERROR * abs(scaled_v)
        _add_soc(cell, voltage_soc, moved, (ocv_slope(circuit, soc, temperature_c) / error_v) ** 2)


@equation
def _add_step(cell: Regressions, modelled_v: float, measured_v: float, weight: float) -> None:
    keep = 1.0 - weight / STEP_MEMORY
    cell.steps = keep * cell.steps + weight
    cell.step_xx = keep * cell.step_xx + weight * modelled_v**2
    cell.step_xy = keep * cell.step_xy + weight * modelled_v * measured_v
    cell.step_yy = keep * cell.step_yy + weight * measured_v**2


@equation
def _add_soc(cell: Regressions, voltage_soc: float, moved: float, information: float) -> None:
    """Welford's update of a weighted regression."""
    weight = moved * information
    if not weight > 0.0:
        return
    keep = np.exp(-moved / SOC_MEMORY)
    cell.stretch_weight = keep * cell.stretch_weight + weight
    counted_apart = cell.counted_soc - cell.mean_counted_soc
    cell.mean_counted_soc += counted_apart * weight / cell.stretch_weight
    cell.mean_voltage_soc += (voltage_soc - cell.mean_voltage_soc) * weight / cell.stretch_weight
    cell.soc_weight = keep * cell.soc_weight + weight
    cell.soc_moved = keep * cell.soc_moved + moved
    cell.soc_xx = keep * cell.soc_xx + weight * counted_apart * (cell.counted_soc - cell.mean_counted_soc)
    cell.soc_xy = keep * cell.soc_xy + weight * counted_apart * (voltage_soc - cell.mean_voltage_soc)


@equation
def resistance_multiple(cell: Regressions) -> tuple[float, float]:
    """m and its relative standard deviation. Both are NaN until there are enough steps."""
    if cell.steps < LEAST_STEPS or not cell.step_xy > 0.0:
        return np.nan, np.nan
    multiple = cell.step_xy / cell.step_xx
    scatter = max(cell.step_yy - multiple * cell.step_xy, 0.0) / (cell.steps - 1.0)
    std = np.sqrt(scatter / cell.step_xx) / multiple
    return multiple, max(std, LEAST_STEP_ERROR / np.sqrt(cell.steps))


@equation
def capacity_ratio(cell: Regressions) -> tuple[float, float]:
    """w and its standard deviation: that of SOC at either end of the span, over the span.

    An even span is √12 standard deviations long.
    """
    if not cell.soc_xy > 0.0:
        return np.nan, np.nan
    span = np.sqrt(12.0 * cell.soc_xx / cell.soc_weight)
    soc_std = np.sqrt(cell.soc_moved / cell.soc_weight)
    return cell.soc_xy / cell.soc_xx, np.sqrt(2.0) * soc_std / span
