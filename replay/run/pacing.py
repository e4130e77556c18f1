"""Playing a replay out at the speed of the clock."""

import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from stream.blocks import Layout, Results
from stream.sinks.telemetry import events_within


class _Start(NamedTuple):
    """When the first tick was played, on each clock."""

    monotonic_s: float
    unix_s: float
    time_s: float


class Pacer:
    """Hands out each tick when its time has come, stamped with the present."""

    def __init__(self, speed: float) -> None:
        self._speed = speed
        self._start: _Start | None = None

    def play(self, results: Results) -> Iterator[tuple[Results, float]]:
        """Yield single ticks, each with the Unix time of `time_s` 0 that puts it at the present."""
        for row, time_s in enumerate(results.time_s.tolist()):
            start = self._start = self._start or _Start(time.monotonic(), time.time(), time_s)
            due_s = (time_s - start.time_s) / self._speed
            time.sleep(max(start.monotonic_s + due_s - time.monotonic(), 0.0))
            yield _tick(results, row), start.unix_s + due_s - time_s

    @property
    def began_s(self) -> float:
        return self._start.unix_s if self._start else time.time()


def _tick(results: Results, row: int) -> Results:
    """Return one tick of a block, with the events since the tick before."""
    events = events_within(results, row, row + 1)
    return replace(_row(results, row), first_tick=results.first_tick + row, events=events)


def _row(value: Any, row: int) -> Any:
    """Cut every array within a block down to one tick."""
    if isinstance(value, np.ndarray):
        return value[row : row + 1]
    if isinstance(value, dict):
        return {key: _row(inner, row) for key, inner in value.items()}
    if hasattr(value, "__dataclass_fields__") and not isinstance(value, Layout):
        return type(value)(**_row(vars(value), row))
    return value
