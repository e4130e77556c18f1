"""Updates as InfluxDB's line protocol, with times in nanoseconds."""

import html
import math
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from types import NoneType
from typing import Any

import numpy as np

from stream.names import printable, tag_value
from stream.sinks.influx.health import health_points
from stream.sinks.influx.summary import cell_points, run_fields
from stream.sinks.telemetry import NUMBER, SKIPPED, Row, Update, number_form

# The kinds of event that the dashboards draw on their graphs. Grafana reads an annotation's text as HTML.
ANNOTATED = ("contactor", "car_fault", "stop", "car_state")
_UNKNOWN_FIELD = re.compile(r",(?:\\.|[^,=\\])+=nan(?=,|$)")


def encode(name: str, update: Update) -> list[str]:
    """Return a line for each point. `name` is the pack's."""
    tags = f"pack={tag_value(name)},run={tag_value(update.run)}"
    lines = [
        f"pack,{tags} time_s={row.time_s:.3f}{_pack_fields(row.values)} {row.time_us}000"
        for row in update.pack
    ]
    for row in update.cells:
        lines += _cell_lines(tags, row)
    lines += [
        f"display,{tags} time_s={row.time_s:.3f}{_fields(row.values)} {row.time_us}000"
        for row in update.display
    ]
    for time_us, event in update.events:
        values = {key: value for key, value in vars(event).items() if key != "time_s"}
        if event.kind in ANNOTATED:
            values["message_html"] = html.escape(event.message)
        lines.append(f"event,{tags} time_s={event.time_s:.3f}{_fields(values)} {time_us}000")
    lines += [f"service,{tags} {_fields(status)[1:]} {time_us}000" for time_us, status in update.status]
    for time_us, health in update.health:
        lines += _pack_wide_lines(name, health_points(health, update.run), time_us)
    if summary := update.summary:
        lines.append(f"run_summary,{tags} {_fields(run_fields(summary))[1:]} {summary.time_us}000")
        lines += _pack_wide_lines(name, cell_points(summary, update.run), summary.time_us)
    return lines


def _pack_wide_lines(name: str, points: Iterable[tuple[str, Mapping[str, Any]]], time_us: int) -> list[str]:
    """Write points that have no tag for the run."""
    return [
        f"{series},pack={tag_value(name)} {_fields(fields)[1:]} {time_us}000" for series, fields in points
    ]


def shifted(lines: list[bytes], by_us: int) -> list[bytes]:
    """Move every point in time."""
    if not by_us:
        return lines
    parts = (line.rpartition(b" ") for line in lines)
    return [b"%b %d" % (point, int(time_ns) + by_us * 1000) for point, _, time_ns in parts]


def _fields(values: Mapping[str, Any]) -> str:
    """Write each known value with a comma before it."""
    fields = []
    for name, value in values.items():
        if isinstance(value, str):
            text = printable(value).replace("\\", "\\\\").replace('"', '\\"')
            fields.append(f',{tag_value(name)}="{text}"')
        elif isinstance(value, int | np.integer):
            fields.append(f",{tag_value(name)}={int(value)}i")
        elif value is not None and math.isfinite(value):
            fields.append(f",{tag_value(name)}={NUMBER % value}")
    return "".join(fields)


def _pack_fields(values: Mapping[str, Any]) -> str:
    """As `_fields`, in one formatting step, since this runs for every tick."""
    numbers = tuple(values.values())
    return _pack_template(tuple(values), tuple(map(type, numbers))) % numbers


@lru_cache(maxsize=64)
def _pack_template(names: tuple[str, ...], kinds: tuple[type, ...]) -> str:
    return "".join(
        SKIPPED if kind is NoneType else _template_field(name, kind is float)
        for name, kind in zip(names, kinds, strict=True)
    )


def _template_field(name: str, is_float: bool) -> str:
    return f",{tag_value(name).replace('%', '%%')}={number_form(name) if is_float else '%di'}"


def _cell_lines(tags: str, row: Row) -> list[str]:
    template = f"time_s={row.time_s:.3f}"
    columns = []
    for name, column in row.values.items():
        is_float = column.dtype.kind == "f"
        if not (is_float and np.isnan(column).all()):
            template += _template_field(name, is_float)
            columns.append(column.tolist())
    lines = []
    for cell, values in enumerate(zip(*columns, strict=True), start=1):
        fields = template % values
        if "=nan" in fields:
            fields = _UNKNOWN_FIELD.sub("", fields)
        lines.append(f"cell,cell={cell:04d},{tags} {fields} {row.time_us}000")
    return lines
