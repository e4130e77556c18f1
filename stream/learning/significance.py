"""When a cell's difference from its pack is more than chance, given that every cell was tested."""

import numpy as np

from stream.blocks import Array, Integers, Mask

# Of 140 healthy cells, one lies beyond the first of these in under 0.5% of packs.
# So do two beyond the second, or three beyond the third.
PRESENT_STDS = (4.0, 3.3, 3.0)
CERTAIN_STDS = PRESENT_STDS[0]
LIKELY_STDS = PRESENT_STDS[-1]  # enough once other cells have shown that the cause is present in this pack
POSSIBLE_STDS = 2.0  # likewise, for a cell to be worth another look


def is_certain(stds: Array) -> Mask:
    """Neighbours share a board and a CAN frame, and so their errors. They do not bear each other out."""
    likely = stds >= LIKELY_STDS
    possible = stds >= POSSIBLE_STDS
    group = adjacent_groups(possible)
    peaks = np.zeros(len(stds) + len(PRESENT_STDS))
    np.maximum.at(peaks, group[likely], stds[likely])
    present = (np.sort(peaks)[::-1][: len(PRESENT_STDS)] >= PRESENT_STDS).any()
    alone = np.bincount(group, possible)[group] == 1
    return (stds >= CERTAIN_STDS) | (likely & alone & present)


def adjacent_groups(cells: Mask) -> Integers:
    """A number for each cell, which it shares with the neighbours that are as it is."""
    return np.cumsum(np.diff(cells, prepend=cells[:1]))


def as_normal(stds: Array, freedom: Array) -> Array:
    """The normal deviate that is as rare as Student's t (Wallace 1959).

    A standard deviation that was itself taken from few readings is often too small.
    """
    freedom = np.maximum(freedom, 1.0)
    return np.sign(stds) * np.sqrt(freedom * np.log1p(stds**2 / freedom))
