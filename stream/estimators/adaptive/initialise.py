"""Initialise the SOC from a voltage, and reset filters that have diverged.

These only set priors. The kernel's ordinary update then uses the same reading.
"""

from typing import NamedTuple

import numpy as np

from stream.blocks import Array, Mask
from stream.estimators.adaptive.cell_filter import cell_prior
from stream.estimators.adaptive.checkpoint import keep_cell
from stream.estimators.adaptive.filters import Filters
from stream.estimators.adaptive.linearisation import SLOW_S, linearise_grid, plateau_soc_std
from stream.estimators.adaptive.lull import FULL_SOC
from stream.estimators.adaptive.memory import Mode, PackStatus
from stream.estimators.adaptive.mismatch import KNEE_SOC, Mismatch, curve_level, note_start
from stream.estimators.adaptive.pack_filter import MIDDLE_SOC, pack_prior
from stream.estimators.adaptive.reading import (
    SOC_GRID,
    UNIFORM_SOC_STD,
    Reading,
    expected_voltage,
    set_branches,
)
from stream.estimators.adaptive.states import (
    CELL_HEALTH,
    CELL_STATES,
    PACK_HEALTH,
    PERSISTENT,
    CellState,
    PackState,
)
from stream.models.circuit import CORE_TAU_S, heating, step_resistance
from stream.records import new_records, view

# The update uses the reading again, so the prior of SOC is kept far wider than the reading implies.
PRIOR_STD_FACTOR = 4.0
MIN_PRIOR_SOC_STD = 0.01
FIRST_CELL_SOC_STD = 0.003  # of the first cell's difference from the pack, at rest: one reading's noise

PLATEAU_SEARCH_SIGMAS = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])  # where to look for a plateau, around the SOC
MIN_PLATEAU_SOC_STD = 0.02  # only a flat OCV gives more than this

BORROWED_LEVEL = 0.5  # above this `Mismatch.level`, the file's knee is probably not the cells'
MAX_KNEE_OUTLIER_V = 0.15  # a cell creeps off a wrong curve, so a larger first outlier is a fault

# A false reading is most often beyond the OCV's range, where it would mean empty or full.
EXTREME_SOC = 0.01  # from either end
AGREEING_V = 0.1
MAX_EXTREME_WAITS = 2

# The load before the start.
EARLIER_CURRENT_SHARE = 0.5  # of the first current: how far the earlier one may differ from it
EARLIER_LOAD_S = 300.0  # for how long a car that is driving has probably done so
RECENT_STOP_S = 30.0  # a car at rest may have stopped this recently, so quicker branches are less certain
MIN_HYSTERESIS_STD = 0.05  # even that of a full cell is not known exactly
HYSTERESIS_STD_SHARE = 0.7  # of half its possible range: the hysteresis is likelier near either end


class _LoadPrior(NamedTuple):
    """What the unobserved load before a start may have left, for each SOC of the grid."""

    branch_a: Array  # (grid, B)
    branch_std_a: Array  # (grid, B)
    hysteresis: Array  # (grid,)
    hysteresis_std: Array  # (grid,)


def awaits_second_reading(filters: Filters, reading: Reading) -> bool:
    """Whether a reading means empty or full, and neither most cells nor the one before it agree."""
    status = filters.status
    soc = _likelihood(filters, reading, _load_prior(filters, reading)) @ SOC_GRID
    agreed = reading.of_most_cells or abs(reading.voltage_v - status.extreme_v) < AGREEING_V
    # A voltage that keeps changing is a load's, so the third reading is used in any case.
    waits = min(soc, 1.0 - soc) < EXTREME_SOC and not agreed and status.extreme_count < MAX_EXTREME_WAITS
    status.extreme_v = reading.voltage_v if waits else np.nan
    status.extreme_count = status.extreme_count + 1 if waits else 0
    return bool(waits)


def initialise_soc(filters: Filters, reading: Reading) -> None:
    """Find the SOC by the likelihood of every value of it, since an OCV may be too flat to linearise."""
    memory = filters.memory
    circuit = filters.circuit
    status = filters.status
    filters.set_prior(slice(PackState.CURRENT_ERROR, None), 0.0, 1.0)
    filters.set_prior(PackState.CURVE_SHIFT, 0.0, 0.0)
    load = _load_prior(filters, reading)
    weight = _likelihood(filters, reading, load)
    soc = float(weight @ SOC_GRID)
    soc_std = float(np.sqrt(weight @ (SOC_GRID - soc) ** 2))

    prior_std = min(MIN_PRIOR_SOC_STD + PRIOR_STD_FACTOR * soc_std, UNIFORM_SOC_STD)
    filters.set_prior(PackState.SOC, soc - memory.cell_x[reading.cell, CellState.SOC], prior_std)
    filters.set_prior(PackState.HYSTERESIS, weight @ load.hysteresis, weight @ load.hysteresis_std)
    filters.set_prior(slice(PackState.BRANCH_ERROR, None), 0.0, weight @ load.branch_std_a)
    set_branches(filters, reading, weight @ load.branch_a)
    driving_a = filters.noise.start_mean_c_rate * circuit.capacity_ah if reading.loaded else 0.0
    driving_v = driving_a * step_resistance(circuit, soc, reading.temperature_c, EARLIER_LOAD_S)
    note_start(view(Mismatch, memory.mismatch), driving_v)
    # This cell defines the pack's SOC until others are read. Under load, it keeps its prior all the same:
    # the others will meet other loads, and correct the pack's SOC away from it.
    keep_cell(memory, reading.cell)
    if not reading.loaded:
        own = memory.cell_p[reading.cell]
        variance = min(own[CellState.SOC, CellState.SOC], FIRST_CELL_SOC_STD**2)
        own[CellState.SOC, :] = 0.0
        own[:, CellState.SOC] = 0.0
        own[CellState.SOC, CellState.SOC] = variance

    # The branch whose time constant is nearest to the core's stands for the load that has heated it.
    heating_a = float(memory.branch_a[np.abs(circuit.tau_s - CORE_TAU_S).argmin()])
    status.heat = heating(heating_a / circuit.capacity_ah, reading.temperature_c)
    status.mean_square_a2 = reading.current_a**2
    status.counted_soc = 0.0
    status.soc_swing = 0.0
    status.since_start_s = 0.0
    status.driven = False
    status.rest_drift_soc = 0.0
    status.start_doubted = False
    # A start after a gap has already waited for its voltage, so a load may follow at once.
    status.assumed_parked = status.mode == Mode.UNINITIALISED and not reading.loaded and soc < FULL_SOC
    status.start_cell = reading.cell
    status.start_v = reading.voltage_v
    status.start_rise_v = 0.0
    status.under_way = False

    nearby = np.clip(soc + soc_std * PLATEAU_SEARCH_SIGMAS, 0.0, 1.0)
    plateau = max(plateau_soc_std(circuit, filters.noise, float(z), reading.temperature_c) for z in nearby)
    status.plateau_soc_std = max(plateau, soc_std) if plateau > MIN_PLATEAU_SOC_STD else 0.0


def forget_cell_socs(filters: Filters) -> None:
    """Let every cell take a new SOC. A charge moves each by its own capacity, and may balance them."""
    x = filters.memory.cell_x
    p = filters.memory.cell_p
    for state, std in ((CellState.SOC, filters.noise.cell_soc_std), (CellState.VOLTAGE_ERROR, 1.0)):
        x[:, state] = 0.0
        p[:, state, :] = 0.0
        p[:, :, state] = 0.0
        p[:, state, state] = std**2
    filters.memory.cell_status["mode"][filters.initialised_cells()] = Mode.REINITIALISING
    filters.memory.cell_status["odd_residual_v"] = np.nan
    filters.memory.cell_status["has_checkpoints"] = False


def forget_pack_health(filters: Filters) -> None:
    """Return the pack's capacity and resistances to their priors."""
    x, p = pack_prior(filters.noise, len(filters.memory.branch_a))
    for state in PACK_HEALTH:
        filters.set_prior(state, x[state], np.sqrt(p[state, state]))


def forget_cell_health(filters: Filters, which: Mask) -> None:
    """Forget how some cells' capacities and resistances differ from the pack's."""
    memory = filters.memory
    health = np.isin(np.arange(CELL_STATES), CELL_HEALTH)
    memory.cell_x[np.ix_(which, health)] = 0.0
    memory.cell_p[which] = np.where(health[:, None] | health, cell_prior(filters.noise), memory.cell_p[which])
    memory.cell_status["has_checkpoints"][which] = False


def start_again(filters: Filters) -> None:
    """Drop a start that later readings contradict, and start from the next reading."""
    forget_cell_socs(filters)
    filters.status.outvoted = False
    filters.status.false_starts += 1
    filters.status.mode = Mode.UNINITIALISED
    filters.set_prior(PackState.SOC, filters.memory.pack_x[PackState.SOC], UNIFORM_SOC_STD)


def reset_cells(filters: Filters, which: Mask) -> None:
    """Forget how some cells differ from the pack."""
    memory = filters.memory
    memory.cell_x[which] = 0.0
    memory.cell_p[which] = cell_prior(filters.noise)
    memory.cell_status["mode"][which & filters.initialised_cells()] = Mode.REINITIALISING
    memory.cell_status["outlier_count"][which] = 0
    memory.cell_status["outlier_s"][which] = 0.0
    memory.cell_status["odd_residual_v"][which] = np.nan


def follow_into_knee(filters: Filters, diverged: Mask) -> Mask:
    """Give a new SOC to each diverged cell that has only crept off another cell's curve on the way to empty.

    That is the file's error, so the cell keeps its capacity. Its resistances have been bent to fit the knee,
    and are learned again. Returns the other diverged cells.
    """
    memory = filters.memory
    soc = memory.pack_x[PackState.SOC] + memory.cell_x[:, CellState.SOC]
    crept = (memory.cell_status["outlier_v"] < MAX_KNEE_OUTLIER_V) & (np.abs(soc) < MIDDLE_SOC)
    emptying = diverged & (crept | (np.abs(soc) < KNEE_SOC))
    emptying &= curve_level(view(Mismatch, memory.mismatch), filters.noise) > BORROWED_LEVEL
    dq = CellState.INVERSE_CAPACITY
    capacity = memory.cell_x[emptying, dq]
    variance = memory.cell_p[emptying, dq, dq]
    reset_cells(filters, emptying)
    memory.cell_x[emptying, dq] = capacity
    memory.cell_p[emptying, dq, dq] = variance
    return diverged & ~emptying


def reset_pack(filters: Filters, persistent_x: Array, persistent_p: Array) -> None:
    """Initialise again at the next voltage, from the given capacity, offset and resistances."""
    memory = filters.memory
    soc = float(np.clip(np.nan_to_num(memory.pack_x[PackState.SOC], nan=MIDDLE_SOC), 0.0, 1.0))
    memory.pack_x[:], memory.pack_p[:] = pack_prior(filters.noise, len(memory.branch_a))
    memory.pack_x[PERSISTENT] = persistent_x
    memory.pack_p[PERSISTENT, PERSISTENT] = persistent_p
    filters.set_prior(PackState.SOC, soc, UNIFORM_SOC_STD)
    memory.pack_status[:] = new_records(PackStatus)
    memory.branch_a[:] = 0.0
    memory.branch_history_a[:] = 0.0
    memory.current_history_a[:] = 0.0
    memory.cell_status["squared_corrections"] = 0.0
    forget_cell_socs(filters)


def _likelihood(filters: Filters, reading: Reading, load: _LoadPrior) -> Array:
    """The reading's likelihood at each SOC of the grid, scaled to a sum of 1."""
    noise = filters.noise
    p = filters.memory.pack_p
    grid, branch_ohm = linearise_grid(
        len(SOC_GRID), filters.circuit, filters.memory.shares, filters.noise_records, reading.temperature_c
    )
    expected_v = expected_voltage(filters, reading, grid, branch_ohm, load.hysteresis, load.branch_a)
    resistance_variance = p[PackState.RESISTANCE, PackState.RESISTANCE] + p[PackState.JOINT, PackState.JOINT]
    grid_step_soc = SOC_GRID[1]
    variance = (
        noise.rest_error_v**2
        + noise.voltage_noise_v**2
        + (grid["slope_v"] * grid_step_soc) ** 2
        + (grid["hysteresis_v"] * load.hysteresis_std) ** 2
        + ((branch_ohm * load.branch_std_a) ** 2).sum(axis=1)
        + (grid["short_ohm"] * reading.current_a) ** 2 * resistance_variance
        + (grid["total_ohm"] * reading.current_std_a) ** 2
    )
    log_likelihood = -0.5 * ((reading.voltage_v - expected_v) ** 2 / variance + np.log(variance))
    weight = np.exp(log_likelihood - log_likelihood.max())
    return weight / weight.sum()


def _load_prior(filters: Filters, reading: Reading) -> _LoadPrior:
    noise = filters.noise
    capacity_ah = filters.circuit.capacity_ah
    tau_s = filters.circuit.tau_s
    discharging = (reading.loaded and reading.current_a > 0.0) or filters.status.under_way
    # A nearly full cell cannot have been discharged for long, which bounds its branches and hysteresis.
    drawn_soc = 1.0 - SOC_GRID
    max_a = drawn_soc[:, None] * capacity_ah * 3600.0 / tau_s
    half_range = 1.0 - np.exp(-filters.circuit.hysteresis_rate * drawn_soc)

    if reading.loaded:
        recent = np.exp(-tau_s / noise.start_current_s)
        typical_a = noise.start_mean_c_rate * capacity_ah if discharging else 0.0
        branch_a = np.minimum(recent * reading.current_a + (1.0 - recent) * typical_a, max_a)
        earlier_std_a = EARLIER_CURRENT_SHARE * reading.current_a * np.exp(-tau_s / SLOW_S)
        std_a = np.hypot(noise.start_std_c_rate * capacity_ah, earlier_std_a)
        std_a /= np.sqrt(1.0 + tau_s / noise.start_averaging_s)
    else:
        branch_a = np.zeros_like(max_a)
        stopped_c_rate = noise.start_std_c_rate * np.exp(-tau_s / RECENT_STOP_S)
        std_a = capacity_ah * (noise.start_rest_std_c_rate + stopped_c_rate)

    bias = noise.start_hysteresis if discharging else 0.0
    return _LoadPrior(
        branch_a=branch_a,
        branch_std_a=np.minimum(std_a, np.maximum(max_a, noise.start_rest_std_c_rate * capacity_ah)),
        hysteresis=1.0 - half_range * (1.0 + bias),
        hysteresis_std=MIN_HYSTERESIS_STD + HYSTERESIS_STD_SHARE * half_range * np.sqrt(1.0 - bias**2),
    )
