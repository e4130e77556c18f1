"""Unobserved time: check the stored SOC against the next voltage, and widen it by what the gap may hide."""

from typing import NamedTuple

import numpy as np

from stream.blocks import Array
from stream.estimators.adaptive.filters import Filters
from stream.estimators.adaptive.linearisation import SLOW_S, Linearisation, linearise_grid
from stream.estimators.adaptive.memory import Mode
from stream.estimators.adaptive.reading import (
    DRIVING_C_RATE,
    SOC_GRID,
    UNIFORM_SOC_STD,
    Reading,
    expected_voltage,
    set_branches,
)
from stream.estimators.adaptive.states import CellState, PackState
from stream.models.circuit import CORE_TAU_S, soc_at
from stream.records import Records, view

GAP_STD_C_RATE = 4.0  # of the mean current in a gap: as hard as a car is driven
MAX_GAP_S = 1e6  # every branch has long relaxed, so a longer gap is no different
RESTS_S = np.array([0.0, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1e3, 3e3, MAX_GAP_S])  # the lengths tried
UNCHECKED_SOC_STD = 0.03  # the least that a long gap adds to the published uncertainty until it is checked

# Under load, the check waits until the current has been known for a while.
REFILL_S = 2.0  # for the quick branches to fill
STEP_WAIT_S = 5.0  # for a reading that is clear of any current step
MAX_WAIT_S = 20.0  # after the gap, in case the current stays unknown

# A change of voltage that the check cannot detect.
UNDETECTED_V = 0.002  # at rest
UNDETECTED_LOAD_FRACTION = 0.03  # of the overpotential
MAX_UNDETECTED_DRIVING_SOC = 0.015  # a moving car was not charged in the gap, so it missed little
SIGNIFICANT_SIGMAS = 2.0  # a residual of this size is as likely a change of SOC as noise
SHIFT_STD_FACTOR = 1.5  # the prior is this much wider than a significant change, so that the voltage decides
MAX_HYSTERESIS_STD = 0.7  # about that of a hysteresis that could be anywhere

# A voltage contradicts the stored SOC if it is off by more than these and the cell file's errors together.
CONTRADICTION_SIGMAS = 3.0
CONTRADICTION_LOAD_FRACTION = 0.3  # of the overpotential
RESTART_SOC = 0.1  # after a larger unexplained change, the stored SOC is worth nothing

# The error of the branches' currents.
CONTINUED_LOAD_SHARE = 0.5  # of the loads before and after the gap, summed: their mean may have gone on in it
CONTINUED_LOAD_S = 10.0  # for this long
SIGNIFICANT_LOAD_S = 100.0  # and this much longer, if the SOC has changed significantly
REST_LENGTH_SHARE = 0.3  # of a branch's relaxation: RESTS_S gives the rest's length only roughly


class _Rest(NamedTuple):
    """The length of rest that explains a reading best, and what follows from it."""

    length_s: float
    decay: Array  # (B,) of each branch
    branch_a: Array  # (B,)
    rms_a: float  # what is left of the recent load
    residual_v: float


def note_gap(filters: Filters, gap_s: float) -> None:
    """Stop updating the filters until a voltage has been checked."""
    status = filters.status
    filters.memory.plateau["plateau_s"] = 0.0
    status.current_known_s = 0.0
    status.assumed_parked = False  # what follows a gap says nothing of the start before it
    if status.mode != Mode.UNINITIALISED:
        status.mode = Mode.AFTER_GAP
        status.since_voltage_s = 0.0
        status.gap_s = min(status.gap_s + gap_s, MAX_GAP_S)
        status.gap_soc_std = min(_possible_soc_std(status.gap_s), UNIFORM_SOC_STD)
        status.driven = False


def too_early_to_check(filters: Filters, reading: Reading) -> bool:
    status = filters.status
    small_a = DRIVING_C_RATE * filters.circuit.capacity_ah
    load_a = max(abs(reading.current_a), np.sqrt(status.mean_square_a2), reading.current_std_a)
    known_s = status.current_known_s + filters.work.dt_s - reading.age_s
    wait_s = STEP_WAIT_S if reading.current_std_a > small_a else REFILL_S
    return bool(load_a > small_a and known_s < wait_s and status.since_voltage_s < MAX_WAIT_S)


def check_roughly(filters: Filters, reading: Reading) -> None:
    """Size the published uncertainty by a reading that is too early to move the SOC."""
    memory = filters.memory
    points = memory.linearisations[[reading.cell]]
    point = view(Linearisation, points)
    hysteresis = memory.pack_x[PackState.HYSTERESIS]
    branch_ohm = memory.branch_ohm[[reading.cell]]
    expected_v = expected_voltage(filters, reading, points, branch_ohm, hysteresis, memory.branch_a)
    residual_v = reading.voltage_v - float(expected_v[0])
    shift_soc = soc_at(filters.circuit, point.ocv_v + residual_v, point.temperature_c) - point.soc
    soc_std = min(np.hypot(UNCHECKED_SOC_STD, shift_soc), UNIFORM_SOC_STD)
    filters.status.gap_soc_std = min(soc_std, _possible_soc_std(filters.status.gap_s))


def resume_after_gap(filters: Filters, reading: Reading) -> bool:
    """Widen the states by what the gap may hide. False instead, if the SOC must be initialised again."""
    memory = filters.memory
    soc = memory.pack_x[PackState.SOC] + memory.cell_x[reading.cell, CellState.SOC]
    grid, grid_branch_ohm = linearise_grid(
        len(SOC_GRID), filters.circuit, memory.shares, filters.noise_records, reading.temperature_c
    )
    if reading.loaded:  # the cell's own linearisation has its depletion and the warmth of its core
        points = memory.linearisations[[reading.cell]]
        branch_ohm = memory.branch_ohm[[reading.cell]]
    else:  # at rest, both have gone
        nearest = np.abs(SOC_GRID - soc).argmin()
        points = grid[[nearest]]
        branch_ohm = grid_branch_ohm[[nearest]]
    point = view(Linearisation, points)
    rest = _best_rest(filters, reading, points, branch_ohm, soc)

    load_v = point.total_ohm * max(abs(reading.current_a), rest.rms_a)
    undetected_v = UNDETECTED_V + UNDETECTED_LOAD_FRACTION * load_v
    noise_v = undetected_v + point.short_ohm * reading.current_std_a
    shift_soc = _soc_distance(grid, soc, rest.residual_v)
    limit_v = (
        CONTRADICTION_SIGMAS * noise_v
        + CONTRADICTION_LOAD_FRACTION * load_v
        + filters.noise.rest_error_v
        + point.hysteresis_v
    )
    contradicted = abs(rest.residual_v) > limit_v
    if contradicted and shift_soc > RESTART_SOC:
        return False

    significance = rest.residual_v**2 / (rest.residual_v**2 + (SIGNIFICANT_SIGMAS * noise_v) ** 2)
    undetected_soc = max(_soc_distance(grid, soc, -undetected_v), _soc_distance(grid, soc, undetected_v))
    if reading.loaded:
        undetected_soc = min(undetected_soc, MAX_UNDETECTED_DRIVING_SOC)
    soc_std = min(np.hypot(undetected_soc, SHIFT_STD_FACTOR * significance * shift_soc), UNIFORM_SOC_STD)
    # The gap's length bounds the change only if the voltage agrees: a clock can be wrong, or a pack swapped.
    if not contradicted:
        soc_std = min(soc_std, _possible_soc_std(filters.status.gap_s))
    hysteresis_std = min(filters.circuit.hysteresis_rate * significance * shift_soc, MAX_HYSTERESIS_STD)

    _widen_soc(filters, soc_std)
    memory.pack_p[PackState.HYSTERESIS, PackState.HYSTERESIS] += hysteresis_std**2
    _apply_rest(filters, reading, rest, significance)
    modes = memory.cell_status["mode"]
    modes[modes == Mode.TRACKING] = Mode.AFTER_GAP
    return True


def _possible_soc_std(gap_s: float) -> float:
    """How far the SOC can have moved in a gap."""
    return GAP_STD_C_RATE * gap_s / 3600.0


def _soc_distance(grid: Records, soc: float, change_v: float) -> float:
    """How far the SOC must move for the OCV to change by `change_v`."""
    rested_v = np.interp(soc, SOC_GRID, grid["ocv_v"])
    return abs(np.interp(rested_v + change_v, grid["ocv_v"], SOC_GRID) - np.clip(soc, 0.0, 1.0))


def _best_rest(filters: Filters, reading: Reading, points: Records, branch_ohm: Array, soc: float) -> _Rest:
    """Try each length of rest, from none to the whole gap. `points` holds one linearisation."""
    memory = filters.memory
    lengths_s = np.minimum(RESTS_S, 0.0 if reading.loaded else filters.status.gap_s)
    decay = np.exp(-lengths_s[:, None] / filters.circuit.tau_s)
    branch_a = reading.current_a + (memory.branch_a - reading.current_a) * decay
    hysteresis = memory.pack_x[PackState.HYSTERESIS]
    expected_v = expected_voltage(filters, reading, points, branch_ohm, hysteresis, branch_a)
    residual_v = reading.voltage_v - expected_v - points["slope_v"] * (soc - points["soc"])
    best = np.abs(residual_v).argmin()
    return _Rest(
        length_s=lengths_s[best],
        decay=decay[best],
        branch_a=branch_a[best],
        rms_a=np.sqrt(filters.status.mean_square_a2) * np.exp(-lengths_s[best] / SLOW_S),
        residual_v=residual_v[best],
    )


def _widen_soc(filters: Filters, soc_std: float) -> None:
    memory = filters.memory
    dq = CellState.INVERSE_CAPACITY
    memory.pack_p[PackState.SOC, PackState.SOC] += soc_std**2
    # The missed charge moves each cell from the pack as far as its capacity differs.
    capacity_mean_square = memory.cell_x[:, dq] ** 2 + memory.cell_p[:, dq, dq]
    memory.cell_p[:, CellState.SOC, CellState.SOC] += soc_std**2 * capacity_mean_square
    # After a wide gap the filter must converge again, as after a start.
    if soc_std > UNCHECKED_SOC_STD:
        filters.status.since_start_s = 0.0


def _apply_rest(filters: Filters, reading: Reading, rest: _Rest, significance: float) -> None:
    """Relax the branches and cool the core, and widen the errors of the branches' currents."""
    memory = filters.memory
    status = filters.status
    tau_s = filters.circuit.tau_s
    load_a = CONTINUED_LOAD_SHARE * (abs(reading.current_a) + rest.rms_a)
    load_s = min(status.gap_s, CONTINUED_LOAD_S + SIGNIFICANT_LOAD_S * significance)
    load_std_a = load_a * (1.0 - np.exp(-load_s / tau_s)) * np.exp(-status.current_known_s / tau_s)
    # The rest's length matters most to a branch that is half relaxed.
    sensitivity = np.minimum(rest.decay, 1.0 - rest.decay)
    rest_std_a = REST_LENGTH_SHARE * np.abs(memory.branch_a - reading.current_a) * sensitivity
    branches = np.arange(PackState.BRANCH_ERROR, len(memory.pack_x))
    memory.pack_p[branches, branches] += load_std_a**2 + rest_std_a**2

    set_branches(filters, reading, rest.branch_a)
    status.mean_square_a2 = rest.rms_a**2
    status.heat *= np.exp(-rest.length_s / CORE_TAU_S)
