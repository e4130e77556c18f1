"""A replay's tables turned to a row for each tick, a stretch at a time."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from replay.files.kinds import arrow_file
from replay.run.outputs import FORMAT, SENSORS_NAME
from replay.run.tables import SENSOR_NAMES_KEY
from stream.blocks import Array
from stream.errors import InputError, suggest

DEFAULT_COLUMNS = ("voltage_v", "temperature_c", "soc", "capacity_ah", "resistance_ohm")
ALL_COLUMNS = "all"
STRETCH_ROWS = 250_000  # of the cell table, which bounds the memory in use


@dataclass(frozen=True)
class Stretch:
    """T consecutive ticks. NaN means unknown."""

    pack: dict[str, Array]  # each (T,), `time_s` first
    cells: dict[str, NDArray[Any]]  # each (T, N), in the precision that it was stored in
    sensors_c: Array  # (T, S)


class WideRun:
    """One run's output folder. `columns` are those of the cell table to give for each cell."""

    def __init__(self, folder: Path, columns: Sequence[str] = DEFAULT_COLUMNS) -> None:
        self.folder = folder
        with self._explaining():
            self.summary: dict[str, Any] = json.loads((folder / "summary.json").read_bytes())
            if self.summary["format"] > FORMAT:
                raise InputError(f"{folder}: a later packlens wrote this. Upgrade packlens.")
            cells = self._metadata("cells.parquet")
            self.ticks: int = self._metadata("pack.parquet").num_rows
            self.cells: int = len(self.summary["final_cells"]["soc"])
            if cells.num_rows != self.ticks * self.cells:
                raise ValueError("the tables are not of one run")
            self.sensor_names: list[str] = []
            if (folder / SENSORS_NAME).exists():
                self.sensor_names = json.loads(
                    self._metadata(SENSORS_NAME).metadata[SENSOR_NAMES_KEY.encode()]
                )
        known = [name for name in cells.schema.names if name not in ("time_s", "cell")]
        self.columns = known if ALL_COLUMNS in columns else list(dict.fromkeys(columns))
        for name in self.columns:
            if name not in known:
                raise InputError(
                    f'--columns: {folder / "cells.parquet"} has no column "{name}".{suggest(name, known)} '
                    f"Choose from {', '.join(known)}, or give {ALL_COLUMNS}."
                )

    @property
    def cell_labels(self) -> list[str]:
        """Of equal length, so that they sort."""
        digits = max(len(str(self.cells)), 3)
        return [f"cell_{number:0{digits}d}" for number in range(1, self.cells + 1)]

    @property
    def sensor_labels(self) -> list[str]:
        """The signals' names as plain identifiers, which no tool takes for a path or a formula."""
        labels = [f"sensor_{re.sub('[^0-9A-Za-z]+', '_', name).strip('_')}" for name in self.sensor_names]
        if len(set(labels)) == len(labels):
            return labels
        return [f"{label}_{number}" for number, label in enumerate(labels, 1)]

    def events(self) -> list[dict[str, Any]]:
        with self._explaining(), (self.folder / "events.jsonl").open(encoding="utf-8") as lines:
            return sorted(map(json.loads, lines), key=lambda event: event["time_s"])

    def stretches(self, columns: Sequence[str] | None = None) -> Iterator[Stretch]:
        """`columns` narrows those of the cells further."""
        names = self.columns if columns is None else list(columns)
        ticks = max(STRETCH_ROWS // self.cells, 1)
        with self._explaining():
            sensors = _HeldSensors(self._batches(SENSORS_NAME, STRETCH_ROWS), len(self.sensor_names))
            cell_batches = self._batches("cells.parquet", ticks * self.cells, ["cell", *names])
            for pack_rows, cell_rows in zip(self._batches("pack.parquet", ticks), cell_batches, strict=True):
                pack = {name: _values(pack_rows[name]) for name in pack_rows.column_names}
                cells = {name: _values(cell_rows[name]).reshape(-1, self.cells) for name in names}
                yield Stretch(pack, cells, sensors.at(pack["time_s"]))

    def _metadata(self, name: str) -> Any:
        with arrow_file(self.folder / name, "rb") as file:
            return pq.read_metadata(file)

    def _batches(self, name: str, rows: int, columns: Sequence[str] | None = None) -> Iterator[pa.Table]:
        """Each but the last has exactly so many rows, which Arrow does not promise of its own batches."""
        with arrow_file(self.folder / name, "rb") as file:
            waiting = None
            for batch in pq.ParquetFile(file).iter_batches(rows, columns=columns):
                more = pa.Table.from_batches([batch])
                waiting = more if waiting is None else pa.concat_tables([waiting, more])
                if len(waiting) >= rows:
                    yield waiting[:rows]
                    waiting = waiting[rows:]
            if waiting is not None and len(waiting):
                yield waiting

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except (OSError, pa.ArrowException, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"{self.folder}: a file of this run is missing or damaged ({error}). Replay its log again."
            ) from error


class _HeldSensors:
    """The sensor table has a row for each change. This holds each value until the next."""

    def __init__(self, changes: Iterator[pa.Table], sensors: int) -> None:
        self._changes = changes
        self._last_c = np.full(sensors, np.nan)
        self._waiting = np.empty((0, 3))  # rows of time, sensor and temperature

    def at(self, time_s: Array) -> Array:
        count = len(self._last_c)
        while count and not (len(self._waiting) and self._waiting[-1, 0] > time_s[-1]):
            if (more := next(self._changes, None)) is None:
                break
            self._waiting = np.vstack([self._waiting, np.column_stack([*map(_values, more.columns)])])
        due, self._waiting = np.split(
            self._waiting, [np.searchsorted(self._waiting[:, 0], time_s[-1], "right")]
        )
        values_c = np.concatenate([self._last_c, due[:, 2]])
        latest = np.tile(np.arange(count), (len(time_s), 1))  # into `values_c`
        latest[np.searchsorted(time_s, due[:, 0]), due[:, 1].astype(int) - 1] = count + np.arange(len(due))
        held_c = values_c[np.maximum.accumulate(latest)]
        self._last_c = held_c[-1]
        return held_c


def _values(column: pa.ChunkedArray) -> NDArray[Any]:
    """Integers become floats, so that they too can be unknown."""
    values: NDArray[Any] = column.to_numpy()
    return values if values.dtype.kind == "f" else values.astype(float)
