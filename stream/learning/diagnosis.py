"""Which cells of a profile stand out, and why. A cell is named only where chance cannot explain it."""

from dataclasses import dataclass

import numpy as np

from stream.blocks import Array, Mask
from stream.learning.balance import USUAL_SLOPE_STD
from stream.learning.levels import LEAST_OFFSET_STD
from stream.learning.patterns import LEAST_SHARE, Pattern, by_board, find_pattern
from stream.learning.profile import Profile
from stream.learning.robust import median, scatter
from stream.learning.significance import (
    CERTAIN_STDS,
    LIKELY_STDS,
    POSSIBLE_STDS,
    adjacent_groups,
    as_normal,
    is_certain,
)
from stream.learning.trends import CellTrends, cell_trends

FEWEST_CELLS = 3  # with fewer, the median cannot say which cell is the odd one
SCATTER_STDS = 4.0  # a cell must also lie this far outside the pack's own scatter
SURE_MULTIPLE = 2.5  # of the least difference that is reported: this is a fault however the pack scatters
# Many rests measure an offset better than one run does, so this share of [limits] soc_shortfall counts.
OFFSET_SHARE = 0.5
PATTERN_SHARE = 0.5  # likewise of `resistance_excess`, for a position on every board
TOLD_APART = 0.1  # a cell is cleared of a fault in capacity only if its interval excludes this shortfall
BOARD_SHARE = 0.6  # of a board's cells: if this many are off in one direction, the board is named whole

# A lost parallel cell.
LOST_CAPACITY_SLACK = 0.3  # of one cell's share, beyond the interval
LOST_RESISTANCE_SHARE = 0.3  # of the rise expected: the group's joints and bus bars do not change
LOST_RESISTANCE_STDS = 2.0  # the capacity has already singled the cell out

# Self-discharge.
SHORTEST_LEAK_DAYS = 1.0
UNDATED_SLOPE_STDS = 1.5
LATEST_RESTS = 3  # at which a leaking cell must still lie low
FEWEST_WANDERING_RUNS = 5
SCATTER_ERROR = 1.17  # the standard deviation of a robust scatter, as a share, times the root of its count
LEAST_WANDER = 0.75  # of the least offset: the scatter of offsets that range over `soc_shortfall`
CURVE_SHARE = 0.25  # of an offset: how far a borrowed curve moves it from one level to another
WANDER_SHARE = 0.5  # of the offset: more than that can explain

NEAR_EMPTY_V = 0.1  # below the median cell, at a rest near empty


@dataclass(frozen=True)
class Diagnosis:
    """Each mask is (N,)."""

    lost_parallel: Mask
    small: Mask  # and not by a lost parallel cell
    perhaps_small: Mask  # short of certain
    full_size: Mask  # shown not to be small
    resistive: Mask
    perhaps_resistive: Mask
    perhaps_lost: Mask  # a lost parallel cell has not been ruled out
    leaking: Mask
    falling: Mask  # of those, the ones that sink steadily; the others only wander
    emptier: Mask
    fuller: Mask
    imbalance_sure: Mask  # no capacity that the rests allow would give the cell its offset
    ended_low: Mask  # at a rest near empty, for a reason that is not known
    balance_pattern: Pattern | None
    resistance_pattern: Pattern | None
    drift: CellTrends  # of the offsets
    below_median_v: Array  # (N,) at the last rest near empty


def diagnose(profile: Profile) -> Diagnosis:
    settings = profile.pack.settings
    limits = settings.limits
    balance = profile.balance
    resistances = profile.resistances
    board_cells = settings.layout.cells_per_board
    least_offset = OFFSET_SHARE * limits.soc_shortfall
    comparable = profile.ledger.cells >= FEWEST_CELLS

    large = _is_large(1.0 - balance.capacity, limits.capacity_shortfall) & comparable
    stds = np.where(large, balance.slope / balance.chance_std, 0.0)
    explained = stds >= LIKELY_STDS

    resistance_pattern = find_pattern(
        resistances.relative - 1.0, PATTERN_SHARE * limits.resistance_excess, board_cells
    )
    excess = _without(resistances.relative - 1.0, resistance_pattern)
    lost_parallel, perhaps_lost = _fits_lost_cell(profile, excess)
    large = _is_large(excess, limits.resistance_excess, resistances.relative_std) & comparable
    resistance_stds = np.where(large, as_normal(excess / resistances.relative_std, resistances.freedom), 0.0)
    resistive = resistance_stds >= CERTAIN_STDS  # each joint fails by itself
    # A resistance that is certainly high, and as high as a lost cell makes it, bears out the capacity.
    small = is_certain(np.where(explained & lost_parallel & resistive, np.inf, stds))
    lost_parallel &= small
    if lost_parallel.any():  # the same loss of capacity elsewhere in the pack has the same cause
        apart = np.abs(balance.capacity - median(balance.capacity[lost_parallel]))
        lost_parallel |= small & perhaps_lost & (apart <= LOST_CAPACITY_SLACK / settings.parallel)

    balance_pattern = find_pattern(
        np.where(explained, np.nan, balance.mean_offset), least_offset, board_cells
    )
    drift = _drift(profile)
    falling, wandering = _leaks(profile, drift, balance_pattern, least_offset)
    leaking = (falling | wandering) & ~explained & comparable
    below_median_v, ended_low = _ended_low(profile)
    ended_low &= np.isnan(balance.capacity) & ~leaking & comparable
    if balance_pattern:
        ended_low &= ~(balance_pattern.named(len(small)) & (balance_pattern.of_cells(len(small)) < 0.0))
    emptier, fuller = _off_balance(profile, ~(explained | leaking | ended_low) & comparable, balance_pattern)
    return Diagnosis(
        lost_parallel=lost_parallel,
        small=small & ~lost_parallel,
        perhaps_small=(stds >= (POSSIBLE_STDS if explained.any() else LIKELY_STDS)) & ~small,
        full_size=balance.capacity - LIKELY_STDS * balance.capacity_std >= 1.0 - TOLD_APART,
        resistive=resistive & ~lost_parallel,
        perhaps_resistive=(resistance_stds >= LIKELY_STDS) & ~resistive & ~lost_parallel,
        perhaps_lost=perhaps_lost,
        leaking=leaking,
        falling=falling & leaking,
        emptier=emptier,
        fuller=fuller,
        imbalance_sure=_is_imbalance(profile, emptier) | _is_imbalance(profile, fuller),
        ended_low=ended_low,
        balance_pattern=balance_pattern,
        resistance_pattern=resistance_pattern,
        drift=drift,
        below_median_v=below_median_v,
    )


def is_outlier(difference: Array) -> Mask:
    """Whether each cell lies far above the pack's own scatter."""
    return difference >= SCATTER_STDS * scatter(difference)


def _is_large(difference: Array, least: float, std: Array | float = 0.0, about: Array | None = None) -> Mask:
    """At least `least`, within its `std`, and outside the scatter of the pack's values in `about`."""
    spread = SCATTER_STDS * scatter(difference if about is None else about)
    return (difference + std >= least) & (difference >= np.minimum(spread, SURE_MULTIPLE * least))


def _without(values: Array, pattern: Pattern | None) -> Array:
    return values - pattern.of_cells(len(values)) if pattern else values


def _fits_lost_cell(profile: Profile, excess: Array) -> tuple[Mask, Mask]:
    """Whether a cell's figures show a lost parallel cell, and whether they allow one.

    With one of p cells gone, the capacity falls by 1/p and the cells' resistance rises by 1/(p - 1).
    """
    parallel = profile.pack.settings.parallel
    if parallel < 2:
        return np.zeros(len(excess), dtype=bool), np.zeros(len(excess), dtype=bool)
    balance = profile.balance
    slack = 2.0 * balance.capacity_std + LOST_CAPACITY_SLACK / parallel
    apart = np.abs(1.0 - 1.0 / parallel - balance.capacity)
    least_excess = LOST_RESISTANCE_SHARE / (parallel - 1)
    reach = LOST_RESISTANCE_STDS * np.hypot(profile.resistances.relative_std, scatter(excess))
    shown = (apart <= slack) & (excess >= np.maximum(least_excess, reach))
    return shown, ~((apart > slack) | (excess + reach < least_excess))


def _off_balance(profile: Profile, candidates: Mask, pattern: Pattern | None) -> tuple[Mask, Mask]:
    """The emptier and the fuller cells, by what neither capacity nor the boards' pattern explains."""
    balance = profile.balance
    settings = profile.pack.settings
    # Packs are balanced when full, so a cell that is level there is only smaller or larger.
    when_full = balance.mean_offset + balance.likely_slope * (1.0 - balance.mean_soc)
    offset = _nearer_zero(balance.mean_offset, when_full)
    own = np.where(candidates, _nearer_zero(offset, _without(offset, pattern)), np.nan)
    # Beside a large imbalance, the smallest that can be measured is not worth naming.
    shortfall = settings.limits.soc_shortfall
    least = np.clip(LEAST_SHARE * np.abs(np.nan_to_num(own)).max(), OFFSET_SHARE * shortfall, shortfall)
    off = _is_large(np.abs(own), least, about=_without(balance.mean_offset, pattern)) & (
        np.abs(own) >= LIKELY_STDS * balance.offset_chance_std
    )
    board_cells = settings.layout.cells_per_board or (pattern.board_cells if pattern else None)
    emptier, fuller = (_whole_boards(off & (side * own > 0.0), board_cells) for side in (-1.0, 1.0))
    return emptier & (offset < 0.0) & candidates, fuller & (offset > 0.0) & candidates


def _is_imbalance(profile: Profile, cells: Mask) -> Mask:
    """Whether a cell is level with its pack at no charge, whichever slope in its interval is true.

    Neighbours that are off together are judged together.
    """
    balance = profile.balance
    slopes = balance.slope + POSSIBLE_STDS * balance.slope_std * np.array([[-1.0], [1.0]])
    at_ends = np.vstack([balance.mean_offset + slopes * (end - balance.mean_soc) for end in (0.0, 1.0)])
    never_level = (at_ends * balance.mean_offset > 0.0).all(axis=0)
    sure = np.isfinite(balance.capacity) & (never_level | (balance.capacity_std <= USUAL_SLOPE_STD))
    group = adjacent_groups(cells)
    return cells & (2 * np.bincount(group, sure) >= np.bincount(group))[group]


def _nearer_zero(first: Array, second: Array) -> Array:
    """Zero where they differ in sign."""
    return np.clip(second, np.minimum(first, 0.0), np.maximum(first, 0.0))


def _drift(profile: Profile) -> CellTrends:
    """Each offset's trend. If the pack's SOC has a trend too, a wrong slope or curve would pass for one."""
    levels = profile.levels
    balance = profile.balance
    level_std = np.hypot(LEAST_OFFSET_STD, CURVE_SHARE * profile.curve_error * balance.mean_offset)
    std = np.hypot(levels.offset_std, level_std) / np.sqrt(balance.level_weight)[:, None]
    time = profile.level_time
    std = np.where(balance.since_balanced, std, np.nan)
    drift = cell_trends(time, balance.remainder, std)
    soc_drift = np.abs(cell_trends(time, np.broadcast_to(levels.soc[:, None], std.shape), std).change)
    slope_std = np.minimum(balance.chance_std, np.abs(balance.likely_slope) + USUAL_SLOPE_STD) * soc_drift
    return CellTrends(drift.change, np.hypot(drift.change_std, slope_std), drift.span)


def _leaks(profile: Profile, drift: CellTrends, pattern: Pattern | None, least: float) -> tuple[Mask, Mask]:
    """Of the cells that lie low, those that fall steadily and those that wander far more than the others.

    The second test needs no order, and also finds a leak that the balancer keeps filling up.
    """
    balance = profile.balance
    fall = -drift.change
    if pattern:
        on_boards = np.resize(median(by_board(fall, pattern.board_cells), axis=0), len(fall))
        fall = np.minimum(fall, fall - on_boards)
    steady = _is_large(fall, least) & (fall >= LIKELY_STDS * drift.change_std)  # few cells lie low
    middle = _without(median(np.where(balance.since_balanced, balance.remainder, np.nan), axis=0), pattern)
    steady &= (middle - 0.5 * fall <= -least) & (_latest(balance.remainder) <= -0.5 * least)
    if profile.day is None:  # the order may be chance, and the fall that of a small cell
        steady &= np.isfinite(balance.capacity) & (balance.slope < UNDATED_SLOPE_STDS * balance.chance_std)

    levels = np.maximum(balance.level_weight @ balance.since_balanced, 1.0)
    least_wander = LEAST_WANDER * least * (1.0 + SCATTER_ERROR / np.sqrt(levels))
    wander = balance.wander
    wanders = (wander >= np.maximum(least_wander, SCATTER_STDS * median(wander))) & (middle <= -least)
    wanders &= (wander >= WANDER_SHARE * np.abs(middle)) & (drift.change < LIKELY_STDS * drift.change_std)
    wanders &= (len(np.unique(profile.levels.run)) >= FEWEST_WANDERING_RUNS) & np.isfinite(balance.capacity)
    if pattern:
        wanders &= ~pattern.named(len(fall))
    long_enough = drift.span >= (SHORTEST_LEAK_DAYS if profile.day is not None else 2.0)
    return steady & long_enough, wanders & long_enough


def _latest(values: Array) -> Array:
    """The median of each cell's last few values that are known."""
    known = np.isfinite(values)
    from_end = np.cumsum(known[::-1], axis=0)[::-1]
    return median(np.where(from_end <= LATEST_RESTS, values, np.nan), axis=0)


def _whole_boards(named: Mask, board_cells: int | None) -> Mask:
    if not board_cells:
        return named
    whole = np.nanmean(by_board(named.astype(float), board_cells), axis=1) >= BOARD_SHARE
    return named | np.repeat(whole, board_cells)[: len(named)]


def _ended_low(profile: Profile) -> tuple[Array, Mask]:
    """Near empty the curve is too steep and too uncertain for capacities, but it ranks the cells well."""
    levels = profile.near_empty
    if not len(levels):
        return np.full(profile.ledger.cells, np.nan), np.zeros(profile.ledger.cells, dtype=bool)
    voltage_v = levels.rests.voltage_v
    below_v = median(median(voltage_v)[:, None] - voltage_v, axis=0)
    shortfall = -median(levels.offset, axis=0)
    emptier = shortfall[shortfall >= 0.0]  # fuller cells are higher up the curve, and scatter more
    spread = scatter(np.concatenate([emptier, -emptier]))
    return below_v, (below_v >= NEAR_EMPTY_V) & (shortfall >= SCATTER_STDS * spread)
