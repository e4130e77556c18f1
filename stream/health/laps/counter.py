"""From the timer's crossings to laps: closing them, placing the missed ones, and counting the race."""

from collections.abc import Iterator
from math import inf, isfinite, isnan

import numpy as np

from stream.blocks import State
from stream.columns import PackRow
from stream.events import Event, Kind
from stream.health.bounds import Bounds
from stream.health.laps.gps import DROP_OUT_S, apart_m
from stream.health.laps.marks import Mark, Peaks, between, clear, combined
from stream.health.laps.sentences import FIX_BACK, FIX_LOST, NO_FIX, describe_gate, describe_lap
from stream.health.laps.survey import Survey, survey
from stream.health.laps.table import Lap, LapKind, LapTable
from stream.health.laps.timer import Calls, Source, Timer, gate_deg
from stream.health.laps.trail import clear_trail
from stream.records import UNKNOWN, Record, Records, new_records, view

SHORTEST_LAP_S = 10.0  # of driving; a crossing sooner is the same one again, or the roll from the grid
EARLIEST_SHARE = 0.4  # of the usual lap; a gate that is crossed sooner is crossed by another stretch
OVERDUE_SHARE = 1.25  # of the usual lap; by then, a crossing has been missed
LEAST_PACE = 0.6  # of the usual speed; a slower car is on its way to the paddock, and has missed nothing
LEAST_STRAIGHTNESS = 0.85  # of a step across a drop-out, as its chord over the distance driven
SAME_TRACK = 0.2  # a loop this near the usual length is taken for the same track
MOST_BYPASSES = 2  # in a row; after these, the gate is in the wrong place
WHOLE_OUT_LAP = 0.75  # of the usual lap; an out-lap this long began on the grid, and counts for the race
ALMOST_A_LAP = 0.99  # a slow lap is not over before the line
MOST_COUNTED = 10  # a lap signal that rises by more is no counter
LONGEST_CREEP = 0.25  # of a lap; laps by distance begin at the last stop before this
WITHDRAWN_S = 1e6  # counted as unmeasured for a false current however short, since its peaks were false too
_NO_CALLS = new_records(Calls)


class Open(Record):
    """The lap that is being driven, and the race so far."""

    number: int = 0  # 0 while there is none
    start: Mark
    budget_kwh: float = UNKNOWN  # at its start
    from_rest: bool = False  # it began at a standing start, and not at the line
    start_estimated: bool = False
    overdue: bool = False  # the usual length has been driven
    due: Mark  # when it was
    due_peaks: Peaks  # until then
    estimated_in_row: int = 0
    loop_m: float = UNKNOWN  # the length of the loop on which a gate was found
    race_laps: float = 0.0  # driven on this track before `start`, without the out-lap
    out_lap_m: float = 0.0  # that lap's distance
    out_lap_s: float = 0.0  # and its driving time


class LapCounter:
    def __init__(self, bounds: Bounds, timer: Records, waypoints: Records, row: PackRow) -> None:
        self._bounds = bounds
        self._timer = timer
        self._waypoints = waypoints
        self._row = row
        self._open = new_records(Open)
        self.timer = view(Timer, timer)
        self.open = view(Open, self._open)
        self.table = LapTable(bool(bounds.has_laps))
        self.state: State = {"laps.open": self._open, **self.table.state}

    @property
    def usual_m(self) -> float:
        """The length of a lap as this car measures it, or NaN."""
        if self.timer.source == Source.DISTANCE:
            return self._bounds.lap_m
        return next(filter(isfinite, (self.table.usual().distance_m, self.open.loop_m)), self._bounds.lap_m)

    @property
    def share_driven(self) -> float:
        """Of the present lap, by distance or else by time. NaN until a lap is known."""
        return self._share(self.timer.now)

    @property
    def race_laps(self) -> float:
        """The laps of the race that have been driven, with the part of the present one. NaN if unknown."""
        lap = self.open
        share = self.share_driven
        if isnan(share) or not lap.number:
            return self.timer.now.distance_m / self._bounds.lap_m
        out_share = (
            lap.out_lap_m / self.usual_m if lap.out_lap_m else lap.out_lap_s / self.table.usual().duration_s
        )
        return lap.race_laps + (out_share > WHOLE_OUT_LAP) + min(share, ALMOST_A_LAP)

    def answer(self, time_s: float) -> Iterator[Event]:
        """Deal with what the timer has called for in this tick."""
        calls = self.timer.calls
        if calls.gps_changed:
            lost = Kind.MINOR_SIGNAL_LOST
            message = NO_FIX if isnan(self.timer.gps.latitude_deg) else FIX_LOST
            yield lost.begins(time_s, message) if self.timer.gps_lost else lost.ends(time_s, FIX_BACK)
        if calls.set_off:
            self._set_off()
        if calls.crossed:
            messages = list(self._cross(Source(calls.crossed)))
        elif calls.looped:
            messages = list(self._loop())
        elif calls.reached:
            messages = list(self._reach())
        else:
            messages = []
        yield from (Kind.LAP.begins(time_s, message) for message in messages)
        self._timer["calls"] = _NO_CALLS

    def take_back(self, span_s: float) -> None:
        """The current of this last time was false. The laps that it touched have no energy."""
        since_s = self.timer.now.time_s - span_s
        gps = self._timer["gps"]
        timer_marks = (self._timer["now"], gps["tail_mark"], gps["head_mark"])
        for marks in (*timer_marks, self._open["start"], self._open["due"], self._waypoints["mark"]):
            marks["unmeasured_s"] += (marks["time_s"] > since_s) * (WITHDRAWN_S + marks["time_s"] - since_s)
        self.table.take_back(since_s)
        if self.open.start.time_s > since_s:
            self._row.lap_energy_kwh = UNKNOWN

    def _share(self, end: Mark) -> float:
        start = self.open.start
        if end.distance_m > 0.0:
            return (end.distance_m - start.distance_m) / self.usual_m
        return (end.driven_s - start.driven_s) / self.table.usual().duration_s

    def _cross(self, source: Source) -> Iterator[str]:
        timer = self.timer
        lap = self.open
        mark = self._timer["now"].copy()
        estimated = False
        if source != Source.SIGNAL:
            gps = timer.gps
            mark = between(
                self._timer["gps"]["tail_mark"], self._timer["gps"]["head_mark"], timer.calls.share
            )
            estimated = gps.head_mark.unfixed_s > gps.tail_mark.unfixed_s
            driven_m = gps.head_mark.distance_m - gps.tail_mark.distance_m
            if estimated and apart_m(gps.tail, gps.head) < LEAST_STRAIGHTNESS * driven_m:
                return
        end = view(Mark, mark)
        too_soon = end.driven_s - lap.start.driven_s < SHORTEST_LAP_S
        if source > timer.source and (too_soon or not lap.from_rest):
            # The laps now begin here. The part of a lap that has been driven is not one.
            if not lap.from_rest:
                lap.race_laps = round(lap.race_laps + np.fmin(np.nan_to_num(self._share(end)), 1.0))
            self._begin(mark, estimated)
        elif too_soon or (
            source != Source.SIGNAL and not lap.from_rest and self._share(end) < EARLIEST_SHARE
        ):
            return
        else:
            spans = self._spans(source, end)
            if spans == 2 and lap.overdue:
                yield self._close_at_due(estimated=True)
                spans = 1
            yield self._close(mark, estimated, self._take_peaks(), spans)
        timer.source = source
        clear_trail(timer.trail)
        self._plan_wake()

    def _spans(self, source: Source, end: Mark) -> int:
        """How many laps lie between the last crossing and this one."""
        lap = self.open
        if lap.from_rest:
            return 1
        share = self._share(end)
        if end.distance_m == 0.0:  # a slow lap takes as long as two, but not their energy
            share = min(
                (end.energy_kwh - lap.start.energy_kwh) / (self.table.usual().energy_kwh or inf), share
            )
        counted = self.timer.calls.counted
        if source == Source.SIGNAL and 1 < counted <= MOST_COUNTED and abs(counted - share) < 0.5:
            return round(counted)
        missed = share > OVERDUE_SHARE and abs(share / round(share) - 1.0) < 0.5 * SAME_TRACK
        return round(share) if missed and self.table.usual().laps > 1 else 1

    def _reach(self) -> Iterator[str]:
        """The car has driven the usual length, or is overdue."""
        timer = self.timer
        lap = self.open
        if not lap.overdue:
            share = (timer.wake_m - timer.before.distance_m) / (
                (timer.now.distance_m - timer.before.distance_m) or inf
            )
            self._open["due"] = between(self._timer["before"], self._timer["now"], min(max(share, 0.0), 1.0))
            self._open["due_peaks"] = self._take_peaks()
            lap.overdue = True
            if timer.source == Source.DISTANCE:
                yield self._close_at_due(estimated=False)
        elif self._missed_crossing():
            yield self._close_at_due(estimated=True)
        else:
            timer.wake_m = inf
            return
        self._plan_wake()

    def _set_off(self) -> None:
        """Begin an out-lap, unless the only line is one that has yet to be found."""
        bounds = self._bounds
        under_way = self.timer.source == Source.DISTANCE and self.share_driven > LONGEST_CREEP
        if under_way or (self.open.number and not self.open.from_rest):
            return
        has_line = bounds.has_lap_signal or isfinite(bounds.gate_latitude_deg)
        if not (has_line or bounds.has_gps):
            self.timer.source = Source.DISTANCE
        if has_line or isfinite(bounds.lap_m):
            self._begin(self._timer["before"], estimated=False)
            self.open.from_rest = True
            self._plan_wake()

    def _missed_crossing(self) -> bool:
        """Whether an overdue lap has ended unseen. With GPS in order, `_loop` tells that later."""
        timer = self.timer
        lap = self.open
        speed_m_s = (timer.now.distance_m - lap.due.distance_m) / (
            (timer.now.driven_s - lap.due.driven_s) or inf
        )
        if speed_m_s < LEAST_PACE * timer.usual_m_s:
            return False
        if timer.source == Source.SIGNAL:
            kinds = self.table.on_track()["kind"][-2:]
            return LapKind.IRREGULAR not in kinds and self.table.usual().laps > 1
        if timer.source == Source.NONE:  # [race] lap_km stands in for a line that has never been seen
            return not (self._bounds.has_gps and timer.gps.age_s < DROP_OUT_S)
        return timer.now.unfixed_s > lap.start.unfixed_s

    def _loop(self) -> Iterator[str]:
        """The car is lapping, but not through the gate: it has gone past once, or needs a gate here."""
        timer = self.timer
        lap = self.open
        if timer.source > Source.DISTANCE and self.share_driven < OVERDUE_SHARE:
            timer.trail.loop_m = UNKNOWN  # the loop is a part of the lap
            return
        found = survey(timer.trail, self._waypoints)
        marks = found.waypoints["mark"]
        loop_m = marks["distance_m"][found.rejoined] - marks["distance_m"][found.joined]
        same_track = timer.source > Source.DISTANCE and abs(loop_m / self.usual_m - 1.0) < SAME_TRACK
        if same_track and lap.overdue and lap.estimated_in_row < MOST_BYPASSES:
            yield self._close_at_due(estimated=True)
        else:
            lap.loop_m = loop_m or UNKNOWN
            yield from self._adopt(found, same_track)
        clear_trail(timer.trail)
        self._plan_wake()

    def _adopt(self, found: Survey, same_track: bool) -> Iterator[str]:
        """Count from a new gate, starting with the crossings that are on the trail."""
        timer = self.timer
        lap = self.open
        marks = found.waypoints["mark"]
        peaks = found.waypoints["peaks"]
        crossed = [between(marks[k - 1 : k], marks[k : k + 1], share) for k, share in found.crossings]
        first = view(Mark, crossed[0])
        joined = view(Mark, marks, found.joined)
        rejoined = view(Mark, marks, found.rejoined)
        if same_track or (timer.source == Source.NONE and lap.race_laps):
            lap.race_laps += self._share(first)
        else:
            self.table.change_track()
            unseen_s = joined.unfixed_s if timer.source == Source.NONE else 0.0  # before the first fix
            lap.race_laps = max(first.distance_m - joined.distance_m, 0.0) / lap.loop_m
            lap.race_laps += unseen_s / (rejoined.driven_s - joined.driven_s)
            lap.out_lap_m = lap.out_lap_s = 0.0
        self._timer["found_gate"] = found.gate
        timer.set_gate.ahead_east = UNKNOWN  # it may first have been passed the wrong way
        timer.source = Source.FOUND_GATE
        if place_deg := gate_deg(timer, self._bounds):
            yield describe_gate(*place_deg, lap.loop_m)
        self._begin(crossed[0], estimated=False)
        since = found.crossings[0][0]
        for (k, _), mark in zip(found.crossings[1:], crossed[1:], strict=True):
            yield self._close(
                mark, marks["unfixed_s"][k] > marks["unfixed_s"][k - 1], combined(peaks[since:k])
            )
            since = k
        self._timer["peaks"] = combined(peaks[since:], self._timer["trail"]["peaks"])

    def _take_peaks(self) -> tuple[float, ...]:
        peaks = combined(self._timer["peaks"], self._open["due_peaks"])
        clear(self.timer.peaks)
        clear(self.open.due_peaks)
        return peaks

    def _close_at_due(self, estimated: bool) -> str:
        later_peaks = self._timer["peaks"].copy()
        message = self._close(self._open["due"].copy(), estimated, self._open["due_peaks"].item())
        self._timer["peaks"] = later_peaks
        clear_trail(self.timer.trail)
        return message

    def _close(self, mark: Records, estimated: bool, peaks: tuple[float, ...], spans: int = 1) -> str:
        lap = self.open
        end = view(Mark, mark)
        if lap.from_rest:
            kind = LapKind.OUT
            lap.out_lap_m = end.distance_m - lap.start.distance_m
            lap.out_lap_s = end.driven_s - lap.start.driven_s
        elif end.stops > lap.start.stops:
            kind = LapKind.STOP
        else:
            kind = LapKind.ESTIMATED if estimated or lap.start_estimated else LapKind.FLYING
        closed: Lap = self.table.add(lap.number, kind, spans, lap.start, end, peaks)
        closed.budget_kwh = lap.budget_kwh
        lap.race_laps += 0 if lap.from_rest else spans
        lap.number += spans
        lap.estimated_in_row = lap.estimated_in_row + 1 if estimated else 0
        if kind != LapKind.OUT or self.timer.source == Source.DISTANCE:
            self._row.lap_time_s = closed.duration_s / spans
            self._row.lap_energy_kwh = closed.energy_kwh / spans
        self._begin(mark, estimated)
        return describe_lap(closed)

    def _begin(self, mark: Records, estimated: bool) -> None:
        lap = self.open
        self._open["start"] = mark
        lap.number = self._row.lap = max(lap.number, 1)
        lap.budget_kwh = self._row.lap_budget_kwh if self._row.finish_outlook else UNKNOWN
        lap.from_rest = lap.overdue = False
        lap.start_estimated = estimated
        self._take_peaks()

    def _plan_wake(self) -> None:
        lap = self.open
        usual = self.table.usual()
        self.timer.usual_m_s = np.fmax(usual.distance_m / usual.duration_s, 0.0)
        self.timer.schedule_m = lap.start.distance_m - self.timer.usual_m_s * lap.start.driven_s
        wake_m = lap.start.distance_m + self.usual_m * (OVERDUE_SHARE if lap.overdue else 1.0)
        self.timer.wake_m = wake_m if lap.number and isfinite(wake_m) else inf
