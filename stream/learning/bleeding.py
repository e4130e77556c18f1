"""The charge that the BMS's balancing took from each cell. Left uncounted, it passes for capacity."""

from collections.abc import Sequence

import numpy as np

from stream.blocks import Array
from stream.learning.evidence import Evidence

BLEED_ERROR = 0.3  # as a share: the resistors' current is a setting, and a BMS pauses them to measure


def bled_later_ah(runs: Sequence[Evidence], in_order: bool) -> list[Array]:
    """For each run, (K, N): the charge bled after each of its rests. Later runs count only if `in_order`."""
    found = []
    later_ah: Array | float = 0.0
    for run in reversed(runs):
        after_ah = 0.0 if run.bled_after_ah is None else np.nan_to_num(run.bled_after_ah)
        after_ah = after_ah + (later_ah if in_order else 0.0)
        before_ah = np.nan_to_num(run.rests.bled_ah)
        later_ah = after_ah + before_ah.sum(axis=0)
        found.append(later_ah - before_ah.cumsum(axis=0))
    return found[::-1]
