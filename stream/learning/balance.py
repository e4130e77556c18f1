"""Each cell's capacity and balance against the median cell, from rested voltages alone.

The same charge flows through every cell, so a smaller one swings further. With z the median cell's SOC:

    offset = a + b (z - 0.5) + g t,      relative capacity = 1 / (1 + b)

t is the date, where the runs have one. Balancing and drift between runs are the scatter about that line.
It is estimated for each cell and widens that cell's interval. Nothing here depends on the order of the runs.
"""

from dataclasses import dataclass

import numpy as np

from stream.blocks import Array, Mask
from stream.estimators.learned import REFERENCE_SOC
from stream.learning.curve import stretches
from stream.learning.levels import LEAST_OFFSET_STD, Levels
from stream.learning.robust import median, outlier_weight, ratio, scatter

SAME_LEVEL_SOC = 0.03  # rests this close, on one day or without dates, repeat each other and count as one
# The drift of a cell's offset between power-ons, until its own scatter shows it: a month at 1% a month.
DRIFT_STD = 0.01
DRIFT_LEVELS = 2.0  # that counts as this many levels
# In a pack that has drifted as expected, this share of the slopes lie within this many standard deviations.
DRIFT_QUANTILE = 0.9
DRIFT_QUANTILE_STDS = 1.645
FEWEST_FOR_DRIFT = 40  # cells: in a smaller pack, a few small ones would set that quantile
MOST_WIDENING = 2.0  # so that a whole module of small cells still shows
FIRST_DRIFT_STD = 0.03  # the first pass is lenient, so that it takes no sound rest for a wild one
PASSES = 6
ODD_REST = 2.0  # a rest whose misfit is over this many times the usual one counts for that much less
LEAST_MISFIT = 0.01  # a smaller mean square, in variances, is no misfit
WILD_STDS = 3.0  # one cell's residual counts for no more than this in its rest's misfit
SLOPE_PRIOR_STD = 3.0  # wide: it only keeps the fit solvable at a single level
LEAK_PRIOR_STD = 0.003  # of SOC a day: a faulty cell's
STEP_PRIOR_STD = 0.3  # of the offset, where the pack was rebalanced
USUAL_SLOPE_STD = 0.03  # between the cells of one pack
CHANNEL_ERROR_V = 0.001  # the lasting error of one BMS channel
LARGEST_STD = 0.08  # a relative capacity that is less sure than this is not a measurement


@dataclass(frozen=True)
class Balance:
    """Each field is (N,) unless noted, and NaN where the rests cannot tell."""

    slope: Array  # b
    slope_std: Array
    chance_std: Array  # of the slope of a cell with this offset and the median capacity
    mean_offset: Array  # over the rests, or at the last date
    mean_offset_std: Array
    offset_chance_std: Array  # of the offset of a cell that is in balance: no curve gives it one
    mean_soc: Array  # the pack's, at which that holds
    lowest_soc: Array  # the pack's, over the cell's rests
    highest_soc: Array
    level_weight: Array  # (K,) 1 for a rest that no other repeats
    remainder: Array  # (K, N) each rest's offset, moved to `mean_soc` along the likely slope
    since_balanced: Mask  # (K, N) the offsets that are known, and from after any rebalancing
    wander: Array  # the scatter of those that no slope explains

    @property
    def capacity(self) -> Array:
        """Over the median cell's."""
        capacity = ratio(np.ones_like(self.slope), 1.0 + self.slope)
        return np.where(self.slope_std * capacity**2 <= LARGEST_STD, capacity, np.nan)

    @property
    def capacity_std(self) -> Array:
        return self.slope_std * self.capacity**2

    @property
    def likely_slope(self) -> Array:
        """The slope where it is clear, and nearer zero the less clear it is."""
        return _likely(self.slope, self.chance_std)

    @property
    def offset(self) -> Array:
        """With the pack at the reference SOC."""
        return self.mean_offset + self.likely_slope * (REFERENCE_SOC - self.mean_soc)

    @property
    def offset_std(self) -> Array:
        slope_std = np.fmin(self.slope_std, np.hypot(USUAL_SLOPE_STD, self.likely_slope))
        return np.hypot(self.mean_offset_std, slope_std * (REFERENCE_SOC - self.mean_soc))


def fit_balance(
    levels: Levels, day: Array | None, curve_error: float = 1.0, earlier: Mask | None = None
) -> Balance:
    """`day`, (K,), dates the rests. `earlier`, (K,), marks those from before the pack was rebalanced.

    `curve_error` is the curve's error over a borrowed one's.
    """
    known = np.isfinite(levels.offset)
    offset = np.where(known, levels.offset, 0.0)
    variance = np.where(known, levels.offset_std**2, 1.0)
    level_weight = level_weights(levels.soc, day)
    counts = whole_counts = known * level_weight[:, None]
    zeros = np.zeros(len(levels))
    design = np.column_stack(
        [
            zeros + 1.0,
            levels.soc - REFERENCE_SOC,
            zeros if day is None else day - day.max(initial=-np.inf),
            zeros if earlier is None else earlier,
        ]
    )
    prior = np.diag(np.array([1.0, SLOPE_PRIOR_STD, LEAK_PRIOR_STD, STEP_PRIOR_STD]) ** -2.0)
    products = (design[:, :, None] * design[:, None, :]).reshape(len(levels), prior.size)
    chains = np.unique(np.column_stack([levels.run, levels.rests.chain]), axis=0)
    usual_drift = DRIFT_STD if len(chains) > 1 else LEAST_OFFSET_STD

    drift_variance = np.full(offset.shape[1], FIRST_DRIFT_STD**2)
    trust = np.ones_like(offset)
    for number in range(PASSES):
        total = variance + drift_variance
        weight = counts * trust / total
        covariance = np.linalg.inv((weight.T @ products).reshape(-1, *prior.shape) + prior)
        terms = np.einsum("nij,nj->ni", covariance, (weight * offset).T @ design)
        residual = offset - design @ terms.T
        if number == 0:  # where cells are missing or cross each other, the median cell is not always the same
            shift = np.nan_to_num(median(np.where(known, residual, np.nan)))[:, None]
            offset = offset - shift
            residual -= shift
        trust = outlier_weight(residual / np.sqrt(total))
        misses = _less_stretch(residual, offset - residual, known * trust / total) ** 2 / total
        counts = whole_counts * _rest_trust(misses, known, level_weight)[:, None]
        drift_variance = _drift_variance(residual, variance, drift_variance, counts, trust, usual_drift)

    mean_soc = ratio(levels.soc @ weight, weight.sum(axis=0))
    at_mean = np.zeros_like(terms)
    at_mean[:, 0] = 1.0
    at_mean[:, 1] = mean_soc - REFERENCE_SOC
    mean_offset = (at_mean * terms).sum(axis=1)
    slope_gain = weight * (design @ covariance[:, 1, :].T)  # each rest's part in the slope
    channel_std = CHANNEL_ERROR_V * (slope_gain * np.where(known, levels.soc_per_v, 0.0)).sum(axis=0)
    noise_std = np.hypot(np.sqrt(covariance[:, 1, 1]), channel_std)
    chance_std = np.hypot(noise_std, curve_error * _curve_std(levels.soc, mean_offset[None, :], slope_gain))
    fitted = design @ terms.T
    slope_std = np.hypot(noise_std, curve_error * _curve_std(levels.soc, fitted, slope_gain))
    offset_gain = ratio(weight, weight.sum(axis=0))
    offset_noise_std = np.sqrt(np.einsum("ni,nij,nj->n", at_mean, covariance, at_mean))
    seen = known.any(axis=0)
    slope = np.where(seen, terms[:, 1], np.nan)
    slope -= np.nan_to_num(median(slope))
    if len(chains) > 1:
        widening = _pack_drift(slope, chance_std)
        slope_std *= widening
        chance_std *= widening
    since = known & (design[:, 3:] == 0.0)  # what a rebalancing took away was no leak
    along = _likely(slope, chance_std) * (levels.soc[:, None] - mean_soc)
    return Balance(
        slope=slope,
        slope_std=slope_std,
        chance_std=chance_std,
        mean_offset=mean_offset,
        mean_offset_std=np.hypot(offset_noise_std, curve_error * _curve_std(levels.soc, fitted, offset_gain)),
        offset_chance_std=offset_noise_std,
        mean_soc=mean_soc,
        lowest_soc=np.where(known, levels.soc[:, None], np.inf).min(axis=0, initial=np.inf),
        highest_soc=np.where(known, levels.soc[:, None], -np.inf).max(axis=0, initial=-np.inf),
        level_weight=level_weight,
        remainder=np.where(known, offset - along, np.nan),
        since_balanced=since,
        wander=scatter(np.where(since, offset - slope * levels.soc[:, None], np.nan), axis=0),
    )


def _pack_drift(slope: Array, chance_std: Array) -> float:
    """By how much more than expected the pack has drifted between its rests.

    A few rests cannot tell one cell's drift from its slope. But small cells are rare, and drift is not.
    """
    stds = np.abs(slope) / np.hypot(chance_std, scatter(slope))
    stds = stds[np.isfinite(stds)]
    if len(stds) < FEWEST_FOR_DRIFT:
        return 1.0
    return float(np.clip(np.quantile(stds, DRIFT_QUANTILE) / DRIFT_QUANTILE_STDS, 1.0, MOST_WIDENING))


def _likely(slope: Array, chance_std: Array) -> Array:
    spread = USUAL_SLOPE_STD**2 + np.maximum(slope**2 - (2.0 * chance_std) ** 2, 0.0)
    return slope * spread / (spread + chance_std**2)


def level_weights(soc: Array, day: Array | None) -> Array:
    """One over the number of rests that repeat each. Bins at three alignments keep the work linear."""
    days = np.zeros(len(soc)) if day is None else np.floor(day)
    weights = []
    for alignment in np.arange(3) / 3.0:
        bins = np.floor(soc / SAME_LEVEL_SOC + alignment) + 1j * days
        _, inverse, count = np.unique(bins, return_inverse=True, return_counts=True)
        weights.append(count[inverse])
    return 1.0 / np.mean(weights, axis=0)


def _less_stretch(residual: Array, fitted: Array, weight: Array) -> Array:
    """A wrong slope of the curve scales all the offsets of a rest alike. That does not make the rest odd."""
    scale = ratio((weight * residual * fitted).sum(axis=1), (weight * fitted**2).sum(axis=1))
    return residual - np.nan_to_num(scale)[:, None] * fitted


def _rest_trust(squares: Array, known: Mask, level_weight: Array) -> Array:
    """Less than 1 for a rest that many cells miss: it is from another month, or was disturbed."""
    if not len(squares):
        return level_weight
    misfit = np.nan_to_num(ratio((known * np.minimum(squares, WILD_STDS**2)).sum(axis=1), known.sum(axis=1)))
    usual = np.quantile(misfit, 0.5, weights=level_weight, method="inverted_cdf")
    return np.minimum(ratio(np.array(ODD_REST * usual + LEAST_MISFIT), misfit + LEAST_MISFIT), 1.0)


def _drift_variance(
    residual: Array, variance: Array, drift_variance: Array, counts: Array, trust: Array, usual: float
) -> Array:
    """The part of each cell's scatter that the readings' own errors do not explain."""
    telling = counts * (drift_variance + LEAST_OFFSET_STD**2) / (drift_variance + variance)
    count = telling.sum(axis=0)
    freedom = np.maximum(count - 2.0, 0.0)
    expected = (telling * variance).sum(axis=0) * np.nan_to_num(ratio(freedom, count))
    excess = np.maximum((telling * trust * residual**2).sum(axis=0) - expected, 0.0)
    return (DRIFT_LEVELS * usual**2 + excess) / (DRIFT_LEVELS + freedom)


def _curve_std(soc: Array, offset: Array, gain: Array) -> Array:
    """How far a borrowed curve may move the sum of `gain` times the offsets.

    A cell that is fuller than its pack sits on another part of the curve, with another error.
    The gains are gathered on a grid of SOC, so that the work is not multiplied by the stretches.
    """
    grid = np.linspace(0.0, 1.1, 111)
    cells = gain.shape[1]
    gain = np.nan_to_num(gain)
    position = np.clip((soc[:, None] + np.nan_to_num(offset)) / grid[1], 0.0, len(grid) - 1.001)
    lower = position.astype(int)
    index = (lower + len(grid) * np.arange(cells)).ravel()
    upper_gain = gain * (position - lower)
    gathered = np.bincount(index, (gain - upper_gain).ravel(), cells * len(grid))
    gathered += np.bincount(index + 1, upper_gain.ravel(), cells * len(grid))
    errors = gathered.reshape(cells, len(grid)) @ stretches(grid) - gain.T @ stretches(soc)
    return np.linalg.norm(errors, axis=1)
