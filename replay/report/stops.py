"""The report's section on the run's stops: what came in which order, and the seconds before each."""

from collections import deque
from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np

from stream.blocks import Array, Results
from stream.events import Event, Kind
from stream.stops.ending import KEPT_STOPS
from stream.stops.evidence import Sort
from stream.stops.kernel import HALT_S
from stream.stops.memory import LOOKBACK_S
from stream.stops.story import Order

PLOTTED_STOPS = 4  # the one that the verdict tells of, and then abnormal ones
KEPT_S = LOOKBACK_S + HALT_S + 2.0  # before a stop is told
LEAST_TICKS = 12  # where ticks are long
MOST_POINTS = 400
_HEADINGS = {
    Order.STANDING: "Already there",
    Order.BEFORE: "Before the stop",
    Order.WITH: "Too close to the stop to put in order",
    Order.AFTER: "After the stop",
}


class StopsPart:
    name = "stops"

    def __init__(self) -> None:
        self._recent: dict[str, Array] = {}
        self._close_ups: deque[tuple[float, dict[str, Array]]] = deque(maxlen=2 * KEPT_STOPS)

    def add(self, results: Results) -> None:
        told_s = [
            e.time_s for e in results.events if e.kind == Kind.SHUTDOWN.published and e.severity != "cleared"
        ]
        for time_s in told_s:
            self._close_ups.append((round(time_s, 3), self._before(results, time_s)))
        self._recent = self._before(results, float(results.time_s[-1]))

    def values(self, summary: Mapping[str, Any], events: Sequence[Event]) -> Mapping[str, Any] | None:
        stops = summary.get("stops")
        if not stops:
            return None
        main = summary["ending"]["stop"]
        order = sorted(range(len(stops)), key=lambda at: (at != main, not stops[at]["abnormal"], -at))
        shown = [stops[at] for at in order[:PLOTTED_STOPS] if at == order[0] or stops[at]["abnormal"]]
        close_ups = dict(self._close_ups)
        return {
            "shown": [
                {"stop": stop, "rows": _rows(stop), "in_verdict": main is not None and stop is stops[main]}
                for stop in shown
            ],
            "others": [stop for stop in stops if stop not in shown],
            "data": [_plot(stop, close_ups.get(stop["told_s"]), summary) for stop in shown],
        }

    def _before(self, results: Results, time_s: float) -> dict[str, Array]:
        """The ticks up to a time, from this block and the end of the one before."""
        end = int(np.searchsorted(results.time_s, time_s, "right"))
        begin = min(int(np.searchsorted(results.time_s, time_s - KEPT_S)), max(end - LEAST_TICKS, 0))
        new = _columns(results, slice(begin, end))
        joined = {name: np.concatenate([self._recent.get(name, []), new[name]]) for name in new}
        keep = joined["time_s"] >= time_s - KEPT_S
        keep[-LEAST_TICKS:] = True
        return {name: values[keep] for name, values in joined.items()}


def _columns(results: Results, ticks: slice) -> dict[str, Array]:
    voltage_v = results.cells["voltage_v"][ticks]
    lowest = np.argmin(np.where(np.isnan(voltage_v), np.inf, voltage_v), axis=1)
    return {
        "time_s": results.time_s[ticks],
        "current_a": results.pack["current_a"][ticks],
        "lowest_v": voltage_v[np.arange(len(lowest)), lowest],
        "lowest_cell": lowest + 1.0,
        "highest_v": np.fmax.reduce(voltage_v, axis=1),
        "hottest_c": results.pack["temperature_max_c"][ticks],
    }


def _rows(stop: Mapping[str, Any]) -> list[dict[str, Any]]:
    """What was seen around a stop, under its heading. All but states are numbered, as in the plot."""
    numbers = count(1)
    return [
        {**mark, "heading": heading, "number": None if mark["kind"] == Sort.STATE else next(numbers)}
        for order, heading in _HEADINGS.items()
        for mark in stop["sequence"]
        if mark["order"] == order and (order != Order.STANDING or mark["kind"] != Sort.STATE)
    ]


def _plot(
    stop: Mapping[str, Any], close_up: Mapping[str, Array] | None, summary: Mapping[str, Any]
) -> dict[str, Any] | None:
    if close_up is None:
        return None
    step = len(close_up["time_s"]) // MOST_POINTS + 1
    labels = " ".join(mark["label"] for mark in stop["sequence"] if mark["kind"] == Sort.LIMIT)
    rules = summary["rules"]
    return {
        **{name: values[::step].round(4) for name, values in close_up.items()},
        "stop_s": stop["time_s"],
        "marks": [
            {"time_s": row["time_s"], "number": row["number"]}
            for row in _rows(stop)
            if row["number"] and row["time_s"] >= close_up["time_s"][0]
        ],
        "names_cells": not summary["representative"],
        "min_v": rules["lowest_cell_voltage"]["limit"],
        "max_v": rules["highest_cell_voltage"]["limit"] if "too high" in labels else None,
        "max_c": rules["temperature"]["limit"] if "too hot" in labels else None,
    }
