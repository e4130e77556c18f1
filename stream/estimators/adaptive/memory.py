"""All that the kernels work on. N counts cells, B branches, S pack states and C cell states."""

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from stream.blocks import Array, Integers, Mask, State
from stream.estimators.adaptive.cell_filter import cell_prior
from stream.estimators.adaptive.linearisation import NEVER, BranchShares, Linearisation
from stream.estimators.adaptive.mismatch import Mismatch, borrowed_soc_std
from stream.estimators.adaptive.noise import NoiseModel
from stream.estimators.adaptive.offset import new_detector
from stream.estimators.adaptive.pack_filter import constant_decay, pack_prior
from stream.estimators.adaptive.states import CELL_STATE_NAMES, CELL_STATES, pack_state_names
from stream.estimators.learned import REFERENCE_C, REFERENCE_SOC
from stream.models.circuit import SHORT_STEP_S, Circuit, ocv, step_resistance
from stream.records import UNKNOWN, Record, Records, by_name, new_records

AFTER_LOAD_S = 20.0  # for this long after a load, the voltage still shows the resistances
HISTORY_S = 2.5  # a little more than the longest voltage delay that a pack file can set
MAX_FALSE_STARTS = 2  # the next start stands, since the readings themselves may fit no SOC
SPARE_HISTORY_TICKS = 3  # for the present tick, rounding and interpolation


class Mode(IntEnum):
    """Of the pack's filter or of a cell's. The values are stored, so they must not change."""

    UNINITIALISED = 0  # waits for its first voltage
    TRACKING = 1
    AFTER_GAP = 2  # waits for a voltage to check its SOC against
    REINITIALISING = 3  # a cell that waits for a voltage to take a new SOC from


class PackStatus(Record):
    """A "start" is the moment at which the SOC was last initialised."""

    mode: Mode = Mode.UNINITIALISED
    recovery_due: bool = False  # a filter has diverged, or an event may be due
    gap_s: float = 0.0  # unobserved time that no voltage has checked yet
    gap_soc_std: float = 0.0  # what that adds to the published uncertainty meanwhile
    plateau_soc_std: float = 0.0  # what a flat OCV adds; it only falls after a start
    history_head: int = 0  # the newest row of the histories
    since_voltage_s: float = 0.0  # since a voltage last updated the pack's filter
    mean_square_a2: float = 0.0  # of the recent current
    current_known_s: float = 0.0  # since the current was last unknown
    since_load_s: float = AFTER_LOAD_S  # since the current last exceeded the sensor's error
    heat: float = 0.0  # see `circuit.advance_heat`
    depletion: float = 0.0  # see `circuit.depletion`
    shares_c: float = NEVER  # the cores' mean temperature when a tick last updated `Memory.shares`
    half_charged_ohm: float = np.inf  # the cell file's steady resistance at that temperature
    ocv_slope_v: float = 0.0  # at the pack's SOC
    squared_corrections: float = 0.0  # the sum of the squares of all corrections to the pack's SOC
    counted_soc: float = 0.0  # net, since the start
    soc_swing: float = 0.0  # the largest size of `counted_soc` so far
    since_start_s: float = 0.0
    scatter_factor: float = 1.0  # learned: scales the variance expected between cells under load
    outlier_s: float = 0.0  # counts up during gross outliers of the common residual, and down otherwise
    extreme_v: float = UNKNOWN  # a first voltage that meant empty or full, and awaits a second
    extreme_count: int = 0  # such voltages in a row
    driven: bool = False  # a load has been seen since the start or the last gap
    rest_drift_soc: float = 0.0  # the recent corrections of SOC at rest after a load
    start_doubted: bool = False  # the latest common residual contradicted a recent start
    assumed_parked: bool = False  # by a recent start; see `lull.py`
    start_cell: int = 0  # whose reading that start used
    start_v: float = 0.0  # that reading
    start_rise_v: float = 0.0  # how far the cell's latest reading at rest is above it
    under_way: bool = False  # the next start must allow for a load before it
    false_starts: int = 0  # starts in a row that were dropped
    outvoted: bool = False  # later readings contradict the one that the SOC started from


class CellStatus(Record):
    mode: Mode = Mode.UNINITIALISED
    outlier_count: int = 0  # gross outliers in a row
    outlier_s: float = 0.0  # since the first of them
    outlier_v: float = 0.0  # the size of the first
    reset_flag_s: float = 0.0  # for how much longer the cell is flagged as RESET
    squared_corrections: float = 0.0  # the pack's, at this cell's last reading
    reset_reported: bool = False  # an `estimator_reset` event has begun and not ended
    faulty: bool = False  # the sampler flags its sense line
    odd_residual_v: float = UNKNOWN  # of a first reading far from the pack, which awaits a second
    has_checkpoints: bool = False  # its rows of `past_cell_x` and `past_cell_variance` are in use
    checkpoint_s: float = 0.0  # since the newer one
    checkpoint_readings: int = 0  # likewise


class Baseline(Record):
    """The states that one cell's SOH is measured against. The defaults stand for the cell file."""

    is_set: bool = False
    inverse_capacity: float = 1.0  # q + dq
    resistance_factor: float = 1.0  # 1 + a + dr
    joint: float = 0.0  # j


class Surprise(Record):
    """How a run has corrected one state, against what was known before it. See `fingerprint.py`."""

    before: float = 0.0
    variance: float = np.inf  # of that
    corrections: float = 0.0  # their sum
    expected: float = 0.0  # the sum of their variances


class Fingerprint(Record):
    """What was known of one cell before a run or a long gap."""

    soc: float = UNKNOWN  # dz
    soc_variance: float = 0.0
    capacity: Surprise  # dq
    resistance: Surprise  # dr


class Watch(Record):
    """The same for the pack, and the progress of the comparison."""

    active: bool = False  # there is a fingerprint to compare with
    socs_pending: bool = False  # the pattern of SOCs has not been compared yet
    resistances_pending: bool = False  # nor that of resistances
    changed_cells: int = 0  # found so far
    review_s: float = 0.0  # until the next comparison
    waited_s: float = 0.0  # since the fingerprint was taken
    pack_soc: float = 0.0  # at which the cells had `Fingerprint.soc`
    capacity: Surprise  # q
    resistance: Surprise  # 1 + a + j


class Reported(Record):
    """The conditions of `advice.py`: whether each holds, and whether its event has begun and not ended."""

    file_wrong: bool = False
    file: bool = False
    capacity_wrong: bool = False
    capacity: bool = False


class Residual(Record):
    """One cell's reading in the present tick."""

    value_v: float = 0.0  # measured less predicted
    weight: float = 0.0  # one over the variance that is the cell's own; 0 if it was not read
    scatter_v2: float = 0.0  # the part of that variance that `scatter_factor` scales


class Inputs(NamedTuple):
    """The fields of `Ticks` that the kernel reads."""

    gap_s: Array
    current_a: Array
    current_std_a: Array
    voltage_v: Array
    paired_current_a: Array
    paired_std_a: Array
    voltage_age_s: Array
    temperature_c: Array
    bleed_a: Array
    contactor_open: Mask
    flags: Integers
    current_confirmed: Mask
    current_withdrawn: Mask


class Memory(NamedTuple):
    """All that the kernel remembers between ticks. It is stored under these names."""

    pack_x: Array  # (S,) indexed by PackState
    pack_p: Array  # (S, S) its covariance
    pack_status: Records  # (1,) PackStatus
    plateau: Records  # (1,) PlateauDetector
    mismatch: Records  # (1,) Mismatch
    reported: Records  # (1,) Reported
    watch: Records  # (1,) Watch
    branch_a: Array  # (B,) the current through each branch's resistor
    shares: Records  # (B,) BranchShares
    current_history_a: Array  # (ticks,) a ring of each tick's current
    branch_history_a: Array  # (ticks, B) a ring of each branch's current, after `circuit.bend`
    cell_x: Array  # (N, C) indexed by CellState
    cell_p: Array  # (N, C, C) its covariance
    cell_status: Records  # (N,) CellStatus
    past_cell_x: Array  # (N, 2, C) each cell's two checkpoints; see `checkpoint.py`
    past_cell_variance: Array  # (N, 2, C)
    linearisations: Records  # (N,) Linearisation
    branch_ohm: Array  # (N, B) at each cell's linearisation
    fingerprints: Records  # (N,) Fingerprint
    baseline: Records  # (N,) Baseline


class Workspace(NamedTuple):
    """Constants that follow from the pack file, and scratch arrays. None of it is stored."""

    dt_s: float
    joint_ohm: float  # the unit of PackState.JOINT: the cell file's resistance at the reference point
    full_v: float  # the cell file's OCV
    borrowed_soc_std: Array  # see `mismatch.borrowed_soc_std`
    within_tick: Array  # (B,) how far each branch follows a change of current within one tick
    decay: Array  # (S,) see `constant_decay`
    h: Array  # (S,) the common residual's sensitivity to each state
    ph: Array  # (S,) P h
    cell_ph: Array  # (N, C) each cell's P h
    common_x: Array  # (C,) the sum of a tick's corrections to the cells
    past_branch_a: Array  # (B,) `branch_history_a` at the moment of a reading
    residuals: Records  # (N,) Residual


def new_memory(circuit: Circuit, noise: NoiseModel, cells: int, dt_s: float) -> Memory:
    """The memory of a pack that has never been read."""
    branches = len(circuit.tau_s)
    history_ticks = int(HISTORY_S / dt_s) + SPARE_HISTORY_TICKS
    pack_x, pack_p = pack_prior(noise, branches)
    return Memory(
        pack_x=pack_x,
        pack_p=pack_p,
        pack_status=new_records(PackStatus),
        plateau=new_detector(noise),
        mismatch=new_records(Mismatch),
        reported=new_records(Reported),
        watch=new_records(Watch),
        branch_a=np.zeros(branches),
        shares=new_records(BranchShares, branches),
        current_history_a=np.zeros(history_ticks),
        branch_history_a=np.zeros((history_ticks, branches)),
        cell_x=np.zeros((cells, CELL_STATES)),
        cell_p=np.tile(cell_prior(noise), (cells, 1, 1)),
        cell_status=new_records(CellStatus, cells),
        past_cell_x=np.zeros((cells, 2, CELL_STATES)),
        past_cell_variance=np.zeros((cells, 2, CELL_STATES)),
        linearisations=new_records(Linearisation, cells),
        branch_ohm=np.zeros((cells, branches)),
        fingerprints=new_records(Fingerprint, cells),
        baseline=new_records(Baseline, cells),
    )


def new_workspace(circuit: Circuit, noise: NoiseModel, cells: int, dt_s: float) -> Workspace:
    decay = constant_decay(circuit, noise, dt_s)
    return Workspace(
        dt_s=dt_s,
        joint_ohm=step_resistance(circuit, REFERENCE_SOC, REFERENCE_C, SHORT_STEP_S),
        full_v=ocv(circuit, 1.0, REFERENCE_C),
        borrowed_soc_std=borrowed_soc_std(circuit),
        within_tick=np.maximum(1.0 - circuit.tau_s / dt_s, 0.0),
        decay=decay,
        h=np.zeros_like(decay),
        ph=np.zeros_like(decay),
        cell_ph=np.zeros((cells, CELL_STATES)),
        common_x=np.zeros(CELL_STATES),
        past_branch_a=np.zeros(len(circuit.tau_s)),
        residuals=new_records(Residual, cells),
    )


def named_filters(arrays: State) -> State:
    """Views of some fields of `Memory`, in which every filter state has its name."""
    pack = pack_state_names(len(arrays["branch_a"]))
    axes: dict[str, tuple[Iterable[str], ...]] = {
        "pack_x": (pack,),
        "pack_p": (pack, pack),
        "cell_x": (CELL_STATE_NAMES,),
        "cell_p": (CELL_STATE_NAMES, CELL_STATE_NAMES),
        "past_cell_x": (CELL_STATE_NAMES,),
        "past_cell_variance": (CELL_STATE_NAMES,),
    }
    return {key: by_name(values, *axes[key]) if key in axes else values for key, values in arrays.items()}
