"""What a run's summary can say only of its rows and events as a whole."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from replay.report.event_list import EventList
from replay.report.moments import Moments
from replay.report.sensing import Sensing
from stream.blocks import Results
from stream.events import Event, Kind
from stream.health.verdict import write_verdict

KEPT_EVENTS = 2000  # of each kind, so that a flood of one hides no other
ALARMS = {
    "power": Kind.POWER_LIMIT,
    "current": Kind.CURRENT_LIMIT,
    "lowest_cell_voltage": Kind.UNDER_VOLTAGE,
    "highest_cell_voltage": Kind.OVER_VOLTAGE,
    "temperature": Kind.OVER_TEMPERATURE,
}


class Conclusion:
    """Its memory does not grow with the log."""

    def __init__(self, cells: int, tick_s: float) -> None:
        self.events: list[Event] = []
        self.event_counts: Counter[str] = Counter()  # of the conditions that began, by kind
        self._seen: Counter[str] = Counter()
        self._moments = Moments(cells, tick_s)
        self._sensing = Sensing(cells)
        self._events = EventList()

    def add(self, results: Results) -> None:
        self._moments.add(results)
        self._sensing.add(results)
        self.add_events(results.events)

    def add_events(self, events: Sequence[Event]) -> None:
        """Take events that came with no block."""
        self._events.add(events)
        for event in events:
            if event.severity != "cleared":
                self.event_counts[event.kind] += 1
            self._seen[event.kind] += 1
            if self._seen[event.kind] <= KEPT_EVENTS:
                self.events.append(event)

    def conclude(self, summary: Mapping[str, Any]) -> dict[str, Any]:
        """The summary with each rule's time, and the verdict written again from all that it now holds."""
        rules = {name: self._timed(name, rule) for name, rule in summary["rules"].items()}
        timed = {**summary, "rules": rules, "missing": summary["missing"] | self._cell_file_lacks()}
        return timed | {"verdict": write_verdict(timed, summary["energy"]["nominal_kwh"])}

    def _timed(self, name: str, rule: Mapping[str, Any]) -> dict[str, Any]:
        first_s = self._first_alarm_s(name) if rule["kept"] is False else None
        return {**rule, "time_s": self._moments.time_of(name, rule), "first_alarm_s": first_s}

    def _first_alarm_s(self, rule: str) -> float | None:
        """A cell whose sensing proved faulty may have raised a false one."""
        faulty = self._sensing.warnings(self._moments.ever_read())
        alarms = (event for event in self._events.shown() if ALARMS[rule].began(event))
        return next((event.time_s for event in alarms if event.cell not in faulty), None)

    def _cell_file_lacks(self) -> dict[str, str]:
        events = [event for event in self._events.shown() if event.kind == Kind.CELL_FILE_MISMATCH.published]
        if 2 * sum(event.severity == "cleared" for event in events) >= len(events):
            return {}
        return {
            "cell_file": "The cell file does not fit these cells, so the SOC and the energy left are rough. "
            "Check `parallel` and `cell`, then make one with `packlens fit LOG... --pack PACK`."
        }
