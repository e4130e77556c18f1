"""GPS positions to the car's steps over the ground, and whether a step passes through a gate.

Positions are metres east and north of the first fix.
"""

from math import hypot

import numpy as np

from stream.compiled import equation
from stream.geography import to_metres
from stream.health.laps.marks import Mark
from stream.records import UNKNOWN, Record

STEP_M = 5.0  # a shorter move is too near a receiver's noise to show a direction
STEP_S = 0.45  # likewise: the noise of more steps would add up to distance
FASTEST_M_S = 60.0  # a fix that needs more to be reached is a jump
JUMP_M = 10.0  # what noise may add to that
LONGEST_JUMP_S = 3.0  # after this, the fixes are believed, and the earlier position was the false one
DROP_OUT_S = 2.5  # with no new position; the slowest usual receiver sends one each second
ZERO_DEG = 0.1  # a receiver without a fix may send nearly 0 for both, a place in the Atlantic
FAR_M = 50_000.0  # further from its origin, the flat map is distorted
LEAST_ALIGNMENT = 0.3  # the cosine between a step and a gate's direction; less is another stretch of track


class Point(Record):
    east_m: float = UNKNOWN
    north_m: float = UNKNOWN


class Receiver(Record):
    origin_latitude_deg: float = UNKNOWN
    origin_longitude_deg: float = UNKNOWN
    sent_latitude_deg: float = UNKNOWN  # the latest, sound or not
    sent_longitude_deg: float = UNKNOWN
    latitude_deg: float = UNKNOWN  # the latest sound fix
    longitude_deg: float = UNKNOWN
    fix: Point  # the same on the map
    age_s: float = np.inf  # of that fix
    tail: Point  # where the latest step began
    tail_mark: Mark
    head: Point  # where it ended
    head_mark: Mark


class Gate(Record):
    """A line across the track, which counts in one direction."""

    middle: Point
    half_width_m: float = UNKNOWN
    ahead_east: float = UNKNOWN  # a unit vector along the track
    ahead_north: float = UNKNOWN


@equation
def apart_m(first: Point, second: Point) -> float:
    return hypot(second.east_m - first.east_m, second.north_m - first.north_m)


@equation
def take_position(gps: Receiver, latitude_deg: float, longitude_deg: float, may_move_map: bool) -> bool:
    """Return whether this is a new and sound fix. After a lasting jump, no step leads to it."""
    repeated = latitude_deg == gps.sent_latitude_deg and longitude_deg == gps.sent_longitude_deg
    if repeated or not hypot(latitude_deg, longitude_deg) > ZERO_DEG:
        return False
    gps.sent_latitude_deg = latitude_deg
    gps.sent_longitude_deg = longitude_deg
    east_m, north_m = to_metres(
        latitude_deg, longitude_deg, gps.origin_latitude_deg, gps.origin_longitude_deg
    )
    if hypot(east_m - gps.fix.east_m, north_m - gps.fix.north_m) > JUMP_M + FASTEST_M_S * gps.age_s:
        if gps.age_s < LONGEST_JUMP_S:
            return False
        gps.head.east_m = UNKNOWN
    if np.isnan(east_m) or (may_move_map and hypot(east_m, north_m) > FAR_M):
        gps.origin_latitude_deg = latitude_deg
        gps.origin_longitude_deg = longitude_deg
        gps.head.east_m = UNKNOWN
        east_m = north_m = 0.0
    gps.latitude_deg = latitude_deg
    gps.longitude_deg = longitude_deg
    gps.fix.east_m = east_m
    gps.fix.north_m = north_m
    gps.age_s = 0.0
    return True


@equation
def take_step(gps: Receiver, now: Mark) -> bool:
    """Return whether the latest fix ends a step."""
    has_tail = np.isfinite(gps.head.east_m)
    if has_tail and (apart_m(gps.head, gps.fix) < STEP_M or now.time_s - gps.head_mark.time_s < STEP_S):
        return False
    gps.tail = gps.head
    gps.tail_mark = gps.head_mark
    gps.head = gps.fix
    gps.head_mark = now
    return has_tail


@equation
def crossing(gate: Gate, tail: Point, head: Point) -> float:
    """The share of the step at which it passes through the gate, or NaN."""
    east_m = tail.east_m - gate.middle.east_m
    north_m = tail.north_m - gate.middle.north_m
    step_east_m = head.east_m - tail.east_m
    step_north_m = head.north_m - tail.north_m
    short_m = -(east_m * gate.ahead_east + north_m * gate.ahead_north)
    gained_m = step_east_m * gate.ahead_east + step_north_m * gate.ahead_north
    if not (0.0 < short_m <= gained_m and gained_m > LEAST_ALIGNMENT * apart_m(tail, head)):
        return UNKNOWN
    share = short_m / gained_m
    aside_m = hypot(east_m + share * step_east_m, north_m + share * step_north_m)
    return share if aside_m <= gate.half_width_m else UNKNOWN
