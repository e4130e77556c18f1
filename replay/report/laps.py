"""The report's section on laps: their table, their energy against the budget, and the track by power."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from replay.report.thinning import Thinner, packed
from stream.blocks import Results
from stream.events import Event
from stream.geography import to_metres
from stream.health.laps.table import LapKind

MAP_POINTS = 12_000  # an endurance at five points a second
LEAST_MOVE_M = 0.2  # in a tick; a standing car's fixes would use up the points
LEAST_EXTENT_M = 30.0  # a smaller map shows only the receiver's noise
STRAY_FACTOR = 5.0  # times the radius that holds nine points in ten; a point beyond is a false fix
FOLDED_LAPS = 40  # a longer table is folded away
_COLUMNS = ("latitude_deg", "longitude_deg", "power_kw")


class Laps:
    name = "laps"

    def __init__(self) -> None:
        self._points = Thinner(MAP_POINTS)
        self._last_deg = (np.nan, np.nan)

    def add(self, results: Results) -> None:
        latitude_deg = np.append(self._last_deg[0], results.pack["latitude_deg"])
        longitude_deg = np.append(self._last_deg[1], results.pack["longitude_deg"])
        self._last_deg = (latitude_deg[-1], longitude_deg[-1])
        step_m = to_metres(latitude_deg[1:], longitude_deg[1:], latitude_deg[:-1], longitude_deg[:-1])
        moved = np.hypot(*step_m) > LEAST_MOVE_M
        if moved.any():
            columns = {"time_s": results.time_s, **{name: results.pack[name] for name in _COLUMNS}}
            self._points.add({(name, "last"): values[moved] for name, values in columns.items()})

    def values(self, summary: Mapping[str, Any], events: Sequence[Event]) -> Mapping[str, Any] | None:
        laps = summary.get("laps") or {"table": [], "gate_deg": None}
        table = laps["table"]
        track = self._track(laps["gate_deg"])
        if not (table or track):
            return None
        flying = [lap for lap in table if lap["kind"] == LapKind.FLYING.label and lap["energy_kwh"]]
        by_energy = sorted(flying, key=lambda lap: lap["energy_kwh"])
        typical = by_energy[len(flying) // 2]["lap"] if flying else None
        return {
            "table": table,
            "is_folded": len(table) > FOLDED_LAPS,
            "has_budget": any(lap["budget_kwh"] is not None for lap in table),
            "has_track": track is not None,
            "data": {"table": table, "typical": typical, "track": track},
        }

    def _track(self, gate_deg: Sequence[float] | None) -> dict[str, Any] | None:
        """In metres from its middle."""
        if not self._points.keys:
            return None
        latitude_deg, longitude_deg, power_kw = (self._points.get(name, "last") for name in _COLUMNS)
        middle_deg = (float(np.median(latitude_deg)), float(np.median(longitude_deg)))
        east_m, north_m = to_metres(latitude_deg, longitude_deg, *middle_deg)
        radius_m = np.hypot(east_m, north_m)
        usual_m = np.percentile(radius_m, 90)
        if usual_m < 0.5 * LEAST_EXTENT_M:
            return None
        kept = radius_m < STRAY_FACTOR * usual_m
        return {
            "time_s": packed(self._points.get("time_s", "last")[kept]),
            "east_m": packed(east_m[kept]),
            "north_m": packed(north_m[kept]),
            "power_kw": packed(power_kw[kept]),
            "gate_m": gate_deg and [float(each) for each in to_metres(gate_deg[0], gate_deg[1], *middle_deg)],
        }
