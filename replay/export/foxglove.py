"""An MCAP file of JSON messages, each topic with its JSON Schema, as Foxglove and PlotJuggler read it."""

import json
from collections import deque
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from replay.export.wide import Stretch, WideRun
from replay.files.kinds import MCAP_EXPORT_LIBRARY
from replay.run.tables import nullable
from stream.errors import InputError
from stream.names import valid_utf8

EVENT_FIELDS = {
    "time_s": "number",
    "kind": "string",
    "severity": "string",
    "cell": "integer",
    "message": "string",
}


def write_mcap(run: WideRun, path: Path) -> None:
    """An unknown value is an omitted field, as Foxglove's numbers cannot be null."""
    try:
        from mcap.writer import Writer
    except ImportError as error:
        raise InputError(
            "--format mcap needs the package mcap. Add it with `pip install mcap`, or install packlens with "
            "its extra, packlens[mcap]."
        ) from error
    events = deque(run.events())
    with path.open("wb") as file:
        writer = Writer(file)
        writer.start(library=MCAP_EXPORT_LIBRARY)
        writer.add_metadata(
            "packlens", {key: valid_utf8(str(run.summary[key])) for key in ("run", "pack", "dated")}
        )
        topics = _Topics(writer, run.summary["start_time"])
        topics.declare("/events", EVENT_FIELDS)
        for stretch in run.stretches():
            messages = {}
            for topic, columns in _by_topic(run, stretch):
                topics.declare(topic, dict.fromkeys(columns, "number"))
                messages[topic] = _as_json(columns)
            for row, time_s in enumerate(stretch.pack["time_s"].tolist()):
                for topic, rows in messages.items():
                    topics.add(topic, time_s, rows[row])
                while events and events[0]["time_s"] <= time_s:
                    topics.add_event(events.popleft())
        for event in events:
            topics.add_event(event)
        writer.finish()


class _Topics:
    def __init__(self, writer: Any, start_s: float) -> None:
        self._writer = writer
        self._start_ns = round(start_s * 1e6) * 1000
        self._first_s: float | None = None  # a recording from the car does not begin at 0
        self._channels: dict[str, int] = {}

    def declare(self, topic: str, types: Mapping[str, str]) -> None:
        if topic not in self._channels:
            schema = {"type": "object", "properties": {name: {"type": kind} for name, kind in types.items()}}
            name = "packlens" + topic.replace("/", ".")
            schema_id = self._writer.register_schema(name, "jsonschema", json.dumps(schema).encode())
            self._channels[topic] = self._writer.register_channel(topic, "json", schema_id)

    def add(self, topic: str, time_s: float, message: str) -> None:
        self._first_s = time_s if self._first_s is None else self._first_s
        time_ns = max(self._start_ns + round((time_s - self._first_s) * 1e9), 0)
        self._writer.add_message(self._channels[topic], time_ns, message.encode(), time_ns)

    def add_event(self, event: Mapping[str, Any]) -> None:
        known = {name: event[name] for name in EVENT_FIELDS if event[name] is not None}
        self.add("/events", event["time_s"], json.dumps(known))


def _by_topic(run: WideRun, stretch: Stretch) -> Iterator[tuple[str, dict[str, NDArray[Any]]]]:
    time = {"time_s": stretch.pack["time_s"]}
    yield "/pack", stretch.pack
    for name, values in stretch.cells.items():
        yield f"/cells/{name}", time | dict(zip(run.cell_labels, values.T, strict=True))
    if run.sensor_names:
        yield "/sensors/temperature_c", time | dict(zip(run.sensor_labels, stretch.sensors_c.T, strict=True))


def _as_json(columns: Mapping[str, NDArray[Any]]) -> list[str]:
    """An object for each row. Arrow writes numbers far faster than `json`, and singles more briefly."""
    fields = [
        pc.binary_join_element_wise(json.dumps(name), nullable(values).cast(pa.string()), ":")
        for name, values in columns.items()
    ]
    rows = pc.binary_join_element_wise(*fields, ",", null_handling="skip")
    return [f"{{{row}}}" for row in rows.to_pylist()]
