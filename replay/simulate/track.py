"""Where the simulated car is: the lap of `car.LAP` laid out on the ground, with a pit road to the grid."""

import numpy as np

from replay.simulate.car import LAP, Drive
from stream.blocks import Array

# How far each corner turns to the left: within 22% of its length over its radius, so that the lap closes.
TURNS_DEG = (106, 83, -125, 180, -175, 188, -88, 177, -140, 207, -191, 105, 135, -103)


def positions_m(drive: Drive, dt_s: float) -> Array:
    """(T, 2) east and north of the grid, where each stint begins and ends."""
    lap = _lap()
    place = np.zeros(len(drive.speed_m_s), dtype=complex)
    edges = np.flatnonzero(np.diff(drive.contactor_closed, prepend=0.0, append=0.0))
    for first, end in zip(edges[::2], edges[1::2], strict=True):
        driven_m = np.cumsum(drive.speed_m_s[first:end]) * dt_s
        stint = np.interp(driven_m, np.arange(len(lap)), lap, period=len(lap))
        # The pit road is straight, and leaves the track where it is as long as the rest of the stint.
        left_m = driven_m[-1] - driven_m
        leaves = int(np.argmax(left_m <= np.abs(stint)))
        stint[leaves:] = stint[leaves] * left_m[leaves:] / (left_m[leaves] or 1.0)
        place[first:end] = stint
    return np.column_stack([place.real, place.imag])


def _lap() -> np.ndarray:
    """A point for each metre, as east + i north."""
    turn_deg = np.concatenate(
        [
            [0.0] * straight + [degrees / corner] * corner
            for (straight, _, corner), degrees in zip(LAP, TURNS_DEG, strict=True)
        ]
    )
    steps = np.exp(1j * np.radians(np.cumsum(turn_deg)))
    steps -= steps.mean()  # the turns are rounded, which would leave the lap open by a metre or two
    return np.cumsum(steps) - steps
