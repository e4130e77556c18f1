"""The run's laps: what each took, what kind it is, and what a usual one is like."""

from collections import deque
from math import isfinite
from statistics import median_low
from typing import NamedTuple

import numpy as np

from stream.blocks import State
from stream.columns import Code
from stream.health.laps.marks import Mark, Peaks
from stream.records import UNKNOWN, Record, Records, new_records, view

STORED_LAPS = 64  # an endurance fits. Older ones are kept in memory only, for the summary.
MOST_OLDER_LAPS = 5000  # days of driving
USUAL_LAPS = 5  # the usual lap is the median of this many, so that two odd ones do not move it
DISTANCE_TOLERANCE = 0.15  # a flying lap is this near the usual length
TIME_RATIO = 1.6  # or, in a car without a distance, within this factor of the usual time
MOST_UNMEASURED = 0.02  # of a lap's time; with the current unknown for longer, so is its energy


class LapKind(Code):
    FLYING = 1  # from the line to the line, without a stop
    OUT = 2  # from a standing start to the line
    STOP = 3  # the car stood, or was switched off
    ESTIMATED = 4  # a crossing at either end was missed, and placed by distance
    IRREGULAR = 5  # much shorter or longer than usual


class Lap(Record):
    lap: int = 0
    kind: LapKind = LapKind.FLYING
    spans: int = 1  # more, if crossings were missed and could not be placed
    start_s: float = UNKNOWN
    duration_s: float = UNKNOWN
    distance_km: float = UNKNOWN
    energy_kwh: float = UNKNOWN
    regen_kwh: float = UNKNOWN
    soc_end: float = UNKNOWN
    peaks: Peaks
    budget_kwh: float = UNKNOWN  # as it stood when the lap began


class Counts(Record):
    laps: int = 0  # lap k is at k modulo STORED_LAPS
    first_on_track: int = 0  # earlier laps were on another track


class Usual(NamedTuple):
    distance_m: float
    duration_s: float
    energy_kwh: float
    laps: int  # that it rests on


class LapTable:
    def __init__(self, wanted: bool) -> None:
        self._ring = new_records(Lap, STORED_LAPS * wanted)
        self._older: deque[Records] = deque(maxlen=MOST_OLDER_LAPS)
        self.state: State = {"laps.table": self._ring, "laps.counts": new_records(Counts)}
        self._counts = view(Counts, self.state["laps.counts"])

    def all(self) -> Records:
        return np.concatenate([*self._older, self._ring[self._places(0)]])

    def on_track(self) -> Records:
        """The stored laps of the present track, oldest first."""
        return self._ring[self._places(self._counts.first_on_track)]

    def change_track(self) -> None:
        self._counts.first_on_track = self._counts.laps

    def add(
        self, number: int, kind: LapKind, spans: int, start: Mark, end: Mark, peaks: tuple[float, ...]
    ) -> Lap:
        place = self._counts.laps % STORED_LAPS
        if self._counts.laps >= STORED_LAPS:
            self._older.append(self._ring[place : place + 1].copy())
        self._counts.laps += 1
        self._ring[place] = new_records(Lap)[0]
        self._ring["peaks"][place] = peaks
        lap = view(Lap, self._ring, place)
        lap.lap = number
        lap.kind = kind
        lap.spans = spans
        lap.start_s = start.time_s
        lap.duration_s = end.time_s - start.time_s
        lap.distance_km = (end.distance_m - start.distance_m) / 1000.0 or UNKNOWN
        lap.soc_end = end.soc
        if end.unmeasured_s - start.unmeasured_s <= MOST_UNMEASURED * (end.driven_s - start.driven_s):
            lap.energy_kwh = end.energy_kwh - start.energy_kwh
            lap.regen_kwh = end.regen_kwh - start.regen_kwh
        else:
            lap.peaks.power_max_kw = UNKNOWN
        self._judge()
        return lap

    def usual(self) -> Usual:
        """NaN where it is not known."""
        laps = self._ring[self._measured()]

        def middle(name: str) -> float:
            return median_low(list(filter(isfinite, (laps[name] / laps["spans"]).tolist())) or [UNKNOWN])

        return Usual(1000.0 * middle("distance_km"), middle("duration_s"), middle("energy_kwh"), len(laps))

    def take_back(self, since_s: float) -> None:
        """The current has been false since then."""
        false = self._ring["start_s"] + self._ring["duration_s"] > since_s
        self._ring["energy_kwh"][false] = UNKNOWN
        self._ring["regen_kwh"][false] = UNKNOWN
        self._ring["soc_end"][false] = UNKNOWN
        self._ring["peaks"]["power_max_kw"][false] = UNKNOWN

    def _places(self, first: int) -> Records:
        return np.arange(max(first, self._counts.laps - len(self._ring)), self._counts.laps) % STORED_LAPS

    def _measured(self) -> Records:
        """The places of the latest laps that ran from one true crossing to the next without a stop."""
        places = self._places(self._counts.first_on_track)
        kinds = self._ring["kind"][places]
        return places[(kinds == LapKind.FLYING) | (kinds == LapKind.IRREGULAR)][-USUAL_LAPS:]

    def _judge(self) -> None:
        """Judge the latest laps again, since the first few had none to be compared with."""
        usual = self.usual()
        for place in self._measured().tolist():
            lap = view(Lap, self._ring, place)
            if isfinite(usual.distance_m + lap.distance_km):
                regular = abs(1000.0 * lap.distance_km / usual.distance_m - 1.0) < DISTANCE_TOLERANCE
            else:
                regular = 1.0 / TIME_RATIO < lap.duration_s / usual.duration_s < TIME_RATIO
            lap.kind = LapKind.FLYING if regular and lap.spans == 1 else LapKind.IRREGULAR
