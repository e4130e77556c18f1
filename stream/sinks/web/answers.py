"""What the page is told each time that it asks. It names what it has, and gets only what it lacks."""

import json
import math
import time
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from stream.names import printable
from stream.run_time import format_run_time
from stream.sinks.display.cells import Grid, grids
from stream.sinks.display.figures import figures
from stream.sinks.display.headline import headline
from stream.sinks.display.links import links
from stream.sinks.display.scene import Scene
from stream.sinks.web.trail import Trail

SHARED_S = 0.4  # clients that ask within this time get the same figures, which are derived once
SHOWN_EVENTS = 30


class Answers:
    def __init__(self, scene: Scene) -> None:
        self._newest = scene
        self._scene = scene
        self._taken_s = -math.inf
        self._parts: dict[str, str] = {}
        self._grids: dict[str, Grid] = {}
        self._begin()

    def follow(self, scene: Scene) -> None:
        """Take the newest scene. This is all that a tick pays for."""
        before = self._newest
        self._newest = scene
        if scene.run != before.run or scene.time_s < before.time_s:
            self._begin()
        if scene.results is not None and scene.results is not before.results:
            self._trail.add(scene.results)

    def answer(self, asked: Mapping[str, str]) -> str:
        """`asked` has the `session`, `log` and last `second` of the answer before, and the chosen `grid`."""
        now_s = time.monotonic()
        if now_s - self._taken_s >= SHARED_S:
            self._scene = self._newest
            self._taken_s = now_s
            self._parts = {}
            self._grids = {grid.name: grid for grid in grids(self._scene)}
        scene = self._scene
        known = asked.get("session") == self._session
        age_s = now_s - scene.heard_s
        own = {
            "session": self._session,
            "log": str(scene.event_count),
            "age_s": round(age_s, 3) if math.isfinite(age_s) else None,
            "points": self._trail.since(_number(asked.get("second")) if known else -math.inf),
        }
        parts = [_members(own), self._part("figures", lambda: _figures(scene))]
        if not known or asked.get("log") != own["log"]:
            parts.append(self._part("log", lambda: _log(scene)))
        if self._grids:
            grid = self._grids.get(asked.get("grid", "")) or next(iter(self._grids.values()))
            parts.append(self._part(grid.name, lambda: _grid(grid, list(self._grids))))
        return f"{{{','.join(parts)}}}"

    def _begin(self) -> None:
        self._session = uuid.uuid4().hex[:8]
        self._trail = Trail()
        self._taken_s = -math.inf

    def _part(self, name: str, derive: Callable[[], Mapping[str, Any]]) -> str:
        if name not in self._parts:
            self._parts[name] = _members(derive())
        return self._parts[name]


def _figures(scene: Scene) -> dict[str, Any]:
    return {
        "name": printable(scene.pack.settings.name),
        "run": printable(scene.run),
        "time": format_run_time(scene.time_s) if scene.results else "",
        "replay": scene.status.get("source") == "replay",
        "ended": scene.status.get("state") == "offline",
        "headline": headline(scene),
        "figures": figures(scene),
        "links": links(scene.status),
    }


def _log(scene: Scene) -> dict[str, Any]:
    alarms = [
        {
            "id": alarm.time_us,
            "run": printable(alarm.run),
            "time": format_run_time(alarm.time_s),
            "message": printable(alarm.message),
            "on": alarm.is_on,
            "first": alarm.tells_why_stopped,
        }
        for alarm in scene.alarms
    ]
    events = [
        (format_run_time(event.time_s), event.severity, printable(event.message))
        for event in reversed(scene.events[-SHOWN_EVENTS:])
    ]
    return {"alarms": alarms, "events": events}


def _grid(grid: Grid, choices: list[str]) -> dict[str, Any]:
    whole = np.rint(grid.values * 10**grid.digits).tolist()  # integers are quicker to write, and shorter
    drawn = {
        "name": grid.name,
        "choices": choices,
        "title": grid.title,
        "unit": grid.unit,
        "item": grid.item,
        "names": grid.names,
        "digits": grid.digits,
        "ends": [f"{end:.{grid.digits}f}" for end in grid.ends],
        "values": [int(value) if math.isfinite(value) else None for value in whole],
        "shades": grid.shades(grid.values).tobytes().hex()[1::2],  # one digit for each
        "marked": np.flatnonzero(grid.marked).tolist(),
    }
    return {"grid": drawn}


def _number(text: str | None) -> float:
    try:
        return int(text or "")
    except ValueError:
        return -math.inf


def _members(values: Mapping[str, Any]) -> str:
    return json.dumps(values, separators=(",", ":"), allow_nan=False)[1:-1]
