"""The median cell's capacity in Ah: the charge counted between two rests, over the SOC between them."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from stream.blocks import Array, Integers, Mask
from stream.config.pack import Pack
from stream.learning.curve import CellCurve, swing_errors
from stream.learning.levels import Levels
from stream.learning.trends import Figure, fit_figure

LEAST_SWING_SOC = 0.05  # both by the voltages and by the charge
RESTS_IN_GROUP = 12  # a longer chain is cut into groups, each of which gives one pair
OFFSET_STD_C_RATE = 0.01  # of a current sensor that passes the sampler's checks, unless the pack file says
# Over the cell file's capacity. Beyond these lies a wrong setting or sensor, and no aged cell.
PLAUSIBLE = (0.5, 1.35)
# The curve's error over a borrowed one's, and how often each is met: a curve measured on this type of cell,
# one borrowed from a similar cell, and one of another chemistry.
CURVE_ERRORS = {0.15: 0.45, 1.0: 0.5, 2.5: 0.05}
LARGEST_STD = 0.12  # a capacity that is less sure than this is worse than the cell file's


@dataclass(frozen=True)
class Swings:
    """Pairs of rests. The errors are shares of the capacity."""

    run: Integers  # (M,)
    time_s: Array  # (M,) in its run
    capacity_ah: Array  # (M,)
    std: Array  # (M,) of each pair alone
    curve_errors: Array  # (M, stretches) what a borrowed curve's may do to it
    rest_errors: Array  # (M, 2) and the cell file's relaxation and hysteresis

    def take(self, rows: Mask) -> Self:
        return type(self)(**{name: values[rows] for name, values in vars(self).items()})

    def wrong_setting_ah(self, curve: CellCurve) -> float | None:
        """The capacity that the surer pairs agree on, if it cannot be right. Wild pairs do not count."""
        if not len(self.run):
            return None
        weight = 1.0 / (self.std**2 + (self.curve_errors**2).sum(axis=1) + (self.rest_errors**2).sum(axis=1))
        middle_ah = np.quantile(self.capacity_ah, 0.5, weights=weight, method="inverted_cdf")
        return None if _is_plausible(np.asarray(middle_ah), curve) else float(middle_ah)

    def plausible(self, curve: CellCurve) -> Mask:
        """Under a wrong setting none is, even if its error has carried it into the range."""
        return _is_plausible(self.capacity_ah, curve) & (self.wrong_setting_ah(curve) is None)


def _is_plausible(capacity_ah: Array, curve: CellCurve) -> Mask:
    share = capacity_ah / curve.capacity_ah
    return (share > PLAUSIBLE[0]) & (share < PLAUSIBLE[1])


def find_swings(levels: Levels, pack: Pack, curve: CellCurve) -> Swings:
    """The most telling pair of each group of rests that are joined by counted charge."""
    rests = levels.rests
    offset_a = pack.settings.sensors.current_offset_std_a
    offset_a = OFFSET_STD_C_RATE * curve.capacity_ah if offset_a is None else offset_a
    error_soc = (rests.charge_error_ah + offset_a * rests.time_s / 3600.0) / curve.capacity_ah
    chained = np.flatnonzero(rests.chain >= 0)
    breaks = np.flatnonzero((np.diff(levels.run[chained]) != 0) | (np.diff(rests.chain[chained]) != 0)) + 1
    pairs = []
    for chain in np.split(chained, breaks):
        for begin in range(0, len(chain) - 1, RESTS_IN_GROUP - 1):
            group = chain[begin : begin + RESTS_IN_GROUP]
            fall = levels.soc[group, None] - levels.soc[group]
            drawn = (rests.charge_ah[group] - rests.charge_ah[group, None]) / curve.capacity_ah
            variance = levels.soc_std[group] ** 2
            own = variance[:, None] + variance + (error_soc[group, None] - error_soc[group]) ** 2
            total = own + (levels.sag_soc[group, None] - levels.sag_soc[group]) ** 2
            score = np.where(np.minimum(fall, drawn) >= LEAST_SWING_SOC, fall**2 / total, 0.0)
            fuller, emptier = np.unravel_index(score.argmax(), score.shape)
            if score[fuller, emptier] > 0.0:
                pairs.append((group[fuller], group[emptier], own[fuller, emptier]))
    high, low = (np.array([pair[end] for pair in pairs], dtype=int) for end in (0, 1))
    swing = levels.soc[high] - levels.soc[low]
    at_rest = np.column_stack([levels.sag_soc, levels.hysteresis_soc])
    return Swings(
        run=levels.run[high],
        time_s=rests.time_s[high],
        capacity_ah=(rests.charge_ah[low] - rests.charge_ah[high]) / swing,
        std=np.sqrt([pair[2] for pair in pairs]) / swing,
        curve_errors=swing_errors(levels.soc[high], levels.soc[low]) / swing[:, None],
        rest_errors=(at_rest[high] - at_rest[low]) / swing[:, None],
    )


def fit_capacity(swings: Swings, time: Array, pack: Pack) -> tuple[Figure | None, float]:
    """Return the capacity, if it was measured, and the curve's error over a borrowed one's.

    `time` is each swing's. The curve may be the cells' own or a borrowed one: swings over different ranges
    of SOC agree only on their own, and each possibility is weighted by how well it fits them.
    """
    if not len(swings.run):
        return None, 1.0

    def fit(curve_error: float) -> Figure:
        errors = np.hstack([curve_error * swings.curve_errors, swings.rest_errors])
        gain_std = pack.settings.sensors.current_gain_std
        return fit_figure(swings.run, time, swings.capacity_ah, swings.std, errors, gain_std)

    errors = np.array(list(CURVE_ERRORS))
    log_odds = np.log(list(CURVE_ERRORS.values())) + [fit(error).log_evidence for error in errors]
    curve_error = float(np.sqrt(np.average(errors**2, weights=np.exp(log_odds - log_odds.max()))))
    figure = fit(curve_error)
    return (figure if figure.std <= LARGEST_STD * figure.value else None), curve_error
