"""Placing a gate on a loop that the car has driven, and is driving again."""

from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stream.blocks import Array
from stream.health.laps.gps import LEAST_ALIGNMENT, Gate, Point, crossing
from stream.health.laps.trail import LAG_TOLERANCE, Trail
from stream.records import Records, new_records, view

# The gate reaches half way to the nearest other stretch that is driven the same way, within these bounds.
LEAST_HALF_WIDTH_M = 12.0  # the track's half width, plus a good receiver's drift over a race
MOST_HALF_WIDTH_M = 40.0  # a poor receiver wanders by 20 m for a lap at a time
OTHER_STRETCH_M = 60.0  # along the lap; nearer waypoints are the gate's own stretch
LARGEST_KINK_M = 3.0  # a waypoint further from the line between its neighbours is a corner, or a false fix
UNJOINED_TOLERANCE = 0.03  # of a lap; an earlier crossing that is further off was made on the paddock's road
FLAW_FACTOR = 0.1  # on the score of a place with a flaw, which still serves if there is no other

Vectors: TypeAlias = NDArray[np.complex128]  # east + i north


class Survey(NamedTuple):
    gate: Records  # (1,) Gate
    waypoints: Records  # the trail in order
    joined: int  # the waypoint at which the car came onto the loop
    rejoined: int  # the one at which it came by there again
    crossings: list[tuple[int, float]]  # of the gate: the next waypoint, and the share of the step to it


def survey(trail: Trail, ring: Records) -> Survey:
    """The gate goes where the car is fastest, since an error of position costs the least time there."""
    oldest = max(trail.count - len(ring), 0)
    waypoints = ring[np.arange(oldest, trail.count) % len(ring)]
    joined = trail.joined - oldest
    rejoined = trail.rejoined - oldest
    place = waypoints["at"]["east_m"] + 1j * waypoints["at"]["north_m"]
    candidates = np.arange(max(joined, 1), rejoined + 1)
    chord = place[candidates + 1] - place[candidates - 1]
    ahead = np.exp(1j * np.angle(chord))
    room_m = _room_m(waypoints["path_m"][candidates], place[candidates], ahead, trail.loop_m)
    best = int(_scores(waypoints["mark"], place, candidates, ahead, room_m).argmax())
    first = int(candidates[best])

    gate = new_records(Gate)
    gate["middle"] = waypoints["at"][first]
    gate["half_width_m"] = min(max(room_m[best], LEAST_HALF_WIDTH_M), MOST_HALF_WIDTH_M)
    gate["ahead_east"] = ahead[best].real
    gate["ahead_north"] = ahead[best].imag
    line = view(Gate, gate)
    at = waypoints["at"]
    laps_away = np.abs(waypoints["path_m"] - waypoints["path_m"][first]) / trail.loop_m
    crossings = [(first, 1.0)]
    for k in (np.flatnonzero(np.abs(laps_away[1:] - 1.0) < LAG_TOLERANCE) + 1).tolist():
        share = crossing(line, view(Point, at, k - 1), view(Point, at, k))
        is_new = all((k < first) != (other < first) for other, _ in crossings[1:])
        apart_laps = laps_away[k - 1] + share * (laps_away[k] - laps_away[k - 1])
        if is_new and abs(apart_laps - 1.0) < (LAG_TOLERANCE if k > joined else UNJOINED_TOLERANCE):
            crossings.append((k, share))
    return Survey(gate, waypoints, joined, rejoined, sorted(crossings))


def _room_m(path_m: Array, place: Vectors, ahead: Vectors, loop_m: float) -> Array:
    """For each place, half the distance to the nearest other stretch that a gate there would count."""
    along_m = np.abs(path_m[:, None] - path_m)
    elsewhere = np.minimum(along_m, np.abs(loop_m - along_m)) > OTHER_STRETCH_M
    same_way = (ahead[:, None] / ahead).real > LEAST_ALIGNMENT
    return 0.5 * np.where(elsewhere & same_way, np.abs(place[:, None] - place), np.inf).min(axis=1)


def _scores(
    marks: Records, place: Vectors, candidates: NDArray[np.intp], ahead: Vectors, room_m: Array
) -> Array:
    speed_m_s = np.abs(np.diff(place)) / np.diff(marks["time_s"])
    through_m_s = np.minimum(speed_m_s[candidates - 1], speed_m_s[candidates])
    kinked = np.abs(((place[candidates] - place[candidates - 1]) / ahead).imag) > LARGEST_KINK_M
    dropped_out = marks["unfixed_s"][candidates + 1] > marks["unfixed_s"][candidates - 1]
    return through_m_s * FLAW_FACTOR ** np.sum([kinked, dropped_out, room_m < LEAST_HALF_WIDTH_M], axis=0)
