"""The laps' work in every tick: keep the present mark, and watch for the end of the lap."""

from math import copysign, hypot

import numpy as np

from stream.columns import Code, PackRow
from stream.compiled import equation
from stream.geography import to_degrees, to_metres
from stream.health.bounds import Bounds
from stream.health.laps.gps import DROP_OUT_S, Gate, Receiver, apart_m, crossing, take_position, take_step
from stream.health.laps.marks import Mark, Peaks, widen
from stream.health.laps.trail import Trail, clear_trail, extend_trail
from stream.health.load import STOP_S, Load
from stream.health.totals import Totals
from stream.records import UNKNOWN, Record, Records

STEADY_S = 2.0  # a lap signal changes after a rest; a running lap time never rests, and a pulse ends sooner
COASTING_S = 5.0  # a car whose only sign of motion is its current may go this long without any
POINT_GATE_HALF_WIDTH_M = 12.0  # around a gate that is set as one point
GATE_MARGIN_M = 5.0  # beyond each end of a gate that is set as a line, for the receiver's error
MOST_CATCHING_UP = 1.6  # times the usual speed, for a car that is placed by its lap time in a drop-out
NO_FIX_S = 30.0  # of driving without a position, before that is an event


class Source(Code):
    """What ends the laps. A better source, with a higher number, takes over once it has shown a crossing."""

    NONE = 0
    DISTANCE = 1
    FOUND_GATE = 2
    SET_GATE = 3
    SIGNAL = 4


class Calls(Record):
    """What has happened in this tick that `counter` must deal with."""

    crossed: Source = Source.NONE
    share: float = 0.0  # of the latest GPS step, at a gate
    counted: float = 0.0  # the change of the lap signal
    set_off: bool = False  # the car has begun to drive
    reached: bool = False  # the car has reached `Timer.wake_m`
    looped: bool = False  # it has driven a loop without a crossing
    gps_changed: bool = False  # `Timer.gps_lost` has


class Timer(Record):
    now: Mark
    before: Mark  # one tick ago
    peaks: Peaks  # since `counter` last took them
    standing: bool = True
    travelled_m: float = UNKNOWN  # the car's own distance, one tick ago
    usual_m_s: float = 0.0  # the mean speed of a usual lap
    schedule_m: float = 0.0  # add that times `driven_s` for where a usual lap would have brought the car
    wake_m: float = np.inf  # `counter` is called once the car has moved this far
    source: Source = Source.NONE
    signal: float = UNKNOWN  # the lap signal's latest value
    signal_steady_s: float = 0.0
    gps: Receiver
    gps_lost: bool = False
    unfixed_at_fix_s: float = 0.0  # `now.unfixed_s` at the latest fix
    set_gate: Gate  # without a direction until the car has passed through it
    found_gate: Gate
    trail: Trail
    calls: Calls


@equation
def mark_tick(
    timer: Timer, bounds: Bounds, row: PackRow, totals: Totals, load: Load, time_s: float, gap_s: float
) -> None:
    """Bring the present mark and the peaks up to this tick."""
    timer.before = timer.now
    now = timer.now
    now.time_s = time_s
    now.energy_kwh = row.energy_kwh
    now.regen_kwh = totals.regenerated_kwh
    now.soc = row.soc
    standing = load.pause_s >= STOP_S or load.driven_s == 0.0 or gap_s > 0.0
    standing |= timer.standing and load.pause_s > 0.0
    now.stops += 1.0 if standing and not timer.standing else 0.0
    timer.calls.set_off = timer.standing and not standing
    timer.standing = standing
    driven_s = 0.0 if standing else bounds.dt_s
    now.driven_s += driven_s
    now.unmeasured_s += driven_s if np.isnan(row.power_kw) else 0.0

    step_m = np.fmax(load.travelled_m - timer.travelled_m, 0.0)
    timer.travelled_m = load.travelled_m
    timer.gps.age_s += bounds.dt_s + gap_s
    if bounds.has_gps and timer.gps.age_s > DROP_OUT_S and load.pause_s < COASTING_S:
        now.unfixed_s += driven_s
        if step_m == 0.0:  # the speed comes from the same receiver, or there is none
            behind_m = timer.schedule_m + timer.usual_m_s * now.driven_s - now.distance_m
            step_m = min(max(behind_m, 0.0), MOST_CATCHING_UP * timer.usual_m_s * driven_s)
    now.distance_m += step_m
    widen(timer.peaks, row.power_kw, row.cell_voltage_min_v, row.temperature_max_c)
    widen(timer.trail.peaks, row.power_kw, row.cell_voltage_min_v, row.temperature_max_c)
    if gap_s > 0.0:
        timer.signal = UNKNOWN
        timer.gps.head.east_m = UNKNOWN


@equation
def follow_signal(timer: Timer, value: float, dt_s: float) -> None:
    """A counter's step or a beacon's edge ends a lap. A counter that falls by more than one has restarted."""
    change = value - timer.signal
    steady = timer.signal_steady_s >= STEADY_S
    timer.signal_steady_s = timer.signal_steady_s + dt_s if change == 0.0 else 0.0
    timer.signal = value
    if change != 0.0 and change >= -1.0 and steady and not timer.standing:
        timer.calls.crossed = Source.SIGNAL
        timer.calls.counted = change


@equation
def follow_position(
    timer: Timer, waypoints: Records, bounds: Bounds, latitude_deg: float, longitude_deg: float, row: PackRow
) -> None:
    gps = timer.gps
    origin_deg = gps.origin_latitude_deg
    if take_position(gps, latitude_deg, longitude_deg, np.isnan(timer.found_gate.half_width_m)):
        timer.unfixed_at_fix_s = timer.now.unfixed_s
        if gps.origin_latitude_deg != origin_deg:
            clear_trail(timer.trail)
        if take_step(gps, timer.now) and not timer.standing:
            _follow_step(timer, waypoints, bounds)
    if timer.standing:  # a stop belongs before the next step, wherever that crosses a gate
        gps.head_mark = timer.now
    known = np.isfinite(latitude_deg) and (timer.standing or gps.age_s <= DROP_OUT_S)
    row.latitude_deg = gps.latitude_deg if known else UNKNOWN
    row.longitude_deg = gps.longitude_deg if known else UNKNOWN
    lost = timer.now.unfixed_s - timer.unfixed_at_fix_s > NO_FIX_S
    timer.calls.gps_changed = lost != timer.gps_lost
    timer.gps_lost = lost


@equation
def is_called(timer: Timer) -> bool:
    calls = timer.calls
    calls.reached = timer.now.distance_m >= timer.wake_m and not timer.standing
    crossed = calls.crossed != Source.NONE.value
    return crossed or calls.set_off or calls.reached or calls.looped or calls.gps_changed


def gate_deg(timer: Timer, bounds: Bounds) -> tuple[float, float] | None:
    """The latitude and longitude of the gate that is in use."""
    if timer.source == Source.SET_GATE:
        return bounds.gate_latitude_deg, bounds.gate_longitude_deg
    if timer.source != Source.FOUND_GATE:
        return None
    at = timer.found_gate.middle
    return to_degrees(at.east_m, at.north_m, timer.gps.origin_latitude_deg, timer.gps.origin_longitude_deg)


@equation
def _follow_step(timer: Timer, waypoints: Records, bounds: Bounds) -> None:
    gps = timer.gps
    if np.isnan(timer.travelled_m):
        reckoned_m = timer.now.distance_m - gps.tail_mark.distance_m  # in a drop-out
        timer.now.distance_m += max(apart_m(gps.tail, gps.head) - reckoned_m, 0.0)
        gps.head_mark = timer.now
    if timer.source == Source.SIGNAL.value or timer.calls.crossed == Source.SIGNAL.value:
        return
    share = _cross_set_gate(timer.set_gate, gps, bounds)
    source = Source.SET_GATE
    if np.isnan(share) and timer.source == Source.FOUND_GATE.value:
        share = crossing(timer.found_gate, gps.tail, gps.head)
        source = Source.FOUND_GATE
    if np.isfinite(share):
        timer.calls.crossed = source
        timer.calls.share = share
    timer.calls.looped = extend_trail(timer.trail, waypoints, gps.head, timer.now)


@equation
def _cross_set_gate(gate: Gate, gps: Receiver, bounds: Bounds) -> float:
    """As `crossing`. The first step through the gate gives it its direction."""
    gate.middle.east_m, gate.middle.north_m = to_metres(
        bounds.gate_latitude_deg, bounds.gate_longitude_deg, gps.origin_latitude_deg, gps.origin_longitude_deg
    )
    half_line_m = hypot(bounds.gate_half_east_m, bounds.gate_half_north_m)
    gate.half_width_m = half_line_m + GATE_MARGIN_M if half_line_m > 0.0 else POINT_GATE_HALF_WIDTH_M
    if np.isfinite(gate.ahead_east):
        return crossing(gate, gps.tail, gps.head)
    east_m = gps.head.east_m - gps.tail.east_m
    north_m = gps.head.north_m - gps.tail.north_m
    if half_line_m > 0.0:
        side = copysign(1.0, east_m * bounds.gate_half_north_m - north_m * bounds.gate_half_east_m)
        east_m = side * bounds.gate_half_north_m
        north_m = -side * bounds.gate_half_east_m
    gate.ahead_east = east_m / hypot(east_m, north_m)
    gate.ahead_north = north_m / hypot(east_m, north_m)
    share = crossing(gate, gps.tail, gps.head)
    if np.isnan(share):
        gate.ahead_east = UNKNOWN
    return share
