"""All the memory of the fast loop. The slow loop reads and writes it too."""

from typing import NamedTuple

import numpy as np

from stream.blocks import Array, Integers, State
from stream.columns import PackRow, raw_pack_row
from stream.compiled import equation
from stream.health.alarms import CellAlarms, PackAlarms
from stream.health.bounds import Bounds
from stream.health.cell_model import Cell, Shared
from stream.health.checkpoint import Checkpoint, new_checkpoint
from stream.health.extremes import PERIODS, Extremes, Period
from stream.health.laps.timer import Timer
from stream.health.laps.trail import WAYPOINTS, Waypoint
from stream.health.limits import LIMITS, HeatBudget, new_searches
from stream.health.load import PEAKS, Load
from stream.health.totals import RULE_WINDOW_S, RuleSample, Totals
from stream.models.circuit import Circuit
from stream.records import Record, Records, new_records


class Interval(Record):
    """The time between two updates of the slow loop, and what has happened in it so far."""

    start_tick: int = 0  # of the last update
    due_tick: int = 0  # of the next update
    length_ticks: int = 0  # as planned; 0 after a start or a gap
    heat_j: float = 0.0  # made by the mean cell
    car_stopped: bool = False  # a gap counts as a stop


@equation
def restart_slow_loop(interval: Interval, tick: int) -> None:
    """Make it due at once, and let it discard its last forecast."""
    interval.due_tick = tick
    interval.length_ticks = 0


class Run(Record):
    """The records of which there is only one. Nesting them saves the kernel an argument for each."""

    row: PackRow
    totals: Totals
    load: Load
    shared: Shared
    heat_budget: HeatBudget
    interval: Interval
    pack_alarms: PackAlarms
    lap_timer: Timer


class Memory(NamedTuple):
    """N counts the cells, B the circuit's RC branches and L the limits."""

    run: Records  # (1,) Run
    raw_row: Integers  # (columns,) the same memory as `run.row`
    cells: Records  # (N,) Cell
    mean_cell: Records  # (1,) Cell
    branch_a: Array  # (B,) the current through each branch's resistor
    left_ah: Array  # (N,) the charge in each cell
    rule_window: Records  # RuleSample: a ring buffer of the last RULE_WINDOW_S
    lagged_w: Array  # (1 + B,) see `load.update_lagged_power`
    power_moments: Array  # (1 + B,) see `load.update_means`
    peaks_w: Array  # (PEAKS, 1 + B) a ring buffer of `lagged_w` at the recent peaks
    checkpoint: Checkpoint
    extremes: Records  # (PERIODS, N) Extremes
    periods: Records  # (PERIODS,) Period
    cell_alarms: Records  # (N,) CellAlarms
    cell_flags: Integers  # (N,)
    waypoints: Records  # Waypoint: a ring buffer, which is empty in a car without GPS
    searches: Records  # (L,) Search
    branch_shares: Array  # (L, B) constant: how far each branch follows a step within each limit's time
    scratch_a: Array  # (B,) trial values of `branch_a`


def new_memory(circuit: Circuit, bounds: Bounds, cells: int) -> Memory:
    branches = len(circuit.tau_s)
    run = new_records(Run)
    searches, branch_shares = new_searches(circuit)
    power_moments = np.zeros(1 + branches)
    peaks_w = np.zeros((PEAKS, 1 + branches))
    return Memory(
        run=run,
        raw_row=raw_pack_row(run["row"]),
        cells=new_records(Cell, cells),
        mean_cell=new_records(Cell),
        branch_a=np.zeros(branches),
        left_ah=np.full(cells, np.nan),
        rule_window=new_records(RuleSample, max(round(RULE_WINDOW_S / bounds.dt_s), 1)),
        lagged_w=np.zeros(1 + branches),
        power_moments=power_moments,
        peaks_w=peaks_w,
        checkpoint=new_checkpoint(power_moments, peaks_w),
        extremes=new_records(Extremes, (PERIODS, cells)),
        periods=new_records(Period, PERIODS),
        cell_alarms=new_records(CellAlarms, cells),
        cell_flags=np.zeros(cells, dtype=np.int32),
        waypoints=new_records(Waypoint, WAYPOINTS if bounds.has_gps else 0),
        searches=searches,
        branch_shares=branch_shares,
        scratch_a=np.zeros(branches),
    )


def forget_recent_current(memory: Memory) -> None:
    """Clear all that follows the current with a lag. The cell model then starts again from the estimates."""
    memory.branch_a[:] = 0.0
    memory.lagged_w[:] = 0.0
    memory.rule_window[:] = new_records(RuleSample)
    memory.mean_cell["soc"] = np.nan
    run = memory.run
    run["shared"]["heat"] = 0.0
    run["heat_budget"]["unsensed_j"] = 0.0
    run["interval"]["heat_j"] = 0.0
    run["interval"]["car_stopped"] = True


def state_of(memory: Memory) -> State:
    """The arrays to store. Constants are left out, so that an old state cannot bring back old tuning."""
    state: State = memory._asdict()
    for name in ("run", "raw_row", "searches", "branch_shares", "scratch_a", "checkpoint"):
        del state[name]
    for name, values in memory.checkpoint._asdict().items():
        state[f"checkpoint.{name}"] = values
    for name in memory.run.dtype.names or ():
        state[name] = memory.run[name]
    for index, name in enumerate(LIMITS):
        for field in ("current_a", "cell"):
            state[f"searches.{name}.{field}"] = memory.searches[field][index : index + 1]
    return state
