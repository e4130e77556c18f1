"""The last minutes of a few pack columns, for the page's plots."""

import math
from collections import deque
from collections.abc import Callable
from itertools import takewhile
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stream.blocks import Results

SPAN_S = 600  # several laps; more would blur them on a phone
Point: TypeAlias = list[float | None]  # a whole second of `time_s`, then a value for each line


class Line(NamedTuple):
    plot: str  # the title; lines with the same one share a plot
    label: str
    column: str
    pick: Callable[[float, float], float]  # of two values within one second, so that no peak is lost
    digits: int


LINES = (
    Line("Power, kW", "each second's peak", "power_kw", max, 1),
    Line("Cell voltage, V", "lowest", "cell_voltage_min_v", min, 3),
    Line("Cell voltage, V", "highest", "cell_voltage_max_v", max, 3),
    Line("Hottest sensor, °C", "", "temperature_max_c", max, 1),
)


class Trail:
    """A point for each second of the run."""

    def __init__(self) -> None:
        self._points: deque[Point] = deque(maxlen=SPAN_S)

    def add(self, results: Results) -> None:
        pack = results.pack
        if results.layout and results.layout.representative:  # nothing is known of the highest cell
            pack = {**pack, "cell_voltage_max_v": np.full(len(results), np.nan)}
        columns = [pack[line.column].tolist() for line in LINES]
        for time_s, *values in zip(results.time_s.tolist(), *columns, strict=True):
            second = math.floor(time_s)
            if not self._points or self._points[-1][0] != second:
                self._points.append([second, *[None] * len(LINES)])
            point = self._points[-1]
            for place, (line, value) in enumerate(zip(LINES, values, strict=True), start=1):
                if math.isfinite(value):
                    value = round(value, line.digits)
                    before = point[place]
                    point[place] = value if before is None else line.pick(before, value)

    def since(self, second: float) -> list[Point]:
        """The points from that second on. The last may still change."""
        return [*takewhile(lambda point: (point[0] or 0) >= second, reversed(self._points))][::-1]


def describe_lines() -> dict[str, Any]:
    lines = [{"plot": line.plot, "label": line.label, "digits": line.digits} for line in LINES]
    return {"span_s": SPAN_S, "lines": lines}
