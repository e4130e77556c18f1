"""The way that the car has come since its last crossing, and whether it is now driving that way again."""

from math import hypot

import numpy as np

from stream.compiled import equation
from stream.health.laps.gps import Point, apart_m
from stream.health.laps.marks import Mark, Peaks, clear
from stream.records import UNKNOWN, Record, Records

WAYPOINTS = 400  # nearly two laps must fit, so laps of up to three and a half minutes are found
WAYPOINT_S = 0.95  # between two of them; under a second, so that a 1 Hz receiver's fixes all count
SAME_PATH_M = 12.0  # the track's width plus a receiver's drift over one lap
SAME_DIRECTION = 0.5  # a cosine; so the other leg of a hairpin, or a crossing, is no match
LEAST_LAG_M = 40.0  # the path just behind the car is no earlier pass
LAG_TOLERANCE = 0.15  # of the loop, for other lines through the corners and for drop-outs
LONGEST_DETOUR_M = 60.0  # off the earlier path for longer, the car has left it
SHORTEST_LAP_M = 150.0  # a shorter loop is a skid pad, or a turn in the paddock
CONFIRMING_SHARE = 0.67  # of the loop, driven again; a track that runs beside itself does so for less


class Waypoint(Record):
    at: Point
    path_m: float = 0.0  # along the waypoints
    mark: Mark
    peaks: Peaks  # since the waypoint before


class Trail(Record):
    """Waypoint k is at k modulo the length of their array."""

    count: int = 0
    peaks: Peaks  # since the last waypoint
    loop_m: float = UNKNOWN  # how far behind lies the earlier pass that the car is following
    joined: int = 0  # the waypoint of that pass at which the car met it
    rejoined: int = 0  # the waypoint that met it
    matched_m: float = 0.0  # `path_m` at the latest match


@equation
def clear_trail(trail: Trail) -> None:
    trail.count = 0
    trail.loop_m = UNKNOWN


@equation
def extend_trail(trail: Trail, waypoints: Records, at: Point, now: Mark) -> bool:
    """Add a waypoint if one is due. Return whether the car has been round a loop, and mostly round again."""
    last: Waypoint = waypoints[(trail.count - 1) % len(waypoints)]
    if trail.count > 0 and now.time_s - last.mark.time_s < WAYPOINT_S:
        return False
    new: Waypoint = waypoints[trail.count % len(waypoints)]
    new.at = at
    new.path_m = last.path_m + apart_m(last.at, at) if trail.count > 0 else 0.0
    new.mark = now
    new.peaks = trail.peaks
    clear(trail.peaks)
    trail.count += 1
    if new.path_m - trail.matched_m > LONGEST_DETOUR_M + apart_m(last.at, at):
        trail.loop_m = UNKNOWN
    earlier = _earlier_pass(trail, waypoints, last, new)
    if earlier < 0:
        return False
    trail.matched_m = new.path_m
    if np.isnan(trail.loop_m):
        trail.joined = earlier
        trail.rejoined = trail.count - 1
    trail.loop_m = new.path_m - waypoints[earlier % len(waypoints)].path_m
    if trail.joined < trail.count - len(waypoints) or trail.loop_m < SHORTEST_LAP_M:
        trail.loop_m = UNKNOWN
    return new.path_m - waypoints[trail.rejoined % len(waypoints)].path_m > CONFIRMING_SHARE * trail.loop_m


@equation
def _earlier_pass(trail: Trail, waypoints: Records, last: Waypoint, new: Waypoint) -> int:
    """The waypoint of the latest pass here in this direction, or -1. It keeps to one that it follows."""
    for k in range(trail.count - 3, max(trail.count - len(waypoints), 0) - 1, -1):
        tail: Waypoint = waypoints[k % len(waypoints)]
        head: Waypoint = waypoints[(k + 1) % len(waypoints)]
        lag_m = new.path_m - head.path_m
        if lag_m < LEAST_LAG_M or abs(lag_m - trail.loop_m) > LAG_TOLERANCE * trail.loop_m + LEAST_LAG_M:
            continue
        beside = distance_to_step_m(new.at, tail.at, head.at) < SAME_PATH_M
        if beside and alignment(last.at, new.at, tail.at, head.at) > SAME_DIRECTION:
            return k if apart_m(new.at, tail.at) < apart_m(new.at, head.at) else k + 1
    return -1


@equation
def distance_to_step_m(at: Point, tail: Point, head: Point) -> float:
    east_m = at.east_m - tail.east_m
    north_m = at.north_m - tail.north_m
    step_east_m = head.east_m - tail.east_m
    step_north_m = head.north_m - tail.north_m
    share = (east_m * step_east_m + north_m * step_north_m) / (step_east_m**2 + step_north_m**2)
    share = min(max(share, 0.0), 1.0)
    return hypot(east_m - share * step_east_m, north_m - share * step_north_m)


@equation
def alignment(tail: Point, head: Point, other_tail: Point, other_head: Point) -> float:
    """The cosine between two steps."""
    east_m2 = (head.east_m - tail.east_m) * (other_head.east_m - other_tail.east_m)
    north_m2 = (head.north_m - tail.north_m) * (other_head.north_m - other_tail.north_m)
    return (east_m2 + north_m2) / (apart_m(tail, head) * apart_m(other_tail, other_head))
