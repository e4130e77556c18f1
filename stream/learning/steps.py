"""Cells that changed at once between two runs: replaced, balanced by hand, or broken."""

from dataclasses import dataclass

import numpy as np

from stream.blocks import Array, Integers, Mask
from stream.learning.balance import DRIFT_STD
from stream.learning.levels import Levels
from stream.learning.robust import ratio
from stream.learning.significance import LIKELY_STDS
from stream.learning.trends import Series

# A step is tried at every run for every cell, so chance alone gives a gain of up to about 20.
LEAST_GAIN = 30.0  # in chi-square, over one line through all runs
LEAST_GAIN_OVER_TREND = 12.0  # over that line with a steady drift
LARGEST_SHARE_LEFT = 0.2  # of the misfit: a step must explain nearly all of it
LEAST_RESISTANCE_STEP = 0.1
CURVE_ERROR = 0.15  # of an offset, at one level
SLOPE_PRIOR_STD = 0.3  # keeps a line through one level solvable
RECOVERED_SHARE = 1 / 3  # of its earlier slope, at most
FEWEST_RUNS = 2  # on each side of a step in the offsets, as one rest may hold a wild reading


@dataclass(frozen=True)
class Step:
    cell: int  # counts from 0
    run: int  # the first after it
    size: float  # in SOC, or in the median cell's resistance
    in_resistance: bool


def offset_steps(levels: Levels, level_weight: Array, time: Array) -> list[Step]:
    """`time` is each run's."""
    weight = _offset_weight(levels, level_weight)
    steps = _best_steps(levels.run, time, levels.soc, levels.offset, weight, FEWEST_RUNS)
    return [Step(*step, in_resistance=False) for step in steps]


def recoveries(levels: Levels, level_weight: Array, cells: Mask) -> dict[int, int]:
    """Of these small cells, those that have swung no further than their pack since some run, and that run.

    A new cell that went in at the pack's SOC leaves no step. Drift can look the same, so this is only a hint.
    """
    if not (cells.any() and len(levels)):
        return {}
    weight = _offset_weight(levels, level_weight)[:, cells]
    runs, before = _running_sums(levels.run, levels.soc, levels.offset[:, cells], weight)
    later = before[:, -1:] - before
    (_, old, old_misfit), (_, new, new_misfit) = _line(before), _line(later)
    stds = (old - new) / np.sqrt(1.0 / _slope_precision(before) + 1.0 / _slope_precision(later))
    misfit = np.where((stds >= LIKELY_STDS) & (new < RECOVERED_SHARE * old), old_misfit + new_misfit, np.inf)
    found = zip(np.flatnonzero(cells), misfit.min(axis=0), misfit.argmin(axis=0), strict=True)
    return {int(cell): int(runs[last + 1]) for cell, least, last in found if np.isfinite(least)}


def _offset_weight(levels: Levels, level_weight: Array) -> Array:
    return level_weight[:, None] / (levels.offset_std**2 + DRIFT_STD**2 + (CURVE_ERROR * levels.offset) ** 2)


def _running_sums(run: Integers, x: Array, y: Array, weight: Array) -> tuple[Integers, Array]:
    """The runs, and the sums for `_line` up to and including each: (6, runs, N)."""
    runs, first = np.unique(run, return_index=True)
    weight = np.where(np.isfinite(y), np.nan_to_num(weight), 0.0)
    y = np.nan_to_num(y)
    x = (x - x.mean())[:, None]
    in_run = [np.add.reduceat(weight * term, first) for term in (1.0, x, y, x * x, x * y, y * y)]
    return runs, np.cumsum(in_run, axis=1)


def resistance_steps(series: Series, time: Array) -> list[Step]:
    steps = _best_steps(series.run, time, np.zeros(len(series.run)), series.value, series.std**-2.0, 1)
    return [Step(*step, in_resistance=True) for step in steps if abs(step[2]) >= LEAST_RESISTANCE_STEP]


def _best_steps(
    run: Integers, time: Array, x: Array, y: Array, weight: Array, fewest_after: int
) -> list[tuple[int, int, float]]:
    """For each cell, fit y against x with one line before a run and another from it on. Keep clear steps."""
    if len(np.unique(run)) < FEWEST_RUNS + fewest_after:
        return []
    runs, before = _running_sums(run, x, y, weight)
    weight = np.where(np.isfinite(y), np.nan_to_num(weight), 0.0)
    y = np.nan_to_num(y)
    x = (x - x.mean())[:, None]
    whole = before[:, -1]
    seen = np.cumsum(np.diff(before[0], axis=0, prepend=0.0) > 0.0, axis=0)
    allowed = (seen >= FEWEST_RUNS) & (seen[-1] - seen >= fewest_after)
    split = np.where(allowed, _line(before)[2] + _line(whole[:, None] - before)[2], np.inf)
    last = split.argmin(axis=0)
    cells = np.arange(y.shape[1])
    left = split[last, cells]
    intercept, slope, misfit = _line(whole)

    t = (time[run] - time[run].mean())[:, None]
    t_sums = np.array(
        [whole[0], whole[1], (weight * t).sum(0), whole[3], (weight * x * t).sum(0), (weight * t * t).sum(0)]
    )
    with_time = (weight * t * (y - intercept - slope * x)).sum(axis=0)
    drifting = misfit - np.nan_to_num(ratio(with_time**2, _line(t_sums)[2]))
    clear = (misfit - left >= LEAST_GAIN) & (drifting - left >= LEAST_GAIN_OVER_TREND)
    clear &= left <= LARGEST_SHARE_LEFT * misfit

    earlier = before[:, last, cells]
    later = whole - earlier
    intercept, slope, _ = _line(earlier)
    size = ratio(later[2] - intercept * later[0] - slope * later[1], later[0])
    return [(int(n), int(runs[last[n] + 1]), float(size[n])) for n in np.flatnonzero(clear)]


def _line(sums: Array) -> tuple[Array, Array, Array]:
    """The intercept, slope and chi-square of a line, from the weighted sums of 1, x, y, xx, xy and yy."""
    total, x, y, _, xy, yy = sums
    total = np.maximum(total, 1e-9)
    covariance = xy - x * y / total
    slope = covariance / _slope_precision(sums)
    return (y - slope * x) / total, slope, yy - y * y / total - slope * covariance


def _slope_precision(sums: Array) -> Array:
    total, x, _, xx, *_ = sums
    return np.maximum(xx - x * x / np.maximum(total, 1e-9), 0.0) + SLOPE_PRIOR_STD**-2.0
