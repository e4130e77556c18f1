"""Compare one tick's voltages with the model."""

import numpy as np

from stream.blocks import Array
from stream.compiled import equation
from stream.estimators.adaptive.cell_filter import project_cell, unshared_error
from stream.estimators.adaptive.checkpoint import keep_cell, needs_checkpoint
from stream.estimators.adaptive.memory import (
    AFTER_LOAD_S,
    MAX_FALSE_STARTS,
    CellStatus,
    Inputs,
    Memory,
    Mode,
    Workspace,
)
from stream.estimators.adaptive.noise import NoiseModel
from stream.estimators.adaptive.pack_filter import TINY
from stream.estimators.adaptive.states import CellState, PackState

SCATTER_FRACTION = 0.01  # of the overpotential: how the readings of like cells differ on a good BMS
TRANSIENT_S = 0.5  # for this long, a voltage still depends much on the earlier current
UNKNOWN_CURRENT_SHARE = 0.5  # of the load: the error of a voltage within TRANSIENT_S of an unknown current
WITHIN_TICK_SHARE = 0.5  # of the branches' response within a tick: its error, as its timing is unknown
MAX_SLOPE_RATIO = 4.0  # the pack's OCV slope over a cell's: bounds the variance added to a cell on a plateau

# For a cell that is not tracking.
UNKNOWN_RESISTANCE_SHARE = 0.5  # of the fast part: its resistance may be far from the pack's
SHIFT_SIGMAS = 2.0  # only the residual beyond this many standard deviations counts as a shift of SOC
SHIFT_STD_FACTOR = 3.0  # its prior is this much wider than that shift, so that the voltage decides
MIN_SHIFT_SOC = 0.002  # a smaller shift over a gap is left to the ordinary update
MAX_SHIFT_STD = 0.3  # about that of a SOC that could be anywhere
ODD_SOC = 0.15  # a first reading this far from the pack is not used until a second agrees
AGREEING_SHARE = 0.3  # of its residual: how closely the second must agree
OUTVOTING_RATIO = 2  # with this many such cells for each that agrees, the pack's own start was the odd one


@equation
def find_residuals(
    memory: Memory, work: Workspace, noise: NoiseModel, ticks: Inputs, t: int, predicted_v: Array
) -> tuple[float, float, float, bool]:
    """Fill `work.residuals`, `work.cell_ph` and `predicted_v`, and `work.h` with the mean sensitivities.

    Returns the readings' total weight, their mean residual, the variance of the white noise that they
    share, and whether any of them is from a cell that is tracking.
    """
    x = memory.pack_x
    cell_x = memory.cell_x
    branch_ohm = memory.branch_ohm
    status = memory.pack_status[0]
    h = work.h
    branches = len(memory.shares)
    several = len(cell_x) > 1
    current_std_a = ticks.current_std_a[t]
    rms_a = np.sqrt(status.mean_square_a2)
    sustained_a = _sustained_current(memory)
    # Resistances are not learned at rest, where they would only fit the current sensor's offset.
    loaded = 1.0 if status.since_load_s < AFTER_LOAD_S else 0.0

    for i in range(len(h)):
        h[i] = 0.0
    total_weight = 0.0
    residual_sum = 0.0  # these three sums are weighted
    timing_error_sum = 0.0
    load_error_sum = 0.0
    any_tracking = False
    any_odd = False
    age_s = np.nan  # of the last look into the history, which readings of one age share
    past_a = lowest_a = highest_a = 0.0

    for n in range(len(cell_x)):
        residual = work.residuals[n]
        residual.weight = 0.0
        if np.isnan(ticks.voltage_v[t, n]):
            continue
        cell = memory.cell_status[n]
        point = memory.linearisations[n]
        if ticks.voltage_age_s[t, n] != age_s:
            age_s = ticks.voltage_age_s[t, n]
            past_a, lowest_a, highest_a = _look_back(memory, work, age_s)

        # The cell file's overpotential, in parts. `lagging_v` is the middle and slow parts together.
        current_a = ticks.paired_current_a[t, n] + ticks.bleed_a[t, n] - x[PackState.OFFSET]
        fast_v = point.series_ohm * current_a
        lagging_v = slow_v = within_tick_v = 0.0
        for k in range(branches):
            share = memory.shares[k]
            # On long ticks, a quick branch follows the paired current more than the tick's mean.
            extra_v = branch_ohm[n, k] * (current_a - past_a) * work.within_tick[k]
            drop_v = branch_ohm[n, k] * work.past_branch_a[k] + extra_v
            within_tick_v += extra_v
            fast_v += drop_v * share.fast
            lagging_v += drop_v * (1.0 - share.fast)
            slow_v += drop_v * share.slow
        recent_v = rms_a * (point.total_ohm - point.short_ohm)

        # The voltage's sensitivity to SOC, and to each error state.
        discharge_v = max(fast_v + lagging_v - slow_v, 0.0)
        slope_v = point.broad_slope_v + noise.resistance_slope_share * point.resistance_slope * discharge_v
        fraction = point.load_error_fraction
        by_ocv = point.ocv_error_v
        by_fast = -noise.fast_error_ratio * fraction * fast_v
        by_asymmetry = noise.asymmetry_error_ratio * fraction * abs(fast_v)
        by_middle = -noise.middle_error_ratio * fraction * (lagging_v - slow_v)
        by_slow = -noise.slow_error_ratio * fraction * slow_v
        by_slow -= noise.sustained_error_ratio * fraction * point.total_ohm * sustained_a
        by_drift = noise.drift_error_ratio * fraction * recent_v
        by_drift += noise.sustained_drift_ratio * fraction * point.total_ohm * abs(sustained_a)
        by_current = point.total_ohm * current_std_a
        unshared_v = unshared_error(cell_x[n, CellState.SOC]) * (by_ocv + fraction * (abs(fast_v) + recent_v))
        by_cell_error = noise.cell_error_v + unshared_v

        factor = 1.0 + x[PackState.RESISTANCE]
        model_v = (
            point.ocv_v
            + point.slope_v * (x[PackState.SOC] + cell_x[n, CellState.SOC] - point.soc)
            + point.hysteresis_v * x[PackState.HYSTERESIS]
            - fast_v * (factor + cell_x[n, CellState.RESISTANCE])
            - lagging_v * (factor + x[PackState.POLARISATION] + cell_x[n, CellState.POLARISATION])
            - work.joint_ohm * current_a * x[PackState.JOINT]
            + by_ocv * x[PackState.OCV_ERROR]
            + by_fast * x[PackState.FAST_ERROR]
            + by_asymmetry * x[PackState.ASYMMETRY_ERROR]
            + by_middle * x[PackState.MIDDLE_ERROR]
            + by_slow * x[PackState.SLOW_ERROR]
            + by_drift * x[PackState.DRIFT_ERROR]
            + by_current * x[PackState.CURRENT_ERROR]
            + by_cell_error * cell_x[n, CellState.VOLTAGE_ERROR]
        )
        predicted_v[t, n] = model_v
        residual_v = ticks.voltage_v[t, n] - model_v

        # The variance that is this reading's own.
        timing_v = point.short_ohm * ticks.paired_std_a[t, n] + WITHIN_TICK_SHARE * abs(within_tick_v)
        timing_v += point.knee_error_v
        if status.current_known_s < age_s + TRANSIENT_S:
            timing_v += point.short_ohm * (abs(current_a) + rms_a) * UNKNOWN_CURRENT_SHARE
        variance = noise.voltage_noise_v**2 + timing_v**2
        if several:
            residual.scatter_v2 = SCATTER_FRACTION**2 * (fast_v**2 + (rms_a * point.short_ohm) ** 2)
            variance += status.scatter_factor * residual.scatter_v2 + unshared_v**2
            # A correction of the pack's SOC is the wrong size for a cell on another slope of the OCV.
            mismatch = min(status.ocv_slope_v / slope_v, MAX_SLOPE_RATIO) - 1.0
            corrections = status.squared_corrections - cell.squared_corrections
            memory.cell_p[n, CellState.SOC, CellState.SOC] += mismatch**2 * corrections
            cell.squared_corrections = status.squared_corrections
            cell.checkpoint_readings += 1
            if needs_checkpoint(cell):
                keep_cell(memory, n)
            if cell.mode != Mode.TRACKING:
                expected_v2 = variance + by_cell_error**2 + (UNKNOWN_RESISTANCE_SHARE * fast_v) ** 2
                # Only the residual beyond its expected size counts as a shift of SOC.
                shift_soc = np.sqrt(max(residual_v**2 - SHIFT_SIGMAS**2 * expected_v2, 0.0)) / slope_v
                if _awaits_second_reading(cell, residual_v, shift_soc, expected_v2):
                    any_odd = True
                    continue
                _widen_soc(cell, memory.cell_p, n, noise.cell_soc_std, shift_soc)
                # The pack's own resistance may still be unknown, so a load leaves this SOC uncertain.
                if cell.mode != Mode.TRACKING:
                    variance += (UNKNOWN_RESISTANCE_SHARE * (abs(fast_v) + rms_a * point.short_ohm)) ** 2
            variance += project_cell(
                memory.cell_p, work.cell_ph, n, slope_v, loaded * fast_v, loaded * lagging_v, by_cell_error
            )
        else:  # after a fault of its sense line, a single cell has no difference from its pack to find
            cell.mode = Mode.TRACKING
        any_tracking |= cell.mode == Mode.TRACKING
        weight = 1.0 / variance
        residual.value_v = residual_v
        residual.weight = weight

        # Just after a current step, the quick branches' error is large and common to all cells.
        # It is capped at the resistance at 25 °C, or a cold cell's readings would count for too little.
        step_a = max(current_a - lowest_a, highest_a - current_a, 0.0)
        step_error_v = noise.step_error_ratio * min(point.short_ohm, work.joint_ohm) * step_a
        total_weight += weight
        residual_sum += weight * residual_v
        timing_error_sum += weight * (timing_v + step_error_v)
        load_error_sum += weight * fraction * (abs(fast_v) + recent_v)
        h[PackState.SOC] += weight * slope_v
        h[PackState.JOINT] -= weight * loaded * work.joint_ohm * current_a
        h[PackState.RESISTANCE] -= weight * loaded * (fast_v + lagging_v)
        h[PackState.POLARISATION] -= weight * loaded * lagging_v
        h[PackState.HYSTERESIS] += weight * point.hysteresis_v
        h[PackState.CURRENT_ERROR] += weight * by_current
        h[PackState.OCV_ERROR] += weight * by_ocv
        h[PackState.FAST_ERROR] += weight * loaded * by_fast
        h[PackState.ASYMMETRY_ERROR] += weight * by_asymmetry
        h[PackState.MIDDLE_ERROR] += weight * by_middle
        h[PackState.SLOW_ERROR] += weight * by_slow
        h[PackState.DRIFT_ERROR] += weight * by_drift
        for k in range(branches):
            h[PackState.BRANCH_ERROR + k] -= weight * branch_ohm[n, k]

    if any_odd and status.false_starts < MAX_FALSE_STARTS:
        status.outvoted = _is_outvoted(memory, work)
    if total_weight == 0.0:
        return 0.0, 0.0, 0.0, False
    for i in range(len(h)):
        h[i] /= total_weight
    common_v2 = (
        noise.white_error_v**2
        + (noise.white_error_ratio * load_error_sum / total_weight) ** 2
        + (timing_error_sum / total_weight) ** 2
    )
    return total_weight, residual_sum / total_weight, common_v2, any_tracking


@equation
def _sustained_current(memory: Memory) -> float:
    """The mean current of the last minutes, as the slow branches have it."""
    total_a = 0.0
    shares = TINY
    for k in range(len(memory.shares)):
        total_a += memory.shares[k].slow * memory.branch_a[k]
        shares += memory.shares[k].slow
    return total_a / shares


@equation
def _look_back(memory: Memory, work: Workspace, age_s: float) -> tuple[float, float, float]:
    """Fill `work.past_branch_a` as it was `age_s` ago.

    Returns the current at that moment, and the lowest and the highest of the TRANSIENT_S before it.
    """
    current_a = memory.current_history_a
    branch_a = memory.branch_history_a
    depth = len(current_a)
    back = min(max(age_s / work.dt_s, 0.0), depth - 2.0)
    along = back - int(back)
    # A negative row counts from the end, which closes the ring.
    newer = memory.pack_status[0].history_head - int(back)
    older = newer - 1
    for k in range(len(work.past_branch_a)):
        work.past_branch_a[k] = branch_a[newer, k] + along * (branch_a[older, k] - branch_a[newer, k])
        work.past_branch_a[k] += memory.pack_x[PackState.BRANCH_ERROR + k]
    past_a = current_a[newer] + along * (current_a[older] - current_a[newer])

    lowest_a = np.inf
    highest_a = -np.inf
    for ticks_back in range(1, 1 + int(TRANSIENT_S / work.dt_s)):
        earlier_a = current_a[(newer - ticks_back) % depth]
        lowest_a = min(lowest_a, earlier_a)
        highest_a = max(highest_a, earlier_a)
    return past_a, lowest_a, highest_a


@equation
def _awaits_second_reading(cell: CellStatus, residual_v: float, shift_soc: float, expected_v2: float) -> bool:
    """Whether a first reading is far from the pack, and the one before it does not agree."""
    tolerance_v = AGREEING_SHARE * abs(residual_v) + SHIFT_SIGMAS * np.sqrt(expected_v2)
    waits = shift_soc > ODD_SOC and not abs(residual_v - cell.odd_residual_v) < tolerance_v
    cell.odd_residual_v = residual_v if waits else np.nan
    return waits


@equation
def _is_outvoted(memory: Memory, work: Workspace) -> bool:
    """Whether far more cells lie to one side of the pack than agree with it."""
    above = below = agreeing = 0
    for n in range(len(memory.cell_status)):
        cell = memory.cell_status[n]
        above += cell.odd_residual_v > 0.0
        below += cell.odd_residual_v < 0.0
        agreeing += cell.mode == Mode.TRACKING or work.residuals[n].weight > 0.0
    return max(above, below) > OUTVOTING_RATIO * agreeing


@equation
def _widen_soc(cell: CellStatus, cell_p: Array, n: int, cell_soc_std: float, shift_soc: float) -> None:
    """Widen the SOC of a cell that is not tracking, so that the update can move it to its voltage.

    After a gap, a cell whose voltage is still near its estimate goes straight back to tracking.
    """
    if cell.mode == Mode.AFTER_GAP and shift_soc < cell_soc_std:
        cell.mode = Mode.TRACKING
    if cell.mode != Mode.TRACKING or shift_soc > MIN_SHIFT_SOC:
        cell_p[n, CellState.SOC, CellState.SOC] += min(SHIFT_STD_FACTOR * shift_soc, MAX_SHIFT_STD) ** 2
