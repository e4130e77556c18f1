"""The load that is expected until cut-off, from what this run has drawn."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from stream.blocks import Array
from stream.health.load import PEAK_SPAN_SOC, PEAKS, Load, current_ceiling_a
from stream.health.memory import Memory

ASSUMED_C_RATE = 1.0  # a mild load, until the car has driven
ASSUMED_S = 2.0  # the weight of that assumption, as driving time; real driving soon outweighs it
LEAST_NET_SHARE = 0.1  # of the RMS power; as the mean power nears zero, the loss per Ah would be infinite
LEAST_PEAKS = 16  # used even with the pack empty: four laps or so


class Loads(NamedTuple):
    """For each cell. The powers are laid out as in `load.update_lagged_power`."""

    steady_w: Array  # (1 + B,) the mean
    equal_loss_w: Array  # (1 + B,) the one load that has the run's losses for each ampere-hour
    envelope_w: Array  # (1 + B,) the largest of the peaks
    peaks_w: Array  # (peaks, 1 + B)
    heat_w: float  # what the mean cell has been making
    ceiling_a: float  # the car's own limit of current; infinite if it has shown none

    def clipped(self, limit_w: float) -> "Loads":
        """The same with no peak above this power."""
        return self._replace(
            envelope_w=np.minimum(self.envelope_w, limit_w), peaks_w=np.minimum(self.peaks_w, limit_w)
        )


def expected_loads(load: Load, memory: Memory, soc: float, full_wh: float) -> Loads:
    moments = memory.power_moments
    assumed_w = ASSUMED_C_RATE * full_wh
    least_j = LEAST_NET_SHARE * sqrt(moments[0] * load.recent_s)
    energy_j = max(load.recent_energy_j, least_j) + ASSUMED_S * assumed_w
    steady_w = np.full(len(moments), energy_j / (load.recent_s + ASSUMED_S))
    # The near future resembles the near past, so look back only a little further than ahead.
    spans = min(max(int(soc / PEAK_SPAN_SOC), 0) + LEAST_PEAKS, PEAKS, load.span + 1)
    peaks_w = memory.peaks_w[np.arange(load.span + 1 - spans, load.span + 1) % PEAKS]
    return Loads(
        steady_w=steady_w,
        equal_loss_w=(moments + ASSUMED_S * assumed_w**2) / energy_j,
        envelope_w=np.maximum(peaks_w.max(axis=0), steady_w),
        peaks_w=peaks_w,
        heat_w=load.recent_heat_j / (load.recent_s + ASSUMED_S),
        ceiling_a=current_ceiling_a(load),
    )
