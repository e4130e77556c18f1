"""Updates as MQTT messages."""

import json
import math
from functools import lru_cache
from types import NoneType
from typing import NamedTuple

from stream.events import Event
from stream.sinks.display.fields import FOR_THE_DRIVER
from stream.sinks.telemetry import NUMBER, SKIPPED, Health, Row, Status, Update, number_form


class Message(NamedTuple):
    topic: str  # the last level only
    time_us: int
    members: str  # the JSON members other than `time`, which is added on sending, with the clock's correction

    def payload(self, correction_us: int = 0) -> str:
        return f'{{"time":{(self.time_us + correction_us) / 1e6!r},{self.members}}}'


def estimate_messages(update: Update) -> list[Message]:
    messages = [*map(_pack_message, update.pack), *map(_cells_message, update.cells)]
    messages += map(_driver_message, driver_rows(update))
    return sorted(messages, key=lambda message: message.time_us)


def driver_rows(update: Update) -> list[Row]:
    """Those that have anything to tell the driver."""
    return [row for row in update.display if any(row.values[name] is not None for name in FOR_THE_DRIVER)]


def event_message(run: str, time_us: int, event: Event) -> Message:
    cell = None if event.cell is None else int(event.cell)
    values = {**vars(event), "time_s": round(float(event.time_s), 3), "cell": cell, "run": run}
    return Message("events", time_us, _members(values))


def status_message(run: str, time_us: int, status: Status) -> Message:
    return Message("status", time_us, _members({**_rounded(status), "run": run}))


def health_message(run: str, time_us: int, health: Health) -> Message:
    return Message("health", time_us, _members({**health, "run": run}))


def _pack_message(row: Row) -> Message:
    numbers = tuple(row.values.values())
    template = _pack_template(tuple(row.values), tuple(map(type, numbers)))
    return Message("pack", row.time_us, f'"time_s":{row.time_s:.3f}{template % numbers}')


@lru_cache(maxsize=64)
def _pack_template(names: tuple[str, ...], kinds: tuple[type, ...]) -> str:
    forms = {int: "%d", NoneType: f"null{SKIPPED}"}
    return "".join(
        f",{json.dumps(name).replace('%', '%%')}:{forms.get(kind) or number_form(name)}"
        for name, kind in zip(names, kinds, strict=True)
    )


def _driver_message(row: Row) -> Message:
    """It is small enough for the buffer of a microcontroller's MQTT library."""
    return Message(
        "driver", row.time_us, _members(_rounded({name: row.values[name] for name in FOR_THE_DRIVER}))
    )


def _cells_message(row: Row) -> Message:
    members = []
    for name, column in row.values.items():
        template = ",".join([NUMBER if column.dtype.kind == "f" else "%d"] * len(column))
        members.append(f"{json.dumps(name)}:[{(template % tuple(column.tolist())).replace('nan', 'null')}]")
    return Message("cells", row.time_us, ",".join(members))


def _rounded(values: Status) -> Status:
    return {
        name: (float(NUMBER % value) if math.isfinite(value) else None) if isinstance(value, float) else value
        for name, value in values.items()
    }


def _members(values: Status) -> str:
    return json.dumps(values, separators=(",", ":"))[1:-1]
