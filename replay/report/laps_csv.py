"""laps.csv: a row for each lap."""

import csv
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stream.health.laps.summary import LAP_COLUMNS

NAME = "laps.csv"
DECIMALS = 6  # a milliwatt-hour, or a millimetre


def write_laps(folder: Path, summary: Mapping[str, Any]) -> None:
    """A car that has no way to count laps gets no file. An unknown value is left empty."""
    if not summary.get("laps"):
        return
    with (folder / NAME).open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, LAP_COLUMNS)
        writer.writeheader()
        for lap in summary["laps"]["table"]:
            writer.writerow({name: _rounded(value) for name, value in lap.items()})


def _rounded(value: Any) -> Any:
    return round(value, DECIMALS) if isinstance(value, float) else value
