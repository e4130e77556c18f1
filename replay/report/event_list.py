"""The events that a report lists. A flood of one kind never pushes out another, nor the run's end."""

from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field

from stream.events import Event

# Of each kind and severity: how many of the first and of the last are kept.
KEPT = (40, 10)
KEPT_CRITICAL = (400, 100)
# On a screen, a list longer than LONG_LIST folds all but the critical events and the first few of each kind.
LONG_LIST = 25
UNFOLDED = 3

Numbered = tuple[int, Event]  # in the order of arrival


@dataclass
class Tally:
    """The events of one kind and severity."""

    last: deque[Numbered]
    first: list[Numbered] = field(default_factory=list)
    cells: set[int | None] = field(default_factory=set)
    count: int = 0


class EventList:
    def __init__(self) -> None:
        self._tallies: dict[tuple[str, str], Tally] = {}
        self._count = 0

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            is_critical = event.severity == "critical"
            first, last = KEPT_CRITICAL if is_critical else KEPT
            tally = self._tallies.setdefault((event.kind, event.severity), Tally(deque(maxlen=last)))
            # Each cell's first critical event is kept, however late it comes.
            if tally.count < first or (is_critical and event.cell not in tally.cells):
                tally.first.append((self._count, event))
            else:
                tally.last.append((self._count, event))
            tally.cells.add(event.cell)
            tally.count += 1
            self._count += 1

    def shown(self) -> list[Event]:
        kept = [each for tally in self._tallies.values() for each in (*tally.first, *tally.last)]
        return [event for _, event in sorted(kept, key=lambda each: (each[1].time_s, each[0]))]

    def rows(self) -> list[tuple[Event, bool]]:
        """Each shown event, and whether it is folded away."""
        shown = self.shown()
        seen: Counter[tuple[str, str]] = Counter()
        rows = []
        for event in shown:
            seen[event.kind, event.severity] += 1
            is_repeat = seen[event.kind, event.severity] > UNFOLDED and event.severity != "critical"
            rows.append((event, is_repeat and len(shown) > LONG_LIST))
        return rows

    def left_out(self) -> list[str]:
        """For example "120 signal_lost (warning)"."""
        return [
            f"{more:,} {kind} ({severity})"
            for (kind, severity), tally in self._tallies.items()
            if (more := tally.count - len(tally.first) - len(tally.last))
        ]
