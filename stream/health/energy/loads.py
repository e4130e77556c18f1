"""The load that is expected until cut-off, from what this run has drawn."""

from math import hypot, inf, sqrt
from typing import NamedTuple

import numpy as np

from stream.blocks import Array
from stream.health.load import PEAK_SPAN_SOC, PEAKS, Load, current_ceiling_a
from stream.health.memory import Memory

ASSUMED_C_RATE = 1.0  # a mild load, until the car has driven
ASSUMED_S = 2.0  # the weight of that assumption, as driving time; real driving soon outweighs it
LEAST_NET_SHARE = 0.1  # of the RMS power; as the mean power nears zero, the loss per Ah would be infinite
LEAST_PEAKS = 16  # used even with the pack empty: four laps or so

# How much harder or milder than the past ones the peaks to come may be, as standard deviations of the log.
DRIVER_STD = 0.03  # for another driver, or other tyres
STANDARD_ERRORS = 4.0  # of the mean of the stretches' hardest peaks; their tails are far from normal
LARGEST_HARDNESS_STD = 0.3  # the first few peaks of a run scatter widely, and say little
STRETCH_PEAKS = 8  # two or three laps, so that each stretch has the lap's hardest peak
LEAST_STRETCHES = 3  # they are shorter until there are enough peaks for this many

_STRETCHES = np.arange(PEAKS)[:, None] + np.arange(STRETCH_PEAKS)


class Ceiling(NamedTuple):
    """The most that the car draws from each cell."""

    power_w: float  # infinite, except in the forecast for a capped car
    current_a: float  # infinite if the car has shown no limit of its own


class Loads(NamedTuple):
    """For each cell. The powers are laid out as in `load.update_lagged_power`."""

    steady_w: Array  # (1 + B,) the mean
    equal_loss_w: Array  # (1 + B,) the one load that has the run's losses for each ampere-hour
    envelope_w: Array  # (1 + B,) the largest of the peaks
    peaks_w: Array  # (peaks, 1 + B) oldest first
    hardness_std: float  # of the log of a factor on all the peaks to come
    ceiling: Ceiling

    def capped(self, limit_w: float) -> "Loads":
        """The same mean load, with no peak above this power."""
        return self._replace(ceiling=Ceiling(max(limit_w, self.steady_w.item(0)), self.ceiling.current_a))


def expected_loads(load: Load, memory: Memory, soc: float, full_wh: float) -> Loads:
    moments = memory.power_moments
    assumed_w = ASSUMED_C_RATE * full_wh
    least_j = LEAST_NET_SHARE * sqrt(moments[0] * load.recent_s)
    energy_j = max(load.recent_energy_j, least_j) + ASSUMED_S * assumed_w
    steady_w = energy_j / (load.recent_s + ASSUMED_S)
    # The near future resembles the near past, so look back only a little further than ahead.
    spans = min(max(int(soc / PEAK_SPAN_SOC), 0) + LEAST_PEAKS, PEAKS, load.span + 1)
    recent = np.arange(load.span + 1 - spans, load.span + 1)
    peaks_w = np.maximum(memory.peaks_w.take(recent, axis=0, mode="wrap"), steady_w)
    envelope_w = np.maximum.reduce(peaks_w)
    return Loads(
        steady_w=np.full(len(moments), steady_w),
        equal_loss_w=(moments + ASSUMED_S * assumed_w**2) / energy_j,
        envelope_w=envelope_w,
        peaks_w=peaks_w,
        hardness_std=_hardness_std(peaks_w[:, 0]),
        ceiling=Ceiling(inf, current_ceiling_a(load)),
    )


def _hardness_std(peaks_w: Array) -> float:
    """Even laps say what will come. A load that has changed may change again."""
    length = max(min(STRETCH_PEAKS, len(peaks_w) // LEAST_STRETCHES), 1)
    hardest_w = np.maximum.reduce(peaks_w[_STRETCHES[: len(peaks_w) - length + 1, :length]], axis=1)
    mean_w = float(np.add.reduce(hardest_w)) / len(hardest_w)
    relative_variance = max(float(hardest_w @ hardest_w) / len(hardest_w) / mean_w**2 - 1.0, 0.0)
    standard_error = sqrt(relative_variance * length / len(peaks_w))
    return min(hypot(DRIVER_STD, STANDARD_ERRORS * standard_error), LARGEST_HARDNESS_STD)
