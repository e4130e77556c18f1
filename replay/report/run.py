"""report.html: one run, for an engineer with five minutes."""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

from replay.report import figures
from replay.report.curves import Curves
from replay.report.event_list import EventList
from replay.report.page import plot_text, render
from replay.report.parts import PARTS
from replay.report.sensing import Sensing
from replay.report.story import story_of
from stream.blocks import Layout, Results
from stream.events import Event
from stream.health.wording import SMALL_PACK_KWH

MARKED_CELLS = 5  # in the maps; more would cover each other
# Windows cannot give the local time of an instant outside these.
EARLIEST_UNIX_S = 86_400
LATEST_UNIX_S = 2**32


class RunReport:
    """Thins a run as it passes, so that its memory does not grow with the log."""

    def __init__(self, cells: int) -> None:
        self._layout = Layout(cells, frozenset())
        self._curves = Curves(cells)
        self._sensing = Sensing(cells)
        self._events = EventList()
        self._parts = [part() for part in PARTS]

    def add(self, results: Results) -> None:
        self._layout = results.layout or self._layout
        self._curves.add(results)
        self._sensing.add(results)
        self._events.add(results.events)
        for part in self._parts:
            part.add(results)

    def add_events(self, events: Iterable[Event]) -> None:
        """Take events that came with no block."""
        self._events.add(events)

    def write(
        self, path: Path, summary: Mapping[str, Any], events: Sequence[Event], script: str | None = None
    ) -> None:
        """`script` is as for `render`."""
        render(
            path,
            "report.html",
            script,
            title=summary["run"],
            summary=summary,
            story=story_of(summary),
            parts={part.name: values for part in self._parts if (values := part.values(summary, events))},
            data=self._data(summary),
            began=local_time(summary["start_time"]).strftime("%Y-%m-%d %H:%M"),
            tiles=list(figures.tiles(summary)),
            rules=list(figures.rule_rows(summary["rules"])),
            modelled=list(figures.modelled(summary["final"])),
            listed=_listed(summary),
            events=self._events.rows(),
            events_left_out=self._events.left_out(),
            figure=figures.figure,
            energy=partial(figures.energy, summary),
        )

    def _data(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        layout = self._layout
        alarmed = [entry["cell"] for entry in _listed(summary) if entry["alarm"]]
        lowest = summary["rules"]["lowest_cell_voltage"]
        notable = [lowest["cell"] if lowest["kept"] is False else None, *summary["weakest_cells"]]
        return {
            "cells": layout.cells,
            "first_cell": next(filter(None, [*alarmed, *notable]), 1),
            "marked": alarmed[:MARKED_CELLS],
            "is_small": summary["energy"]["nominal_kwh"] < SMALL_PACK_KWH,
            "representative": layout.representative,
            "sensors": [plot_text(name) for name in layout.sensor_names],
            "sensor_of_cell": layout.sensor_of_cell,
            "sensing": self._sensing.warnings(self._curves.ever_read()),
            "rules": summary["rules"],
            "endings": [figures.ending(summary["final_cells"], index) for index in range(layout.cells)],
            **self._curves.data(summary["duration_s"], summary.get("kind") == "parked"),
        }


def _listed(summary: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """A board pattern marks dozens of cells, and its one finding says all that there is."""
    return [entry for entry in summary["cells_to_look_at"] if entry["known_cause"] != "board pattern"]


def local_time(unix_s: float) -> datetime:
    return datetime.fromtimestamp(min(max(unix_s, EARLIEST_UNIX_S), LATEST_UNIX_S)).astimezone()
