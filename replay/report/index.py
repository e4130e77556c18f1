"""index.html: a card's verdict, its pack's findings, its sessions, and drives laid over each other."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from replay.card.listing import PassedOver
from replay.card.overview import Overview, total
from replay.card.rows import Row
from replay.files.kinds import arrow_file
from replay.report.figures import figure
from replay.report.page import SCRIPT_NAME, plot_text, render
from replay.report.run import local_time
from replay.report.thinning import Keep, Thinner, packed
from replay.run.activity import DRIVE, NO_DATA, PARKED
from replay.run.tables import with_nan
from stream.config.pack import Pack
from stream.formatting import NO_FIGURE
from stream.health.load import IDLE_C_RATE
from stream.learning.naming import upper_first
from stream.run_time import format_run_time

DRIVE_BUCKETS = 200_000  # for all drives together, which keeps the page to a few megabytes
MOST_BUCKETS = 1500
LEAST_BUCKETS = 100
LAUNCH_SHARE = 0.25  # of the drive's peak current; rolling up to the start takes less
_CURVES: tuple[tuple[str, Keep], ...] = (
    ("time_s", "last"),
    ("distance_km", "last"),
    ("energy_kwh", "last"),
    ("soc_median", "last"),
    ("power_kw", "max"),
    ("cell_voltage_min_v", "min"),
    ("temperature_max_c", "max"),
)


def write_index(
    path: Path,
    title: str,
    pack: Pack,
    rows: Sequence[Row],
    overview: Overview,
    passed_over: Sequence[PassedOver],
) -> None:
    drives = [row for row in rows if row.kind == DRIVE]
    render(
        path,
        "index.html",
        SCRIPT_NAME,
        title=title,
        pack_name=pack.settings.name,
        overview=overview,
        tiles=list(_tiles(drives)),
        active=[_shown(row) for row in rows if row.stands_out],
        parked=[_shown(row) for row in rows if row.kind == PARKED and not row.stands_out],
        empty=[_shown(row) for row in rows if row.kind == NO_DATA],
        is_dated=any(row.start_s for row in rows),
        has_distance=any(row.figures["distance_km"] for row in rows),
        passed_over=passed_over,
        drives=list(_overlays(drives, pack)),
    )


def _tiles(drives: Sequence[Row]) -> Iterator[tuple[str, str]]:
    if not drives:
        return
    yield "Drives", str(len(drives))
    yield "Time spent driving", format_run_time(sum(row.summary["finish"]["driven_s"] for row in drives))
    yield "Energy drawn in drives", figure(total(drives, "energy_kwh"), "kWh")
    if distance_km := total(drives, "distance_km"):
        yield "Distance", figure(distance_km, "km")


def _shown(row: Row) -> dict[str, Any]:
    def number(column: str, digits: int) -> str:
        value = row.figures[column]
        return NO_FIGURE if value is None else f"{value:z.{digits}f}"

    rules = row.summary.get("rules", {})
    return {
        "run": row.run,
        "report": row.report,
        "kind": row.kind,
        "logs": ", ".join(row.logs),
        "began": local_time(row.start_s).strftime("%Y-%m-%d %H:%M") if row.start_s else NO_FIGURE,
        "length": NO_FIGURE if row.duration_s is None else format_run_time(row.duration_s),
        "energy": number("energy_kwh", 3),
        "distance": number("distance_km", 2),
        "power": number("power_max_kw", 1),
        "voltage": number("voltage_min_v", 3),
        "temperature": number("temperature_max_c", 1),
        "soc": " to ".join(f"{100 * soc:z.0f}" for soc in row.median_socs or ()) or NO_FIGURE,
        "ended_by": row.ended_by,
        "ended_badly": row.ended_badly,
        "broken": [name for name, rule in rules.items() if rule["kept"] is False],
        "doubts": row.summary.get("doubts", ()),
        "note": upper_first(row.note),
    }


def _overlays(drives: Sequence[Row], pack: Pack) -> Iterator[dict[str, Any]]:
    buckets = min(max(DRIVE_BUCKETS // max(len(drives), 1), LEAST_BUCKETS), MOST_BUCKETS)
    idle_a = IDLE_C_RATE * pack.cell.capacity_ah * pack.size
    for row in drives:
        assert row.folder
        launch_a = max(idle_a, LAUNCH_SHARE * (row.summary["rules"]["current"]["worst"] or 0.0))
        try:
            curves, loaded_s = _curves(row.folder / "pack.parquet", buckets, launch_a)
        except (OSError, pa.ArrowException, KeyError):  # the table was damaged after an earlier replay
            continue
        if row.figures["energy_kwh"] is None:  # the current was false, and so is all that rests on it
            curves |= {"power_kw": None, "energy_kwh": None}
        yield {
            "run": row.run,
            "name": plot_text(row.run),
            "energy_kwh": row.figures["energy_kwh"] or 0.0,
            "loaded_s": loaded_s,
            "curves": curves,
        }


def _curves(path: Path, buckets: int, launch_a: float) -> tuple[dict[str, Any], float]:
    """Also return when the current first passed `launch_a`."""
    thinner = Thinner(buckets)
    loaded_s = None
    with arrow_file(path, "rb") as file:
        names = ["current_a", *(name for name, _ in _CURVES)]
        for batch in pq.ParquetFile(file).iter_batches(columns=names):
            columns = {name: with_nan(batch[name]) for name in names}
            thinner.add({key: columns[key[0]] for key in _CURVES})
            if loaded_s is None and (loaded := np.flatnonzero(columns["current_a"] > launch_a)).size:
                loaded_s = float(columns["time_s"][loaded[0]])
    return {name: packed(thinner.get(name, keep)) for name, keep in _CURVES}, loaded_s or 0.0
