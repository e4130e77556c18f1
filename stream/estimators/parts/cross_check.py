"""Publish an estimator's capacity and resistance only where the readings themselves bear them out.

Several papers' estimators state no uncertainty, and all of them trust their model. So two plain
regressions run beside each cell's filter, on the cell file's circuit with its overpotential eta:

    dOCV - dV         = m d(eta)       over each step of the current; m is the resistance's multiple
    OCV⁻¹(V + m eta)  = w q + const    q is the counted SOC; w is the cell file's capacity over the cell's

A figure that its regression denies is null, or a resistance's standard deviation is widened.
One without a standard deviation is also null until its regression is sure enough to tell, unless it was
carried over. The filters themselves are left alone.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from stream.blocks import Array, Estimates, Mask, Ticks
from stream.compiled import equation, kernel
from stream.estimators.parts.drive import Drive, counted_soc, drop_v, pairing_weight, rested_v
from stream.models.circuit import SHORT_STEP_S, Circuit, hysteresis_v, ocv_slope, soc_at, step_resistance
from stream.records import UNKNOWN, Record, Records, new_records

LEAST_STEP_C = 0.2  # a smaller step of the current, as a C-rate, may be the sensor's noise
LONGEST_RAMP_S = 1.0  # a step may be spread over this long, however often the cell is read
LEAST_STEPS = 4.0  # with fewer, their scatter says nothing
LEAST_STEP_ERROR = 0.3  # of one step's m; a few steps may scatter less by chance
STEP_MEMORY = 300.0  # steps; resistance changes with SOC and temperature in ways that a cell file misses
RESISTANCE_TOLERANCE = 0.2  # m mixes relaxation with the ohmic part, which a real cell scales differently
SURE_RESISTANCE = 0.08  # the largest relative standard deviation of m that supports a figure
TELLING = 3.0  # a regression this many times less sure can still contradict a figure
VAGUE = 0.5  # a figure with a larger relative standard deviation could be zero, and its SOH anything

LOWEST_SOC = 0.15  # nearer empty, the circuit does not hold
REST_ERROR_V = 0.005  # of the OCV curve; it drifts with SOC, so more readings do not average it out
LOAD_ERROR = 0.05  # likewise, as a share of the overpotential
SOC_MEMORY = 3.0  # the capacity's regression forgets over this much moved SOC
LOST_CURRENT_C = 0.05  # with the current less sure than this C-rate, the count of charge is broken
CAPACITY_TOLERANCE = 0.02  # a current sensor's gain error is in both, but the filters weigh SOC otherwise
SURE_CAPACITY = 0.025  # the largest relative standard deviation of w that supports a figure

RESISTANCE_COLUMNS = ("resistance_ohm", "resistance_10s_ohm", "soh_resistance")
CAPACITY_COLUMNS = ("capacity_ah", "capacity_std_ah", "soh_capacity")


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
    stretch_weight: float = 0.0  # of the readings since the count was last broken
    mean_counted_soc: float = 0.0  # over that stretch, like the next
    mean_voltage_soc: float = 0.0
    soc_weight: float = 0.0  # of all stretches' readings, each its moved SOC over its SOC's variance
    soc_moved: float = 0.0  # the same without the variances
    soc_xx: float = 0.0  # about each stretch's own means, like the next
    soc_xy: float = 0.0


class Carried(Record):
    """Which of one cell's figures came from stored state or the ledger, with no regressions beside them."""

    capacity: bool = False
    resistance: bool = False


class CrossCheck:
    def __init__(self, circuit: Circuit, dt_s: float, cells: int, replaces_capacity: bool) -> None:
        """`replaces_capacity` publishes a sure regression's capacity in place of one that it denies."""
        self._replaces_capacity = replaces_capacity
        self._circuit = circuit
        self._dt_s = dt_s
        self.records = new_records(Regressions, cells)
        self.carried = new_records(Carried, cells)

    def screen(self, estimates: Estimates, ticks: Ticks, drive: Drive, unlearned: Mask | bool) -> Estimates:
        """Advance over a block, and return its estimates with NaN for what is not borne out.

        `unlearned` is true where the estimator knows that its resistance is only the cell file's.
        """
        if estimates.soh_resistance is None and estimates.soh_capacity is None:
            return estimates
        withdrawn = np.zeros(len(ticks), bool) if ticks.current_withdrawn is None else ticks.current_withdrawn
        found = np.empty((4, *estimates.soc.shape))
        _regress(
            self._circuit, self._dt_s, drive, ticks.gap_s, withdrawn, estimates.soc, self.records,
            new_records(Regressions), found,
        )  # fmt: skip
        resistance, resistance_std, capacity, capacity_std = found
        screened: dict[str, Any] = {}
        with np.errstate(all="ignore"):
            if estimates.soh_resistance is not None:
                own_std = _relative(estimates.resistance_std_ohm, estimates.resistance_ohm)
                apart = np.abs(np.log(estimates.soh_resistance * resistance))
                carried = self.carried["resistance"]
                held = _holds(apart, resistance_std, own_std, carried, RESISTANCE_TOLERANCE, SURE_RESISTANCE)
                held &= carried | np.logical_not(unlearned)
                screened |= _screened_resistance(
                    estimates, held, 1.0 / (estimates.soh_resistance * resistance)
                )
            if estimates.soh_capacity is not None:
                own_std = _relative(estimates.capacity_std_ah, estimates.capacity_ah)
                apart = np.abs(capacity - 1.0 / estimates.soh_capacity)
                carried = self.carried["capacity"]
                held = _holds(apart, capacity_std, own_std, carried, CAPACITY_TOLERANCE, SURE_CAPACITY)
                screened |= _nulled(estimates, CAPACITY_COLUMNS, held)
                if self._replaces_capacity:
                    better = (capacity_std < SURE_CAPACITY) & (apart > CAPACITY_TOLERANCE + capacity_std)
                    for name, values in self._capacity_columns(capacity, capacity_std).items():
                        if name in screened:
                            screened[name] = np.where(better, values, screened[name])
        return replace(estimates, **screened)

    def _capacity_columns(self, ratio: Array, std: Array) -> dict[str, Array]:
        capacity_ah = self._circuit.capacity_ah / ratio
        std_ah = capacity_ah * np.hypot(std, CAPACITY_TOLERANCE)
        return {"capacity_ah": capacity_ah, "capacity_std_ah": std_ah, "soh_capacity": 1.0 / ratio}


def _relative(std: Array | None, value: Array | None) -> Array | None:
    return None if std is None or value is None else std / value


def _holds(
    apart: Array, std: Array, own_std: Array | None, carried: Mask, tolerance: float, sure: float
) -> Mask:
    """`apart` is the two figures' relative difference. `std` is NaN while the regression has none."""
    telling = std < TELLING * sure
    if own_std is None:
        agrees = apart < tolerance + std
        return np.where(carried, agrees | ~telling, agrees & (std < sure))
    contradicted = telling & (apart > tolerance + 2.0 * np.hypot(std, own_std))
    return (own_std < VAGUE) & ~contradicted


def _screened_resistance(estimates: Estimates, held: Mask, over_regressed: Array) -> dict[str, Array]:
    """A resistance with a standard deviation stays, with that widened to reach the regression's."""
    if estimates.resistance_std_ohm is None or estimates.resistance_ohm is None:
        return _nulled(estimates, RESISTANCE_COLUMNS, held)
    apart_ohm = np.where(held, 0.0, estimates.resistance_ohm * np.abs(1.0 - 1.0 / over_regressed))
    std_ohm = np.where(apart_ohm > estimates.resistance_std_ohm, apart_ohm, estimates.resistance_std_ohm)
    return {"resistance_std_ohm": std_ohm, **_nulled(estimates, ("soh_resistance",), held)}


def _nulled(estimates: Estimates, names: tuple[str, ...], held: Mask) -> dict[str, Array]:
    columns = {name: getattr(estimates, name) for name in names}
    return {name: np.where(held, values, np.nan) for name, values in columns.items() if values is not None}


@kernel
def _regress(
    circuit: Circuit, dt_s: float, drive: Drive, gap_s: Array, withdrawn: Mask, soc: Array, cells: Records,
    empty: Records, found: Array,
) -> None:  # fmt: skip
    """Write m, w and their relative standard deviations into `found`, which is (4, T, N)."""
    for t in range(len(gap_s)):
        broken = gap_s[t] > 0.0 or drive.current_std_a[t] > LOST_CURRENT_C * circuit.capacity_ah
        for n in range(len(cells)):
            if withdrawn[t]:
                cells[n] = empty[0]
            cell: Regressions = cells[n]
            if broken or np.isnan(soc[t, n]):
                cell.start_v = np.nan
                cell.read_counted_soc = np.nan
                cell.stretch_weight = 0.0
            cell.counted_soc += counted_soc(circuit, drive, t, n, dt_s)
            cell.step_s += dt_s
            if not np.isnan(drive.voltage_v[t, n] + soc[t, n]):
                load_v = drop_v(circuit, drive, t, n, soc[t, n])
                ohm = step_resistance(circuit, soc[t, n], drive.temperature_c[t, n], SHORT_STEP_S)
                weight = pairing_weight(drive.paired_std_a[t, n] * ohm)
                _follow_step(circuit, drive, t, n, soc[t, n], load_v, weight, cell)
                _follow_charge(circuit, drive, t, n, soc[t, n], load_v, weight, cell)
            found[0, t, n], found[1, t, n] = _resistance_multiple(cell)
            found[2, t, n], found[3, t, n] = _capacity_ratio(cell)


@equation
def _follow_step(
    circuit: Circuit,
    drive: Drive,
    t: int,
    n: int,
    soc: float,
    load_v: float,
    weight: float,
    cell: Regressions,
) -> None:
    current_a = drive.paired_current_a[t, n]
    if not np.isnan(cell.start_v):
        if abs(current_a - cell.start_a) > LEAST_STEP_C * circuit.capacity_ah:
            # The OCV follows the count, so that the filter's own corrections of SOC are no step.
            counted = cell.start_soc + cell.counted_soc - cell.start_counted_soc
            sag_v = rested_v(circuit, drive, t, n, counted) - drive.voltage_v[t, n]
            _add_step(cell, load_v - cell.start_drop_v, sag_v + cell.start_v, min(weight, cell.start_weight))
        elif cell.step_s < LONGEST_RAMP_S:
            return
    cell.start_v = drive.voltage_v[t, n] - rested_v(circuit, drive, t, n, soc)
    cell.start_soc = soc
    cell.start_counted_soc = cell.counted_soc
    cell.start_drop_v = load_v
    cell.start_a = current_a
    cell.start_weight = weight
    cell.step_s = 0.0


@equation
def _follow_charge(
    circuit: Circuit,
    drive: Drive,
    t: int,
    n: int,
    soc: float,
    load_v: float,
    weight: float,
    cell: Regressions,
) -> None:
    """A reading weighs by the SOC moved since the previous one, so that a long rest counts once."""
    temperature_c = drive.temperature_c[t, n]
    moved = weight * abs(cell.counted_soc - cell.read_counted_soc)
    cell.read_counted_soc = cell.counted_soc
    multiple = _resistance_multiple(cell)[0]
    scaled_v = load_v * (1.0 if np.isnan(multiple) else multiple)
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
def _resistance_multiple(cell: Regressions) -> tuple[float, float]:
    if cell.steps < LEAST_STEPS or not cell.step_xy > 0.0:
        return np.nan, np.nan
    multiple = cell.step_xy / cell.step_xx
    scatter = max(cell.step_yy - multiple * cell.step_xy, 0.0) / (cell.steps - 1.0)
    std = np.sqrt(scatter / cell.step_xx) / multiple
    return multiple, max(std, LEAST_STEP_ERROR / np.sqrt(cell.steps))


@equation
def _capacity_ratio(cell: Regressions) -> tuple[float, float]:
    """Its error is that of SOC at either end of the span, over the span. An even span is √12 deviations."""
    if not cell.soc_xy > 0.0:
        return np.nan, np.nan
    span = np.sqrt(12.0 * cell.soc_xx / cell.soc_weight)
    soc_std = np.sqrt(cell.soc_moved / cell.soc_weight)
    return cell.soc_xy / cell.soc_xx, np.sqrt(2.0) * soc_std / span
