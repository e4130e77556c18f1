"""The loop over ticks: predict, update, publish."""

import numpy as np

from stream.blocks import Array
from stream.compiled import equation, lean_kernel
from stream.estimators.adaptive.advice import advice_is_due
from stream.estimators.adaptive.cell_filter import predict_cells, widen_at_knee
from stream.estimators.adaptive.checkpoint import Checkpoint, keep_checkpoint, withdraw_faulty_cells
from stream.estimators.adaptive.divergence import advance_timers
from stream.estimators.adaptive.linearisation import is_valid, linearise, plateau_soc_std, update_shares
from stream.estimators.adaptive.lull import check_parked
from stream.estimators.adaptive.memory import AFTER_LOAD_S, Inputs, Memory, Mode, PackStatus, Workspace
from stream.estimators.adaptive.mismatch import (
    KNEE_SOC,
    bound_errors,
    curve_level,
    judge_file,
    loosen_priors,
    observe_load,
    observe_voltage,
    predict_shift,
    unproven_share,
    widen_capacity,
    widen_shift,
)
from stream.estimators.adaptive.noise import NoiseModel
from stream.estimators.adaptive.offset import (
    SENSOR_NOISE_C_RATE,
    correct_offset,
    measure_open,
    measure_parked,
)
from stream.estimators.adaptive.pack_filter import TINY, predict_pack, project_pack
from stream.estimators.adaptive.publish import CellColumn, Outputs, publish
from stream.estimators.adaptive.residuals import find_residuals
from stream.estimators.adaptive.states import CellState, PackState
from stream.estimators.adaptive.update import is_partial, update_cells, update_pack
from stream.estimators.learned import REFERENCE_SOC
from stream.models.circuit import (
    Circuit,
    advance_heat,
    bent_current,
    core_temperature,
    depletion,
    ocv_slope,
    relax,
    resistance,
    soc_change,
)
from stream.records import Records

MEAN_SQUARE_S = 30.0  # the time constant of the recent load, which sizes the model's errors
LOADED_SIGMAS = 2.0  # a current within this many standard deviations of zero may be the sensor's error
UNKNOWN_C_RATE = 0.5  # a current is unknown if its standard deviation exceeds both this and its size
PLATEAU_FALL = 0.4  # `plateau_soc_std` falls by at most this share of the SOC moved: two of it must pass
MIN_TEMPERATURE_CHANGE_K = 1.0  # a smaller change may be a thermistor's noise


@lean_kernel
def track(
    memory: Memory,
    checkpoint: Checkpoint,
    work: Workspace,
    circuit: Circuit,
    noise_records: Records,
    ticks: Inputs,
    start: int,
    outputs: Outputs,
) -> int:
    """Run from tick `start` until the caller must initialise, check or reset. Returns the next tick.

    Numba optimises a function's callees again along with it, so the large steps are all called from here.
    """
    x = memory.pack_x
    p = memory.pack_p
    status = memory.pack_status[0]
    mismatch = memory.mismatch[0]
    watch = memory.watch[0]
    unconfirmed = checkpoint.unconfirmed[0]
    noise = noise_records[0]
    several = len(memory.cell_x) > 1
    predicted_v = outputs.cells[CellColumn.PREDICTED_V.value]
    dt_s = work.dt_s

    for t in range(start, len(ticks.gap_s)):
        mode = status.mode
        awaited_voltage = mode != Mode.TRACKING and _any_voltage(ticks.voltage_v, t)
        if t > start and (ticks.gap_s[t] > 0.0 or ticks.current_withdrawn[t] or awaited_voltage):
            return t
        if ticks.current_confirmed[t]:
            unconfirmed.pending = False
        else:
            if not unconfirmed.pending:
                keep_checkpoint(memory, checkpoint)
            unconfirmed.observed_s += dt_s
        withdraw_faulty_cells(memory, ticks.flags, t)

        connected = not ticks.contactor_open[t]
        current_a, std_a, loaded = _read_current(
            memory, work, noise, circuit.capacity_ah, ticks.current_a[t], ticks.current_std_a[t], connected
        )
        mean_bleed_a, mean_c = _means(ticks.bleed_a, ticks.temperature_c, t)
        current_a += mean_bleed_a
        if mean_bleed_a > 0.0:
            _count_balancing(memory, circuit, ticks.bleed_a[t], mean_bleed_a, dt_s)
        change_k = _advance_circuit(memory, circuit, current_a, std_a, mean_c, dt_s)
        if mode != Mode.UNINITIALISED:
            nominal_soc = predict_pack(
                x, p, work.decay, circuit, noise, current_a, std_a, connected, loaded, change_k, dt_s
            )
            _count_evidence(x, p, status, circuit, noise, nominal_soc if loaded else 0.0, mean_c, dt_s)
            if mismatch.allowed_level > 0.0:
                predict_shift(mismatch, x, p, work.decay, abs(nominal_soc) if loaded else 0.0, dt_s)
            if several:
                predict_cells(memory.cell_x, memory.cell_p, noise, nominal_soc, loaded, dt_s)
                if loaded:
                    share = unproven_share(mismatch, noise)
                    widen_at_knee(memory.cell_x, memory.cell_p, x[PackState.SOC], share * abs(nominal_soc))

        depleted = status.depletion
        soc_std = np.sqrt(max(p[PackState.SOC, PackState.SOC], 0.0) + status.plateau_soc_std**2)
        core_rise_k = core_temperature(0.0, status.heat, circuit.core_k)
        for n in range(len(memory.cell_x)):
            predicted_v[t, n] = np.nan
            point = memory.linearisations[n]
            soc = x[PackState.SOC] + memory.cell_x[n, CellState.SOC]
            core_c = ticks.temperature_c[t, n] + core_rise_k
            if not is_valid(point, soc, depleted, core_c):
                linearise(
                    point, memory.branch_ohm[n], circuit, memory.shares, noise, soc, depleted, core_c, soc_std
                )

        if mode == Mode.TRACKING:
            weight, mean_v, white_v2, any_tracking = find_residuals(
                memory, work, noise, ticks, t, predicted_v
            )
            if weight > 0.0 and not status.outvoted:
                if std_a == 0.0 and (current_a > 0.0 or not loaded):
                    observe_voltage(mismatch, _mean_voltage(work, ticks.voltage_v, t), status.since_voltage_s)
                state_v2 = project_pack(p, work.h, work.ph)
                # The white noise is correlated within a second, so a second's readings count as one.
                common_v2 = state_v2 + white_v2 * max(1.0 / status.since_voltage_s, 1.0)
                partial = several and is_partial(memory, work, ticks.flags, t)
                if several:
                    prior_v2 = state_v2 + white_v2 if partial else common_v2
                    mean_v = update_cells(
                        memory, work, circuit, noise, mean_v, weight, prior_v2, any_tracking, partial
                    )
                # First readings only place their cells, unless each meets another load.
                if any_tracking or (partial and status.since_load_s < AFTER_LOAD_S):
                    update_pack(memory, work, noise, mean_v, common_v2 + 1.0 / weight)
            if status.assumed_parked:
                c_rate = current_a / circuit.capacity_ah if std_a == 0.0 else 0.0
                check_parked(status, noise, c_rate, ticks.voltage_v[t, status.start_cell], dt_s)
            if loaded and std_a == 0.0:
                moved_soc = abs(current_a) * dt_s / (3600.0 * circuit.capacity_ah)
                observe_load(mismatch, x, memory.linearisations[0], noise, work.joint_ohm, moved_soc)
            judge_file(mismatch, x, noise, work.full_v)
            if curve_level(mismatch, noise) > 0.0:
                loosen_priors(mismatch, x, p, work.ph, noise)
                widen_shift(mismatch, x, p, noise, work.full_v, work.borrowed_soc_std)
                widen_capacity(mismatch, x, p, noise)
                if x[PackState.SOC] > KNEE_SOC:
                    bound_errors(x, p, noise, dt_s)
            watch.review_s -= dt_s if watch.active else 0.0

        publish(memory, work, noise, circuit.capacity_ah, t, outputs)
        due = advance_timers(memory, dt_s)
        # An event cannot be taken back, so it waits for a confirmed current.
        if mode == Mode.TRACKING and ticks.current_confirmed[t]:
            due |= advice_is_due(memory, work.full_v) or (watch.active and watch.review_s <= 0.0)
        if due:
            status.recovery_due = True
            return t + 1
    return len(ticks.gap_s)


@equation
def _any_voltage(voltage_v: Array, t: int) -> bool:
    found = False
    for n in range(voltage_v.shape[1]):
        found |= not np.isnan(voltage_v[t, n])
    return found


@equation
def _mean_voltage(work: Workspace, voltage_v: Array, t: int) -> float:
    """Of the readings that tick t uses."""
    total_v = 0.0
    count = 0
    for n in range(voltage_v.shape[1]):
        if work.residuals[n].weight > 0.0:
            total_v += voltage_v[t, n]
            count += 1
    return total_v / count


@equation
def _means(bleed_a: Array, temperature_c: Array, t: int) -> tuple[float, float]:
    """The cells' mean balancing current and temperature in tick t."""
    cells = bleed_a.shape[1]
    total_a = 0.0
    total_c = 0.0
    for n in range(cells):
        total_a += bleed_a[t, n]
        total_c += temperature_c[t, n]
    return total_a / cells, total_c / cells


@equation
def _read_current(
    memory: Memory,
    work: Workspace,
    noise: NoiseModel,
    capacity_ah: float,
    reading_a: float,
    std_a: float,
    connected: bool,
) -> tuple[float, float, bool]:
    """Measure the sensor's offset where possible, and advance the pack's timers.

    Returns the current less the offset, its standard deviation, and whether it exceeds the sensor's error.
    """
    x = memory.pack_x
    p = memory.pack_p
    status = memory.pack_status[0]
    if std_a > 0.0:  # a silent or faulty sensor
        memory.plateau[0].plateau_s = 0.0
    else:
        if connected:
            offset_a, variance = measure_parked(memory.plateau[0], capacity_ah, reading_a, work.dt_s)
        else:
            offset_a, variance = measure_open(p, noise, capacity_ah, reading_a, work.dt_s)
        if variance < np.inf:
            correct_offset(x, p, work.ph, offset_a, variance)

    current_a = reading_a - x[PackState.OFFSET] if connected else 0.0
    std_a = std_a if connected else 0.0
    error_a2 = (
        LOADED_SIGMAS**2 * p[PackState.OFFSET, PackState.OFFSET]
        + std_a**2
        + (LOADED_SIGMAS * SENSOR_NOISE_C_RATE * capacity_ah) ** 2
    )
    loaded = min(current_a**2, reading_a**2) > error_a2
    unknown = std_a > max(UNKNOWN_C_RATE * capacity_ah, abs(current_a))
    status.since_load_s = 0.0 if loaded else status.since_load_s + work.dt_s
    status.driven |= loaded
    status.current_known_s = 0.0 if unknown else status.current_known_s + work.dt_s
    status.since_voltage_s += work.dt_s
    return current_a, std_a, loaded


@equation
def _count_balancing(memory: Memory, circuit: Circuit, bleed_a: Array, mean_a: float, dt_s: float) -> None:
    """Count each cell's balancing current less the mean, which the pack's filter counts."""
    soc_per_a = soc_change(1.0, dt_s, circuit.capacity_ah, circuit.efficiency)
    soc_per_a *= memory.pack_x[PackState.INVERSE_CAPACITY]
    for n in range(len(bleed_a)):
        memory.cell_x[n, CellState.SOC] += soc_per_a * (bleed_a[n] - mean_a)


@equation
def _count_evidence(
    x: Array,
    p: Array,
    status: PackStatus,
    circuit: Circuit,
    noise: NoiseModel,
    moved_soc: float,
    mean_c: float,
    dt_s: float,
) -> None:
    """Count the time and the swing of SOC since the start, which decide how much may be learned."""
    status.since_start_s += dt_s
    status.counted_soc += moved_soc
    status.soc_swing = max(status.soc_swing, abs(status.counted_soc))
    before = status.plateau_soc_std
    if before > 0.0:
        # As the SOC leaves a plateau of the OCV, that uncertainty passes to the filter, which can reduce it.
        here = plateau_soc_std(circuit, noise, x[PackState.SOC], mean_c)
        status.plateau_soc_std = min(max(here, before - PLATEAU_FALL * abs(moved_soc)), before)
        p[PackState.SOC, PackState.SOC] += before**2 - status.plateau_soc_std**2
        # Until then, the swing says nothing of capacity.
        status.counted_soc = 0.0
        status.soc_swing = 0.0


@equation
def _advance_circuit(
    memory: Memory, circuit: Circuit, current_a: float, std_a: float, mean_c: float, dt_s: float
) -> float:
    """Advance the heat and the branches, which all cells share.

    Returns the change of temperature in the tick in which it reaches MIN_TEMPERATURE_CHANGE_K, or else 0.
    """
    status = memory.pack_status[0]
    branch_a = memory.branch_a
    current_a += TINY
    status.heat = advance_heat(status.heat, current_a / circuit.capacity_ah, mean_c, dt_s)
    core_c = core_temperature(mean_c, status.heat, circuit.core_k)

    head = (status.history_head + 1) % len(memory.current_history_a)
    status.history_head = head
    memory.current_history_a[head] = current_a
    for k in range(len(branch_a)):
        branch_a[k] = relax(branch_a[k], current_a, circuit.tau_s[k], dt_s)
        memory.branch_history_a[head, k] = bent_current(circuit, k, core_c, branch_a[k])

    status.depletion = depletion(circuit, core_c, branch_a)
    square_a2 = current_a**2 + std_a**2
    status.mean_square_a2 += (square_a2 - status.mean_square_a2) * min(dt_s / MEAN_SQUARE_S, 1.0)
    status.ocv_slope_v = ocv_slope(circuit, memory.pack_x[PackState.SOC], core_c)

    change_k = abs(core_c - status.shares_c)
    if change_k < MIN_TEMPERATURE_CHANGE_K:
        return 0.0
    status.shares_c = core_c
    update_shares(memory.shares, circuit, core_c)
    status.half_charged_ohm = 0.0
    for element in range(1 + len(branch_a)):
        status.half_charged_ohm += resistance(circuit, element, REFERENCE_SOC, core_c)
    return change_k
