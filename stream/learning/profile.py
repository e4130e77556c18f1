"""The pack profile: what all the evidence says of each cell and of the pack."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream.blocks import Array, Integers, Mask
from stream.config.pack import Pack
from stream.learning.balance import Balance, fit_balance, level_weights
from stream.learning.bleeding import bled_later_ah
from stream.learning.capacity import find_swings, fit_capacity
from stream.learning.curve import LOWEST_SOC, CellCurve
from stream.learning.evidence import Evidence, Loads, Rests
from stream.learning.ledger import DAY_S, Declared, Ledger
from stream.learning.levels import Levels, find_levels
from stream.learning.resistance import (
    CellResistances,
    Responses,
    find_responses,
    fit_cell_resistances,
    fit_pack_resistance,
)
from stream.learning.significance import adjacent_groups
from stream.learning.steps import Step, offset_steps, resistance_steps
from stream.learning.swaps import find_swaps
from stream.learning.trends import FEWEST_POINTS, Figure, Series

REBALANCED_SHARE = 0.1  # of the cells: if more step at once, the pack was balanced and no cell replaced
FEWEST_REBALANCED = 3
MOST_PERIODS = 5  # into which the season is cut, to follow each cell's capacity
RUNS_IN_PERIOD = 4  # at least


@dataclass(frozen=True)
class Change:
    """Something that was done to the pack, or happened to it."""

    run: int  # the first after it; one past the last if no run has followed
    cell: int | None = None  # counts from 0; None for the whole pack
    declared: bool = False
    step: Step | None = None  # what a cell was seen to do
    rebalanced: bool = False  # the same pack, whose earlier runs still count


@dataclass(frozen=True)
class Profile:
    """R counts the runs, earliest first."""

    pack: Pack
    curve: CellCurve
    ledger: Ledger
    runs: Sequence[Evidence]
    day: Array | None  # (R,) since 1970, if the runs have dates
    left_out: Mask  # (R,)
    same_pack: Mask  # (R,) as the latest
    changes: Sequence[Change]
    levels: Levels  # the rests that count
    near_empty: Levels  # and those below the trusted part of the curve
    balance: Balance
    capacities: Series  # relative, each over a period about its run
    resistances: CellResistances
    capacity_ah: Figure | None  # the median cell's
    resistance_ohm: Figure | None
    curve_error: float  # the cell file's, over that of a curve borrowed from a similar cell
    wrong_setting_ah: float | None  # a capacity that was measured and cannot be right

    @property
    def time(self) -> Array:
        """(R,) in days, or else in runs."""
        return _time(self.day, len(self.runs))

    @property
    def level_time(self) -> Array:
        """(K,) likewise, of each rest."""
        days = _level_days(self.levels, self.day)
        return self.levels.run.astype(float) if days is None else days

    @property
    def taught(self) -> Mask:
        """(R,) whether a run has a part in any figure."""
        used = np.concatenate([self.levels.run, self.near_empty.run, self.resistances.series.run])
        return np.isin(np.arange(len(self.runs)), used)


def solve(ledger: Ledger, pack: Pack) -> Profile:
    """The work grows in proportion to the evidence."""
    curve = CellCurve(pack)
    runs, day = ledger.in_order()
    time = _time(day, len(runs))
    left_out = ledger.left_out(runs)
    blank = Evidence.empty(ledger.cells)
    counted = [blank if out else run for run, out in zip(runs, left_out, strict=True)]
    rests = Rests.joined([blank.rests, *(run.rests for run in counted)])
    loads = Loads.joined([blank.loads, *(run.loads for run in counted)])
    bled_ah = np.concatenate(bled_later_ah([blank, *counted], in_order=day is not None))
    levels = find_levels(rests, _runs_of([len(run.rests) for run in counted]), bled_ah, pack, curve)
    responses = find_responses(loads, _runs_of([len(run.loads) for run in counted]), curve)

    changes, same_pack = _find_packs(ledger, runs, levels.on_curve(), responses)
    levels = levels.take(same_pack[levels.run])
    responses = responses.take(same_pack[responses.run])
    swings = find_swings(levels.on_curve(), pack, curve)
    plausible = swings.plausible(curve)
    capacity_ah, curve_error = fit_capacity(
        swings.take(plausible), _dates(time, day, swings.run, swings.time_s)[plausible], pack
    )

    changes += [
        Change(run, declared.cell - 1, declared=True)
        for run, declared in ledger.placed(Declared.REPLACED_CELL, runs)
        if declared.cell is not None and 1 <= declared.cell <= ledger.cells
    ]
    levels, responses = _since(changes, levels, responses)
    changes += _find_steps(levels.on_curve(), responses, day, time)
    levels, responses = _since(changes, levels, responses)
    rebalanced = max((change.run for change in changes if change.rebalanced), default=0)
    on_curve = levels.on_curve()
    return Profile(
        pack=pack,
        curve=curve,
        ledger=ledger,
        runs=runs,
        day=day,
        left_out=left_out,
        same_pack=same_pack,
        changes=sorted(changes, key=lambda change: change.run),
        levels=on_curve,
        near_empty=levels.take(levels.soc < LOWEST_SOC),
        balance=fit_balance(on_curve, _level_days(on_curve, day), curve_error, on_curve.run < rebalanced),
        capacities=_capacity_periods(on_curve, day, curve_error, rebalanced),
        resistances=fit_cell_resistances(responses),
        capacity_ah=capacity_ah,
        resistance_ohm=fit_pack_resistance(
            responses, _dates(time, day, responses.run, responses.loads.time_s), curve
        ),
        curve_error=curve_error,
        wrong_setting_ah=swings.wrong_setting_ah(curve),
    )


def _time(day: Array | None, runs: int) -> Array:
    return np.arange(runs, dtype=float) if day is None else day


def _dates(time: Array, day: Array | None, run: Integers, time_s: Array) -> Array:
    """A log of many days can show a trend. The warming within one drive must not pass for one."""
    return time[run] if day is None else time[run] + np.trunc(time_s / DAY_S)


def _level_days(levels: Levels, day: Array | None) -> Array | None:
    return None if day is None else day[levels.run] + levels.rests.time_s / DAY_S


def _runs_of(counts: Sequence[int]) -> Integers:
    return np.repeat(np.arange(len(counts)), np.array(counts, dtype=int))


def _find_packs(
    ledger: Ledger, runs: Sequence[Evidence], levels: Levels, responses: Responses
) -> tuple[list[Change], Mask]:
    """The swaps, and whether each run is of the latest pack. No run from before a declared swap is."""
    changes = [Change(run, declared=True) for run, _ in ledger.placed(Declared.SWAPPED_PACK, runs)]
    first = max((change.run for change in changes), default=0)
    resistances = responses.take(responses.run >= first).by_run()
    swaps, same_pack = find_swaps(levels.take(levels.run >= first), resistances, len(runs))
    same_pack[:first] = False
    return [*changes, *map(Change, swaps)], same_pack


def _find_steps(levels: Levels, responses: Responses, day: Array | None, time: Array) -> list[Change]:
    in_offset = offset_steps(levels, level_weights(levels.soc, _level_days(levels, day)), time)
    in_resistance = resistance_steps(fit_cell_resistances(responses).series, time)
    changes = []
    if balanced := _balanced(in_offset, levels.offset.shape[1]):
        changes.append(Change(int(np.median([step.run for step in balanced])), rebalanced=True))
        in_offset = [step for step in in_offset if step not in balanced]
    latest = {step.cell: step for step in sorted(in_offset + in_resistance, key=lambda step: step.run)}
    return changes + [Change(step.run, step.cell, step=step) for step in latest.values()]


def _balanced(steps: list[Step], cells: int) -> list[Step]:
    """The steps that balancing explains: those of much of the pack, or of neighbours that were bled alike."""
    if len(steps) >= max(FEWEST_REBALANCED, REBALANCED_SHARE * cells):
        return steps
    fallen = np.isin(np.arange(cells), [step.cell for step in steps if step.size < 0.0])
    in_a_row = np.bincount(adjacent_groups(fallen), fallen).max()
    return [step for step in steps if step.size < 0.0] if in_a_row >= FEWEST_REBALANCED else []


def _since(changes: Sequence[Change], levels: Levels, responses: Responses) -> tuple[Levels, Responses]:
    """Leave out what each changed cell showed before its change."""
    first = np.zeros(levels.offset.shape[1], dtype=int)
    for change in changes:
        if change.cell is not None:
            first[change.cell] = max(first[change.cell], change.run)
    return levels.only(levels.run[:, None] >= first), responses.only(responses.run[:, None] >= first)


def _capacity_periods(levels: Levels, day: Array | None, curve_error: float, rebalanced: int) -> Series:
    runs = np.unique(levels.run)
    count = min(len(runs) // RUNS_IN_PERIOD, MOST_PERIODS)
    periods = np.array_split(runs, count) if count >= FEWEST_POINTS else []
    fits = []
    for period in periods:
        part = levels.take(np.isin(levels.run, period))
        fits.append(fit_balance(part, _level_days(part, day), curve_error, part.run < rebalanced))
    shape = (len(fits), levels.offset.shape[1])
    return Series(
        np.array([period[len(period) // 2] for period in periods], dtype=int),
        np.reshape([fit.capacity for fit in fits], shape),
        np.reshape([fit.capacity_std for fit in fits], shape),
    )
