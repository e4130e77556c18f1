"""Finding and reading the output folders of one pack's replays."""

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from replay.card.listing import natural_order
from replay.run.outputs import FORMAT
from stream.blocks import Array
from stream.columns import ESTIMATE_COLUMNS, STD_COLUMNS
from stream.errors import InputError
from stream.names import valid_utf8
from stream.text import read_text

# SOC says nothing about ageing, and summary.json does not hold the 10 s resistance.
_NOT_FOLLOWED = ("soc", STD_COLUMNS["soc"], "resistance_10s_ohm")
COLUMNS = tuple(name for name in ESTIMATE_COLUMNS if name not in _NOT_FOLLOWED)
MAX_SUMMARY_BYTES = 16 * 2**20
DEEPEST = 3  # folders below the one that is named: a season, a card, a run


@dataclass(frozen=True)
class PastRun:
    folder: Path
    name: str
    pack: str
    cell: str  # the cell file's name
    series: int
    parallel: int
    start_s: float | None  # None where its log had no dates
    cells: dict[str, Array]  # the estimator's last figures, each (N,)
    simulated: bool
    sensor_faults: bool
    representative: str | None

    @property
    def cell_count(self) -> int:
        return len(self.cells["capacity_ah"])

    @property
    def began(self) -> datetime | None:
        return None if self.start_s is None else datetime.fromtimestamp(self.start_s, UTC)


def read_runs(folders: Sequence[Path]) -> list[PastRun]:
    """Read replays' output folders, or folders of them. By date if all have one, else as given."""
    for given in folders:
        if not os.path.exists(given):  # noqa: PTH110 (Path.exists raises for a name that is too long)
            raise InputError(
                f"{given}: there is no such folder. Name the --out folders of `packlens replay`."
            )
    found = {folder.resolve(): folder for given in folders for folder in _output_folders(given, DEEPEST)}
    runs = [_read(folder) for folder in found.values()]
    if not runs:
        raise InputError(
            f"{', '.join(map(str, folders))}: there is no summary.json here. Name the --out folders of "
            "`packlens replay`, or the folder that holds them."
        )
    first = runs[0]
    for run in runs:
        if run.pack != first.pack or run.cell_count != first.cell_count:
            raise InputError(
                f'{run.folder}: this run is of the pack "{run.pack}" with {run.cell_count} '
                f'cells, and {first.folder} of "{first.pack}" with {first.cell_count}. '
                "Name the runs of one pack."
            )
    if all(run.start_s is not None for run in runs):
        runs.sort(key=lambda run: run.start_s or 0.0)
    return runs


def _output_folders(folder: Path, depth: int) -> Iterator[Path]:
    if os.path.isfile(folder / "summary.json"):  # noqa: PTH113 (Path.is_file raises where it may not look)
        yield folder
    elif depth:
        for inner in sorted(folder.glob("[!.]*/"), key=natural_order):
            yield from _output_folders(inner, depth - 1)


def _read(folder: Path) -> PastRun:
    path = folder / "summary.json"
    try:
        summary: dict[str, Any] = json.loads(read_text(path, "summary", MAX_SUMMARY_BYTES))
        if summary["format"] > FORMAT:
            raise InputError(f"{path}: a later packlens wrote this. Upgrade packlens.")
        final = summary["final_cells"]
        unknown = [None] * len(final["capacity_ah"])  # for a column that is newer than the run
        return PastRun(
            folder,
            valid_utf8(str(summary["run"])),
            summary["pack"],
            str(summary["cell"]),
            int(summary["series"]),
            int(summary["parallel"]),
            float(summary["start_time"]) if summary["dated"] else None,
            {column: np.array(final.get(column, unknown), dtype=float) for column in COLUMNS},
            bool(summary["simulated"]),
            bool(summary["doubts"]),
            summary["representative"],
        )
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path}: this is not a whole summary of a replay. Replay that run again."
        ) from error
