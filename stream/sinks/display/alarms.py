"""The critical alarms of a run. They are kept apart from other events, which can never push one out."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

from stream.events import Event, Kind

KEPT_ALARMS = 40  # they are stored with the car's state, every second


@dataclass(frozen=True)
class Alarm:
    time_us: int  # Unix time, which no two events share
    run: str
    time_s: float
    kind: str
    cell: int | None
    message: str
    open_count: int = 1  # how many more endings of its kind and cell it waits for

    @property
    def is_on(self) -> bool:
        return self.open_count > 0

    @property
    def tells_why_stopped(self) -> bool:
        """Such an alarm sums up those around it, so it is shown before them."""
        return self.kind == Kind.SHUTDOWN.published


class Alarms:
    """`kept` has the oldest first. When it is full, the oldest that has ended goes."""

    def __init__(self, saved: Iterable[dict[str, Any]] = ()) -> None:
        self.kept = tuple(Alarm(**fields) for fields in saved)

    def saved(self) -> list[dict[str, Any]]:
        return [asdict(alarm) for alarm in self.kept]

    def end_run(self, run: str) -> None:
        """Forget those of the runs before this one."""
        self.kept = tuple(alarm for alarm in self.kept if alarm.is_on or alarm.run == run)

    def follow(self, time_us: int, event: Event, run: str) -> None:
        if event.severity == "critical":
            self._begin(time_us, event, run)
        elif event.severity == "cleared" and event.ends in ("critical", None):
            self._count(event, -1)

    def _begin(self, time_us: int, event: Event, run: str) -> None:
        # An ending does not say which of several alarms without a cell it ends, so they all last to the last.
        open_count = self._count(event, +1 if event.cell is None else 0)
        cell = None if event.cell is None else int(event.cell)
        alarm = Alarm(time_us, run, float(event.time_s), event.kind, cell, event.message, open_count)
        kept = [*self.kept, alarm]
        if len(kept) > KEPT_ALARMS:
            kept.remove(next((old for old in kept if not old.is_on), kept[0]))
        self.kept = tuple(kept)

    def _count(self, event: Event, change: int) -> int:
        """Change the count of the open alarms of this kind and cell. Return it, or 1 if there are none."""
        open_count = 1
        kept = list(self.kept)
        for place, alarm in enumerate(kept):
            if alarm.is_on and (alarm.kind, alarm.cell) == (event.kind, event.cell):
                open_count = alarm.open_count + change
                kept[place] = replace(alarm, open_count=open_count)
        self.kept = tuple(kept)
        return open_count
