"""Which runs are of another pack than the latest.

A pack's cells differ in a way of their own, in resistance and in balance. That pattern changes slowly,
and balancing only flattens it. A new pattern in its place is another pack.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from stream.blocks import Array, Mask
from stream.learning.balance import DRIFT_STD, USUAL_SLOPE_STD
from stream.learning.levels import Levels
from stream.learning.patterns import find_pattern
from stream.learning.robust import median, ratio
from stream.learning.trends import Series

FEWEST_CELLS = 12  # fewer agree or differ by chance too often
ALIKE_CORRELATION = 0.6
UNLIKE_CORRELATION = 0.35
BALANCE = "balance"
RESISTANCE = "resistance"
# A few odd cells must not decide a correlation, so this share is clipped to the next largest difference.
# A robust scatter would clip far more: a real pack is often level but for a board or two.
CLIPPED_SHARE = 0.1
FEWEST_CLIPPED = 3
LEAST_BOARD_OFFSET = 0.02


@dataclass(frozen=True)
class _Pattern:
    value: Array  # (N,) about its median, clipped
    size: float  # its root mean square
    noise: float
    soc: float = 0.0


@dataclass
class _Stay:
    """Consecutive runs of one pack."""

    first_run: int
    patterns: dict[str, _Pattern] = field(default_factory=dict)  # the latest of each kind
    driven: dict[str, _Pattern] = field(default_factory=dict)  # those at its last drive
    repeats: bool = False  # two drives have shown the same resistances, so those are not noise
    unlinked_run: int | None = None  # the latest since that drive that was not like the run before it


def find_swaps(levels: Levels, resistances: Series, runs: int) -> tuple[list[int], Mask]:
    """Return the runs before which the pack was swapped, and whether each run is of the latest pack."""
    stays = [_Stay(0)]
    for run, patterns in sorted(_patterns(levels, resistances).items()):
        stay = stays[-1]
        in_balance = _compare(stay.patterns, patterns, BALANCE)
        if in_balance <= 0:
            stay.unlinked_run = run
        in_resistance = _compare(stay.driven, patterns, RESISTANCE)
        if in_balance < 0 and in_resistance <= 0:
            stays.append(_Stay(run))
        elif in_resistance < 0 and stay.repeats and _compare(stay.driven, patterns, BALANCE) <= 0:
            stay.patterns = stay.driven  # the parked runs since may have been the new pack's
            stays.append(_Stay(stay.unlinked_run or run))
        stay = stays[-1]
        if in_balance > 0 and stay.patterns and patterns[BALANCE].size < stay.patterns[BALANCE].size:
            patterns = patterns | {BALANCE: stay.patterns[BALANCE]}  # the same pattern, seen more clearly
        stay.patterns = stay.patterns | patterns
        if RESISTANCE in patterns:
            stay.driven = stay.patterns
            stay.repeats |= in_resistance > 0
            stay.unlinked_run = None
    same = np.ones(runs, dtype=bool)
    for stay, following in pairwise(stays):
        alike = [_compare(stay.patterns, stays[-1].patterns, kind) for kind in (BALANCE, RESISTANCE)]
        same[stay.first_run : following.first_run] = max(alike) > 0
    return [stay.first_run for stay in stays[1:]], same


def _patterns(levels: Levels, resistances: Series) -> dict[int, dict[str, _Pattern]]:
    """Each run's resistances, and the offsets at its surest rest."""
    found: dict[int, dict[str, _Pattern]] = {}
    noise = median(levels.offset_std)
    surest_last = np.argsort(-noise, kind="stable")
    rows = np.array(list(dict(zip(levels.run[surest_last], surest_last, strict=True)).values()), dtype=int)
    no_soc = np.zeros(len(resistances.run))
    kinds = {
        BALANCE: (levels.run[rows], _less_boards(levels.offset[rows]), noise[rows], levels.soc[rows]),
        RESISTANCE: (resistances.run, resistances.value, median(resistances.std), no_soc),
    }
    for kind, (runs, values, noises, socs) in kinds.items():
        clipped = _clipped(values - median(values)[:, None])
        sizes = np.sqrt(ratio(np.nansum(clipped**2, axis=1), np.isfinite(clipped).sum(axis=1)))
        for run, *pattern in zip(runs, clipped, sizes, noises, socs, strict=True):
            found.setdefault(int(run), {})[kind] = _Pattern(*pattern)
    return found


def _less_boards(offset: Array) -> Array:
    """A spare pack has the same boards, and so the same pattern along them. That tells no packs apart."""
    pattern = find_pattern(median(offset, axis=0), LEAST_BOARD_OFFSET, None)
    if pattern is None:
        return offset
    position = np.arange(offset.shape[1]) % pattern.board_cells
    typical = np.column_stack([median(offset[:, position == each]) for each in range(pattern.board_cells)])
    return offset - typical[:, position]


def _clipped(centred: Array) -> Array:
    """Each row about its mean, with its largest differences clipped."""
    cells = centred.shape[1]
    kept = max(cells - max(round(CLIPPED_SHARE * cells), FEWEST_CLIPPED), 1)
    reach = np.sort(np.nan_to_num(np.abs(centred)), axis=1)[:, kept - 1, None]
    clipped = np.clip(centred, -reach, reach)
    return clipped - ratio(np.nansum(clipped, axis=1), np.isfinite(clipped).sum(axis=1))[:, None]


def _compare(first: dict[str, _Pattern], second: dict[str, _Pattern], kind: str) -> int:
    """1 if the patterns of this kind show the same pack, -1 if another, and 0 if they cannot tell."""
    if kind not in first or kind not in second:
        return 0
    one = first[kind]
    other = second[kind]
    both = np.isfinite(one.value + other.value)
    sizes = np.linalg.norm(one.value[both]) * np.linalg.norm(other.value[both])
    if both.sum() < FEWEST_CELLS or not sizes > 0.0:
        return 0
    correlation = one.value[both] @ other.value[both] / sizes
    if correlation > ALIKE_CORRELATION:
        return 1
    expected = np.hypot(one.noise, other.noise)
    if kind == BALANCE:
        expected = np.hypot(expected, DRIFT_STD) + USUAL_SLOPE_STD * abs(one.soc - other.soc)
    return -int(correlation < UNLIKE_CORRELATION and min(one.size, other.size) > expected)
