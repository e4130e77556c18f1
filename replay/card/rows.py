"""runs.csv: a row for each session."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from replay.card.sessions import Session
from replay.files.spreadsheet import as_text
from replay.report.story import story_of
from replay.run.activity import CHARGE, DRIVE, NO_DATA
from stream.names import valid_utf8

NAME = "runs.csv"
# The columns of figures, each with its decimals.
FIGURES = {
    "charge_ah": 4,
    "energy_kwh": 5,
    "distance_km": 3,
    "power_max_kw": 3,
    "voltage_min_v": 4,
    "temperature_max_c": 2,
    "soc_start": 4,
    "soc_end": 4,
}
COLUMNS = ("run", "start_time", "duration_s", "kind", *FIGURES, "ended_by", "report", "log", "note")
UNMEASURED = "the BMS sent no measured cell voltage."
_LARGE_IN_SUMMARY = ("final_cells", "cells_to_look_at", "health", "known_cells", "limits", "laps")


@dataclass(frozen=True)
class Row:
    run: str
    kind: str
    logs: Sequence[str]  # their paths within the card
    start_s: float | None  # Unix time; None if the log has no dates
    clock_s: float | None  # without dates, what the logger's counter read at the first frame
    duration_s: float | None
    figures: Mapping[str, float | None] = field(default_factory=lambda: dict.fromkeys(FIGURES))
    note: str = ""  # why it has no data, or no cell voltage
    folder: Path | None = None  # of its outputs
    summary: Mapping[str, Any] = field(default_factory=dict)  # without its large parts
    advice: Sequence[str] = ()  # the settings that would tell more

    @property
    def ended_by(self) -> str:
        return self.summary.get("ended_by") or ""

    @property
    def ended_badly(self) -> bool:
        return bool((self.summary.get("ending") or {}).get("abnormal"))

    @property
    def median_socs(self) -> tuple[float, float] | None:
        """The median cell's SOC at the start and at the end, if this session read the cells."""
        start = self.summary.get("soc_median_start")
        end = self.summary.get("energy", {}).get("soc_median")
        return None if start is None or end is None else (start, end)

    @property
    def stands_out(self) -> bool:
        return self.kind in (DRIVE, CHARGE) or self.ended_badly

    @property
    def report(self) -> str:
        """The way to its report from the index."""
        return f"{self.folder.name}/report.html" if self.folder else ""


def replayed_row(session: Session, folder: Path, summary: Mapping[str, Any]) -> Row:
    rules = summary["rules"]
    figures = {
        "charge_ah": summary["charge_ah"],
        "energy_kwh": summary["energy_kwh"],
        "distance_km": summary["finish"]["distance_km"],
        "power_max_kw": rules["power"]["worst"],
        "voltage_min_v": rules["lowest_cell_voltage"]["worst"],
        "temperature_max_c": rules["temperature"]["worst"],
        "soc_start": summary["soc_start"],
        # Without a reading of its own, the SOC is only what an earlier run left.
        "soc_end": None if summary["soc_start"] is None else summary["energy"]["soc"],
    }
    return Row(
        run=summary["run"],
        kind=summary["kind"],
        logs=[file.shown for file in session.files],
        start_s=summary["start_time"] if summary["dated"] else None,
        clock_s=None if summary["dated"] else session.first.first_s,
        duration_s=summary["duration_s"],
        figures=figures,
        note="" if figures["voltage_min_v"] is not None else UNMEASURED,
        folder=folder,
        advice=story_of(summary).advice,
        summary={key: value for key, value in summary.items() if key not in _LARGE_IN_SUMMARY},
    )


def empty_row(session: Session, run: str, reason: str) -> Row:
    first = session.first
    return Row(
        run=run,
        kind=NO_DATA,
        logs=[file.shown for file in session.files],
        start_s=first.first_s if first.dated else None,
        clock_s=None if first.dated else first.first_s,
        duration_s=None if first.first_s is None else session.files[-1].probe.last_s - first.first_s,
        note=" ".join(reason.split()),
    )


def write_rows(path: Path, rows: Sequence[Row]) -> None:
    """An unknown figure is an empty field."""
    text = io.StringIO()
    writer = csv.DictWriter(text, COLUMNS)
    writer.writeheader()
    for row in rows:
        words = {
            "run": row.run,
            "kind": row.kind,
            "ended_by": row.ended_by,
            "report": row.report,
            "log": "; ".join(row.logs),
            "note": row.note,
        }
        writer.writerow(
            {name: as_text(valid_utf8(value)) for name, value in words.items()}
            | {name: _number(row.figures[name], decimals) for name, decimals in FIGURES.items()}
            | {"start_time": _iso_time(row.start_s), "duration_s": _number(row.duration_s, 3)}
        )
    # Excel needs a byte-order mark to read UTF-8. Scripts trip over one, so a plain file goes without.
    content = text.getvalue()
    path.write_text(content, encoding="ascii" if content.isascii() else "utf-8-sig", newline="")


def _number(value: float | None, decimals: int) -> str:
    return "" if value is None else f"{value:z.{decimals}f}"


def _iso_time(unix_s: float | None) -> str:
    return "" if unix_s is None else datetime.fromtimestamp(unix_s, UTC).isoformat(timespec="milliseconds")
