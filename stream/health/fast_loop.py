"""The work of every tick: the cell model, the totals, the load, the alarms on readings, and the limits."""

import numpy as np

from stream.blocks import Flag, Integers
from stream.compiled import equation, lean_kernel
from stream.health.alarms import check_cells, check_pack, withdraw_temperature_alarms, withdraw_voltage_alarms
from stream.health.bounds import Bounds
from stream.health.cell_model import apply_current, apply_readings, cell_voltage
from stream.health.checkpoint import save_checkpoint
from stream.health.extremes import PERIODS, forget_extremes, update_extremes
from stream.health.inputs import Inputs
from stream.health.laps.timer import follow_position, follow_signal, is_called, mark_tick
from stream.health.limits import (
    add_unsensed_heat,
    allowed_heat_w,
    clear_limit,
    keep_within,
    limits_of,
    name_binding_cell,
    update_limit,
)
from stream.health.load import (
    IDLE_C_RATE,
    STOP_S,
    count_distance,
    count_time,
    update_lagged_power,
    update_means,
    update_peaks,
)
from stream.health.memory import Memory, Run, restart_slow_loop
from stream.health.totals import (
    begin_stretch,
    check_rules,
    check_temperature,
    combine_charge,
    combine_voltages,
    count_energy,
    count_lost_current,
)
from stream.models.circuit import Circuit
from stream.records import UNKNOWN

BAD_CURRENT = Flag.CURRENT_FAULT.value | Flag.CURRENT_UNKNOWN.value
FULL_REST_S = 1e6  # far beyond any time constant; it replaces the infinite length of an unknown gap


@equation
def slow_loop_is_due(run: Run) -> bool:
    """It needs at least one cell with an estimate."""
    return run.totals.ticks >= run.interval.due_tick and run.row.weakest_cell > 0


@lean_kernel
def advance(
    circuit: Circuit,
    bounds: Bounds,
    memory: Memory,
    inputs: Inputs,
    first: int,
    end: int,
    resumed: bool,
    rows: Integers,
    flags: Integers,
) -> int:
    """Fill `rows` (columns, T) and `flags` (T, N) from tick `first` up to `end`, and return `end`.

    If the slow loop is due, an alarm begins or ends, or a lap ends, it returns that tick without its limits.
    The caller does the Python work, and calls again with that tick as `first` and `resumed` true.
    """
    run: Run = memory.run[0]
    for t in range(first, end):
        if t > first or not resumed:
            _follow_confirmation(memory, inputs.current_confirmed[t])
            alarm_changed = _follow_voltage_faults(memory, inputs, t)
            sag_v = _update_cell_model(circuit, bounds, memory, inputs, t)
            _update_totals(circuit, bounds, memory, inputs, t)
            _update_load(circuit, bounds, memory, inputs, t, sag_v)
            alarm_changed |= _update_alarms(bounds, memory, inputs, t)
            lap_called = bounds.has_laps > 0.0 and _follow_laps(bounds, memory, inputs, t)
            run.totals.ticks += 1
            if np.isnan(memory.mean_cell[0].soc):  # the cell model needs the estimates at once
                restart_slow_loop(run.interval, run.totals.ticks)
            if alarm_changed or lap_called or slow_loop_is_due(run):
                return t
        _update_limits(circuit, bounds, memory)
        for column in range(len(memory.raw_row)):
            rows[column, t] = memory.raw_row[column]
        for i in range(len(memory.cell_flags)):
            flags[t, i] = memory.cell_flags[i]
    return end


@equation
def _follow_confirmation(memory: Memory, confirmed: bool) -> None:
    run: Run = memory.run[0]
    counted = memory.checkpoint.counted[0]
    if not counted.unconfirmed:
        begin_stretch(run.totals)
        if not confirmed:
            save_checkpoint(
                memory.checkpoint, run.row, run.totals, run.load, memory.power_moments, memory.peaks_w
            )
    counted.unconfirmed = not confirmed


@equation
def _follow_voltage_faults(memory: Memory, inputs: Inputs, t: int) -> bool:
    """Withdraw what a cell has set when its fault is found. Return whether one was."""
    run: Run = memory.run[0]
    found = False
    for i in range(len(memory.cell_alarms)):
        alarms = memory.cell_alarms[i]
        faulty = inputs.flags[t, i] & Flag.VOLTAGE_FAULT.value != 0
        if faulty and not alarms.faulty:
            found = True
            withdraw_voltage_alarms(alarms, memory.cell_flags, i)
            for period in range(PERIODS):
                forget_extremes(memory.extremes[period, i])
            if np.isfinite(memory.cells[i].soc):
                restart_slow_loop(run.interval, run.totals.ticks)
        alarms.faulty = faulty
    return found


@equation
def _update_cell_model(circuit: Circuit, bounds: Bounds, memory: Memory, inputs: Inputs, t: int) -> float:
    """Return how far the current pulls the mean cell below its rested voltage."""
    shared = memory.run[0].shared
    mean = memory.mean_cell[0]
    current_a = inputs.current_a[t]
    if inputs.gap_s[t] > 0.0:
        apply_current(circuit, shared, memory.branch_a, 0.0, mean.core_c, min(inputs.gap_s[t], FULL_REST_S))
        mean.soc = UNKNOWN  # the pack may have been charged or driven in the gap
    apply_current(circuit, shared, memory.branch_a, current_a, mean.core_c, bounds.dt_s)
    rested_v, sag_v = cell_voltage(
        circuit, mean, shared.drawn_ah, shared.hysteresis, current_a, memory.branch_a
    )
    shared.model_v = rested_v - sag_v
    apply_readings(
        memory.cells,
        mean,
        shared,
        inputs.voltage_v[t],
        inputs.paired_current_a[t],
        inputs.paired_std_a[t],
        bounds.dt_s,
    )
    return sag_v


@equation
def _update_totals(circuit: Circuit, bounds: Bounds, memory: Memory, inputs: Inputs, t: int) -> None:
    row = memory.run[0].row
    totals = memory.run[0].totals
    current_a = inputs.current_a[t]
    combine_charge(inputs.soc[t], inputs.capacity_ah[t], circuit.capacity_ah, memory.left_ah, row)
    voltage_v, all_corrected_v = combine_voltages(
        bounds, memory.cells, inputs.latest_voltage_v[t], inputs.voltage_v[t], current_a, row
    )
    update_extremes(bounds, inputs.latest_voltage_v[t], memory.extremes, memory.periods, totals)
    if np.isfinite(inputs.pack_voltage_v[t]):
        voltage_v = inputs.pack_voltage_v[t]
        row.voltage_v = voltage_v
    row.current_a = current_a if inputs.current_known[t] else UNKNOWN
    row.power_kw = row.current_a * voltage_v / 1000.0
    row.temperature_max_c = inputs.temperature_max_c[t]
    row.soc_median = inputs.soc_median[t]
    row.bms_soc = inputs.bms_soc[t]
    row.voltage_delay_s = inputs.delay_s[t]
    covered_s = inputs.covered_s[t]
    count_energy(current_a, voltage_v, covered_s, totals, row)
    may_be_loaded = inputs.current_std_a[t] > IDLE_C_RATE * circuit.capacity_ah and np.isfinite(voltage_v)
    if may_be_loaded and not inputs.current_known[t]:
        count_lost_current(totals, inputs.current_std_a[t], covered_s)
    valid_a = UNKNOWN if inputs.flags[t, 0] & BAD_CURRENT else row.current_a
    if np.isnan(valid_a) and abs(current_a) > IDLE_C_RATE * circuit.capacity_ah:
        totals.unchecked_load_s += covered_s
    # If the two voltages differ, one of them is late. Take the lower, so that a delay breaks no rule.
    check_rules(bounds, memory.rule_window, valid_a, np.fmin(voltage_v, all_corrected_v), covered_s, totals)


@equation
def _update_load(
    circuit: Circuit, bounds: Bounds, memory: Memory, inputs: Inputs, t: int, sag_v: float
) -> None:
    run: Run = memory.run[0]
    mean = memory.mean_cell[0]
    current_a = inputs.current_a[t]
    gap_s = inputs.gap_s[t]
    dt_s = bounds.dt_s
    step_m = count_distance(run.load, inputs.speed_m_s[t], inputs.distance_m[t], gap_s, dt_s)
    run.row.distance_km = run.load.travelled_m / 1000.0
    driving = count_time(run.load, current_a / circuit.capacity_ah, inputs.speed_m_s[t], gap_s, dt_s)
    if gap_s > 0.0:
        update_lagged_power(circuit, memory.lagged_w, 0.0, gap_s)
    if gap_s > 0.0 or run.load.pause_s > STOP_S:
        run.interval.car_stopped = True
    if not np.isfinite(mean.soc):
        return
    update_lagged_power(circuit, memory.lagged_w, current_a * (run.shared.model_v + mean.level_v), dt_s)
    heat_w = current_a * sag_v
    run.interval.heat_j += heat_w * dt_s
    add_unsensed_heat(run.heat_budget, heat_w, dt_s)
    if driving:
        limit_w = bounds.power_w / bounds.series
        update_means(run.load, memory.power_moments, memory.lagged_w, limit_w, heat_w, step_m, dt_s)
        update_peaks(run.load, memory.peaks_w, memory.lagged_w, sag_v, current_a, dt_s, circuit.capacity_ah)


@equation
def _follow_laps(bounds: Bounds, memory: Memory, inputs: Inputs, t: int) -> bool:
    """Return whether the lap counter has something to do."""
    run: Run = memory.run[0]
    timer = run.lap_timer
    mark_tick(timer, bounds, run.row, run.totals, run.load, inputs.time_s[t], inputs.gap_s[t])
    if np.isfinite(inputs.lap_signal[t]):
        follow_signal(timer, inputs.lap_signal[t], bounds.dt_s)
    if bounds.has_gps:
        follow_position(
            timer, memory.waypoints, bounds, inputs.latitude_deg[t], inputs.longitude_deg[t], run.row
        )
    return is_called(timer)


@equation
def _update_alarms(bounds: Bounds, memory: Memory, inputs: Inputs, t: int) -> bool:
    """Return whether an alarm has begun or ended."""
    run: Run = memory.run[0]
    hottest_c = run.row.temperature_max_c
    pack_changed = check_pack(bounds, hottest_c, run.totals, inputs.current_confirmed[t], run.pack_alarms)
    if check_temperature(bounds, hottest_c, inputs.temperature_peak_c[t], inputs.gap_s[t], run.totals):
        pack_changed |= withdraw_temperature_alarms(run.pack_alarms, memory.cell_flags, memory.cell_alarms)
    cell_changed = check_cells(
        bounds,
        inputs.latest_voltage_v[t],
        inputs.temperature_c[t],
        inputs.temperature_known[t],
        memory.cell_flags,
        memory.cell_alarms,
    )
    return pack_changed or cell_changed


@equation
def _update_limits(circuit: Circuit, bounds: Bounds, memory: Memory) -> None:
    """A limit starts from the cells' readings. The model alone may allow many times too much."""
    run: Run = memory.run[0]
    mean = memory.mean_cell[0]
    for which, limit in enumerate(limits_of(run.row)):
        if np.isnan(mean.soc) or run.row.weakest_cell == 0 or np.isnan(run.row.cell_voltage_min_v):
            clear_limit(limit)
            continue
        search = memory.searches[which]
        update_limit(
            circuit,
            bounds,
            memory.cells,
            mean,
            run.shared,
            memory.branch_a,
            search,
            memory.branch_shares[which],
            allowed_heat_w(bounds, run.heat_budget, run.row.temperature_max_c, search.hold_s),
            memory.scratch_a,
            limit,
        )
        name_binding_cell(limit, search.cell + 1, run.heat_budget.hottest_cell)
    keep_within(run.row.discharge_limit_10s, run.row.discharge_limit_2s)
    keep_within(run.row.charge_limit_10s, run.row.charge_limit_2s)
