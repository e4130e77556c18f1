"""What is published. Rows are chosen and stamped once, so that every sink has the same ones."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stream.blocks import Flag, Results
from stream.config.pack import Pack
from stream.events import Event

if TYPE_CHECKING:
    from stream.sinks.display.scene import Scene

Status: TypeAlias = Mapping[str, int | float | str | None]
Health: TypeAlias = Mapping[str, Any]  # the pack profile, as in health.json
NUMBER = "%.7g"  # resolves a microvolt in a cell's voltage
SKIPPED = "%.0s"  # takes a value and writes nothing
REMEMBERED_INSTANTS = 1000  # of recent events, for `UpdateBuilder.stamp`


@dataclass(frozen=True)
class Row:
    """One tick of the pack, or of all cells."""

    time_us: int  # Unix time
    time_s: float
    values: Mapping[str, Any]  # for the pack, numbers with None for unknown; for cells, (N,) arrays


@dataclass(frozen=True)
class Update:
    """What every sink is offered. Rows are thinned to the rates under `[publish]`."""

    run: str
    pack: list[Row] = field(default_factory=list)
    cells: list[Row] = field(default_factory=list)
    events: list[tuple[int, Event]] = field(default_factory=list)  # each with its Unix time in µs
    status: list[tuple[int, Status]] = field(default_factory=list)  # likewise
    results: Results | None = None  # the whole block, for a sink that shows the newest tick
    health: list[tuple[int, Health]] = field(default_factory=list)  # each with its Unix time in µs
    summary: Row | None = None  # an earlier row of cells, again, to stand for its run
    display_ticks: list[tuple[int, int]] = field(default_factory=list)  # of `results`, with their Unix times
    # The group adds these two.
    display: list[Row] = field(default_factory=list)  # what the views show at those ticks
    scene: "Scene | None" = None  # what they show now

    @property
    def points(self) -> int:
        """Its size: the number of points that it makes in InfluxDB."""
        cell_points = sum(map(_cell_count, self.cells))
        health_points = sum(1 + len(health["findings"]) + len(health["cells"]) for _, health in self.health)
        summary_points = 1 + _cell_count(self.summary) if self.summary else 0
        single_points = len(self.pack) + len(self.display) + len(self.events) + len(self.status)
        return single_points + cell_points + health_points + summary_points


def _cell_count(row: Row) -> int:
    return len(next(iter(row.values.values())))


def number_form(column: str) -> str:
    """Seven digits would round a position to ten metres."""
    return "%.10g" if column.endswith("_deg") else NUMBER


def microseconds(start_s: float, time_s: float = 0.0) -> int:
    """Place an instant of a run in Unix time, on a whole millisecond."""
    return (round(start_s * 1000) + round(time_s * 1000)) * 1000


def due_rows(results: Results, share: float) -> list[int]:
    """Pick `share` of the ticks. The choice depends on tick numbers only, not on where blocks are cut."""
    numbers = range(results.first_tick - 1, results.first_tick + len(results))
    slots = [math.floor(number * share + 1e-9) for number in numbers]
    return [row for row in range(len(results)) if slots[row + 1] != slots[row]]


def events_within(results: Results, begin: int, end: int) -> tuple[Event, ...]:
    """The events of some ticks of a block. Each belongs to the first tick that is not before it."""
    if not results.events:
        return ()
    after_s = results.time_s[begin - 1] + 1e-7 if begin else -np.inf
    until_s = results.time_s[end - 1] + 1e-7 if end < len(results) else np.inf
    return tuple(event for event in results.events if after_s < event.time_s <= until_s)


class UpdateBuilder:
    """Thins results to the publishing rates and gives everything its Unix time."""

    def __init__(self, pack: Pack) -> None:
        settings = pack.settings
        self._pack_share = min(1.0, settings.publish.pack_hz / settings.rate_hz)
        self._cell_share = min(1.0, settings.publish.cells_hz / settings.rate_hz)
        self._display_share = min(1.0, pack.dt_s)  # once for each second of the run
        self._events_at: Counter[int] = Counter()

    def build(self, results: Results, run: str, start_s: float, thinning: int = 1) -> Update:
        """`start_s` is the Unix time of `time_s` 0. `thinning` divides both rates. No event is left out."""
        times = results.time_s.tolist()
        pack = [
            Row(microseconds(start_s, times[row]), times[row], pack_values(results.pack, row))
            for row in due_rows(results, self._pack_share / thinning)
        ]
        cells = [
            Row(microseconds(start_s, times[row]), times[row], _cell_values(results.cells, row))
            for row in due_rows(results, self._cell_share / thinning)
        ]
        display_ticks = [
            (row, microseconds(start_s, times[row])) for row in due_rows(results, self._display_share)
        ]
        events = self.stamp(results.events, start_s)
        return Update(run, pack, cells, events, results=results, display_ticks=display_ticks)

    def stamp(self, events: Iterable[Event], start_s: float) -> list[tuple[int, Event]]:
        """Give events Unix times. Simultaneous ones go a microsecond apart, or InfluxDB would keep one."""
        stamped = []
        for event in events:
            time_us = microseconds(start_s, event.time_s)
            stamped.append((time_us + self._events_at[time_us], event))
            self._events_at[time_us] += 1
        while len(self._events_at) > REMEMBERED_INSTANTS:
            del self._events_at[next(iter(self._events_at))]
        return stamped


def pack_values(columns: Mapping[str, NDArray[Any]], row: int) -> dict[str, int | float | None]:
    """Return one row of the pack's columns as plain numbers, with None for unknown."""
    values: dict[str, int | float | None] = {}
    for name, column in columns.items():
        value = column.item(row)
        if isinstance(value, float):
            values[name] = value if math.isfinite(value) else None
        else:
            # In an integer column, 0 means none.
            values[name] = int(value) if value or isinstance(value, bool) else None
    return values


def signal_status(results: Results, row: int) -> Status:
    """Say how well the car's signals were arriving at one tick."""
    ticks = results.ticks
    silent = ticks.flags[row] & (Flag.UNSEEN | Flag.STALE)
    return {"cells_silent": int(np.count_nonzero(silent))}


def _cell_values(columns: Mapping[str, NDArray[Any]], row: int) -> dict[str, NDArray[Any]]:
    """Copy one row out of its block, with NaN for every value that is not finite."""
    return {
        name: np.where(np.isfinite(column[row]), column[row], np.nan)
        if column.dtype.kind == "f"
        else column[row].astype(np.int64)
        for name, column in columns.items()
    }
