"""What a tick's residuals have in common updates the pack, and the rest updates each cell."""

import numpy as np

from stream.blocks import Flag, Integers
from stream.compiled import equation
from stream.estimators.adaptive.cell_filter import correct_cell
from stream.estimators.adaptive.centring import centre, has_soc, remove_common
from stream.estimators.adaptive.memory import MAX_FALSE_STARTS, Memory, Mode, PackStatus, Surprise, Workspace
from stream.estimators.adaptive.mismatch import curve_level
from stream.estimators.adaptive.noise import NoiseModel, clear_of_cut_off, model_holds
from stream.estimators.adaptive.pack_filter import correct_pack, error_mean_square
from stream.estimators.adaptive.states import CELL_STATES, CellState, PackState
from stream.estimators.learned import REFERENCE_SOC
from stream.models.circuit import Circuit, soc_at
from stream.records import Records

OUTLIER_SIGMAS = 3.0  # a larger residual moves the estimate no further
GROSS_OUTLIER_SIGMAS = 8.0  # a larger one counts toward divergence
MAX_OUTLIER_STEP_S = 3.0  # one reading counts for no longer, so that it cannot reset the pack alone
MAX_RECOVERY_V = 0.2  # near empty, only a voltage this far above the model's counts
MAX_MEAN_PASSES = 8  # bounds the work of the robust mean

# This soon after a start, two outliers of this size in a row show that it came from a false reading.
YOUNG_S = 5.0
FALSE_START_V = 0.2
STOPPED_S = 3.0  # a shorter pause is part of a drive
REST_DRIFT_S = 300.0  # the time constant of `rest_drift_soc`: about that of a cell's slow relaxation

WHOLE_PACK_SHARE = 0.75  # of the cells: their mean stands for the pack's
_SILENT = Flag.STALE.value | Flag.VOLTAGE_FAULT.value

# Once the pack's filter has converged, a reading that asks for a quicker correction is mistimed.
CONVERGED_S = 20.0
MAX_SOC_PER_S = 0.012
MIN_RATE_INTERVAL_S = 0.1  # faster ticks may each correct as much as one at 10 Hz
OFFSET_EVIDENCE_S = 600.0  # until then, a voltage that creeps is a cell relaxing and not an offset

LINEAR_SOC = 0.002  # a larger correction leaves the linearisation that it was worked out on
NONLINEAR_ERROR_SHARE = 0.5  # of such a correction: its error
CURVE_ERROR_SHARE = 0.05  # of a correction that followed the OCV's curve: its error

SCATTER_READINGS = 300.0  # over which `scatter_factor` is learned
SCATTER_SWEEPS = 2.0  # or over this many readings of each cell, so that one tick cannot set it
MAX_SCATTER_FACTOR = 1e3  # at this, the scatter is already a third of the overpotential


@equation
def update_pack(memory: Memory, work: Workspace, noise: NoiseModel, mean_v: float, variance: float) -> None:
    """Update the pack's filter from the common residual. `work.ph` holds P h."""
    x = memory.pack_x
    status = memory.pack_status[0]
    sigmas = abs(mean_v) / np.sqrt(variance)
    variance *= max(sigmas / OUTLIER_SIGMAS, 1.0)
    if status.since_start_s > CONVERGED_S:
        max_correction = MAX_SOC_PER_S * max(work.dt_s, MIN_RATE_INTERVAL_S)
        variance = max(variance, abs(work.ph[PackState.SOC] * mean_v) / max_correction)
    offset_share = min(status.since_start_s / OFFSET_EVIDENCE_S, 1.0) ** 2

    soc_before = x[PackState.SOC]
    capacity_share = _capacity_share(status, noise)
    level = curve_level(memory.mismatch[0], noise)
    holds = model_holds(noise, soc_before, level)
    soc_share = 1.0
    if soc_before < REFERENCE_SOC:
        holds *= clear_of_cut_off(noise, memory.linearisations[0].total_ohm, status.half_charged_ohm)
        # Where the model fails, the count is the better guide. On another cell's curve, it is no guide.
        failing = 1.0 - 1.0 / (1.0 + (error_mean_square(x) / noise.failing_sigmas**2) ** 2)
        soc_share -= failing * (1.0 - holds) * (1.0 - level)
    # What the offset took in place of capacity would pass to capacity once the offset is measured.
    shares = (soc_share, holds * capacity_share, holds * offset_share)
    correct_pack(x, memory.pack_p, work.ph, mean_v, variance, shares)
    watch = memory.watch[0]
    if watch.active and model_holds(noise, soc_before, 1.0) == 1.0:
        ph = work.ph
        _add_surprise(watch.capacity, ph[PackState.INVERSE_CAPACITY], mean_v, capacity_share / variance)
        _add_surprise(
            watch.resistance, ph[PackState.RESISTANCE] + ph[PackState.JOINT], mean_v, 1.0 / variance
        )
    status.rest_drift_soc *= max(1.0 - status.since_voltage_s / REST_DRIFT_S, 0.0)
    if status.driven and status.since_load_s > STOPPED_S:
        status.rest_drift_soc += x[PackState.SOC] - soc_before
    status.squared_corrections += (x[PackState.SOC] - soc_before) ** 2

    elapsed_s = min(status.since_voltage_s, MAX_OUTLIER_STEP_S)
    change_s = elapsed_s if sigmas > GROSS_OUTLIER_SIGMAS else -elapsed_s
    # Near empty, a voltage far below the model's is the model's fault, and so is the recovery from it.
    # A reset would only lose the count.
    if mean_v > MAX_RECOVERY_V or soc_before > 2.0 * noise.wrong_file_floor_soc:
        status.outlier_s = max(status.outlier_s + change_s, 0.0)
    status.since_voltage_s = 0.0
    doubted = status.since_start_s < YOUNG_S and sigmas > OUTLIER_SIGMAS and abs(mean_v) > FALSE_START_V
    status.outvoted = doubted and status.start_doubted and status.false_starts < MAX_FALSE_STARTS
    status.false_starts = status.false_starts if status.since_start_s < YOUNG_S else 0
    status.start_doubted = doubted


@equation
def update_cells(
    memory: Memory,
    work: Workspace,
    circuit: Circuit,
    noise: NoiseModel,
    mean_v: float,
    total_weight: float,
    common_v2: float,
    any_tracking: bool,
    partial: bool,
) -> float:
    """Update each cell from its residual less the other cells' common one. Returns the common residual.

    `common_v2` is the prior variance of the common residual.

    If the tick is `partial`, each cell is compared with the pack's filter instead. A sweeping BMS reads the
    same few cells together each time, so comparing them with each other would never find an error they share.
    """
    x = memory.cell_x
    p = memory.cell_p
    dz = CellState.SOC
    dq = CellState.INVERSE_CAPACITY
    dr = CellState.RESISTANCE
    level = curve_level(memory.mismatch[0], noise)
    capacity_share = _capacity_share(memory.pack_status[0], noise)
    watching = memory.watch[0].active
    mean_v = _robust_mean(work.residuals, mean_v, total_weight)
    # A residual of the whole pack that is far beyond its prior must not pass into the cells.
    prior_weight = 1.0 / (common_v2 if partial else max(common_v2, (mean_v / OUTLIER_SIGMAS) ** 2))
    scatter_gradient = 0.0
    any_initialised = False
    for i in range(CELL_STATES):
        work.common_x[i] = 0.0

    for n in range(len(x)):
        residual = work.residuals[n]
        weight = residual.weight
        if weight == 0.0:
            continue
        cell = memory.cell_status[n]

        # Estimate the common residual without this cell. An outlier is already out of the mean.
        others_weight = max(total_weight - weight, 0.0) if any_tracking and not partial else 0.0
        others_v2 = 1.0 / (others_weight + prior_weight)
        if others_weight > 0.0 and (residual.value_v - mean_v) ** 2 * weight < OUTLIER_SIGMAS**2:
            others_sum = mean_v * total_weight - residual.value_v * weight
        else:
            others_sum = mean_v * others_weight
        innovation_v = residual.value_v - others_sum * others_v2
        innovation_weight = weight / (1.0 + weight * others_v2)
        sigmas2 = innovation_v**2 * innovation_weight

        if cell.mode == Mode.TRACKING:
            excess = min(sigmas2, OUTLIER_SIGMAS**2) - 1.0
            scatter_gradient += excess * residual.scatter_v2 * innovation_weight
            cell.outlier_count = cell.outlier_count + 1 if sigmas2 > GROSS_OUTLIER_SIGMAS**2 else 0
            cell.outlier_v = abs(innovation_v) if cell.outlier_count == 1 else cell.outlier_v
            if sigmas2 > OUTLIER_SIGMAS**2:
                # Huber's weight, which falls off further for gross outliers.
                falloff = min(GROSS_OUTLIER_SIGMAS**2 / sigmas2, 1.0)
                innovation_weight *= OUTLIER_SIGMAS / np.sqrt(sigmas2) * falloff

        soc_before = x[n, dz]
        lowest_soc = memory.pack_x[PackState.SOC] + min(soc_before, 0.0)
        share = capacity_share * model_holds(noise, lowest_soc, level) if lowest_soc < 0.5 else capacity_share
        correct_cell(x, p, work.cell_ph, n, innovation_v, innovation_weight, share)
        correction = x[n, dz] - soc_before
        if partial:
            for i in range(CELL_STATES):
                taken = share if i == dq else 1.0
                work.common_x[i] += taken * work.cell_ph[n, i] * innovation_v * innovation_weight
        if watching and cell.mode == Mode.TRACKING and model_holds(noise, lowest_soc, 1.0) == 1.0:
            fingerprint = memory.fingerprints[n]
            _add_surprise(fingerprint.capacity, work.cell_ph[n, dq], innovation_v, innovation_weight)
            _add_surprise(fingerprint.resistance, work.cell_ph[n, dr], innovation_v, innovation_weight)
        if cell.mode != Mode.TRACKING:
            # A first correction may be large, so make the same change of voltage along the OCV's curve.
            point = memory.linearisations[n]
            soc = soc_at(circuit, point.ocv_v + correction * point.broad_slope_v, point.temperature_c)
            x[n, dz] = soc_before + (soc - point.soc if abs(correction) > LINEAR_SOC else correction)
            p[n, dz, dz] += (CURVE_ERROR_SHARE * correction) ** 2
            cell.mode = Mode.TRACKING
            any_initialised = True
        elif abs(correction) > LINEAR_SOC:
            p[n, dz, dz] += (NONLINEAR_ERROR_SHARE * correction) ** 2

    # One step of gradient ascent on the likelihood, in the factor's logarithm.
    status = memory.pack_status[0]
    readings = max(SCATTER_READINGS, SCATTER_SWEEPS * len(x))
    factor = status.scatter_factor * np.exp(status.scatter_factor * scatter_gradient / readings)
    status.scatter_factor = min(max(factor, 1.0), MAX_SCATTER_FACTOR)
    if any_initialised:
        centre(memory)
    elif partial:
        remove_common(memory, work.common_x)
    return mean_v


@equation
def is_partial(memory: Memory, work: Workspace, flags: Integers, t: int) -> bool:
    """Whether the tick has read only a part of the cells that are being read at all."""
    read = awaited = 0
    for n in range(len(memory.cell_x)):
        if work.residuals[n].weight > 0.0:
            read += 1
        elif has_soc(memory.cell_status[n]) and not flags[t, n] & _SILENT:
            awaited += 1
    return read < WHOLE_PACK_SHARE * (read + awaited)


@equation
def _capacity_share(status: PackStatus, noise: NoiseModel) -> float:
    """The share of its update that capacity takes. Over a small swing, it would fit the model's error."""
    return min(status.soc_swing / noise.capacity_evidence_soc, 1.0) ** 2


@equation
def _add_surprise(surprise: Surprise, ph: float, innovation: float, weight: float) -> None:
    surprise.corrections += ph * innovation * weight
    surprise.expected += ph * ph * weight


@equation
def _robust_mean(residuals: Records, mean_v: float, total_weight: float) -> float:
    """Reweight the mean against outliers until it moves by less than its own standard deviation."""
    for _ in range(MAX_MEAN_PASSES):
        weight_sum = 0.0
        residual_sum = 0.0
        for n in range(len(residuals)):
            weight = residuals[n].weight
            if weight > 0.0:
                excess = (residuals[n].value_v - mean_v) ** 2 * weight * OUTLIER_SIGMAS**-2
                weight = weight / excess if excess > 1.0 else weight
                weight_sum += weight
                residual_sum += weight * residuals[n].value_v
        previous_v = mean_v
        mean_v = residual_sum / weight_sum
        if (mean_v - previous_v) ** 2 * total_weight < 1.0:
            break
    return mean_v
