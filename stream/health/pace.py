"""The pace at which the race is forecast to go on: from whole laps if there are any, else from the means."""

from math import isfinite
from typing import NamedTuple

import numpy as np

from stream.health.bounds import Bounds
from stream.health.laps.counter import LapCounter
from stream.health.laps.table import LapKind
from stream.health.load import MEAN_TAU_S, Load
from stream.records import UNKNOWN

LEAST_DRIVING_S = 45.0  # most of a lap; less says little of the mean power
STALE_LAPS = 2.5  # so long after a crossing, the car is no longer driving those laps


class Pace(NamedTuple):
    recent_kw: float  # fading with MEAN_TAU_S
    race_kw: float  # over the whole run
    speed_m_s: float
    lap_s: float = UNKNOWN
    last_lap_kwh: float = UNKNOWN  # of the last lap that was driven at speed


def pace_of(bounds: Bounds, load: Load, energy_kwh: float, counter: LapCounter) -> Pace:
    """Whole laps leave out the paddock, and do not swing with the straight that has just been driven."""
    if bounds.has_laps and counter.share_driven < STALE_LAPS:
        laps = counter.table.on_track()
        at_speed = (laps["kind"] == LapKind.FLYING) | (laps["kind"] == LapKind.ESTIMATED)
        laps = laps[at_speed & (laps["energy_kwh"] > 0.0)]
        if len(laps):
            duration_s = laps["duration_s"]
            weight = np.exp((np.cumsum(duration_s) - duration_s.sum()) / MEAN_TAU_S)
            recent_s = float(weight @ duration_s)
            return Pace(
                recent_kw=3600.0 * float(weight @ laps["energy_kwh"]) / recent_s,
                race_kw=3600.0 * float(laps["energy_kwh"].sum() / duration_s.sum()),
                speed_m_s=1000.0 * float(weight @ laps["distance_km"]) / recent_s,
                lap_s=recent_s / float(weight.sum()),
                last_lap_kwh=float(laps["energy_kwh"][-1]),
            )
    recent_s = max(load.recent_s, bounds.dt_s)
    recent_kw = bounds.series * load.recent_energy_j / recent_s / 1000.0
    return Pace(
        recent_kw=recent_kw if load.driven_s >= LEAST_DRIVING_S and isfinite(recent_kw) else UNKNOWN,
        race_kw=3600.0 * energy_kwh / max(load.driven_s, bounds.dt_s),
        speed_m_s=load.recent_distance_m / recent_s,
    )
