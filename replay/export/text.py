"""CSV with one header row, time first, and nothing but numbers below."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow.csv import WriteOptions, write_csv

from replay.export.wide import Stretch, WideRun
from replay.run.tables import nullable

Columns = dict[str, NDArray[Any]]


def write_plain_csv(run: WideRun, path: Path) -> None:
    """An unknown value is an empty field."""
    with path.open("wb") as file:
        for stretch in run.stretches():
            _append(file, _columns(run, stretch))


def write_gapless_csv(run: WideRun, path: Path) -> None:
    """For MoTeC, whose channels have no way to say unknown, and whose converters drop a channel with a gap.

    A gap holds the last known value, or at the start the first. A column that is never known is left out.
    """
    held = {}
    for stretch in run.stretches():
        for name, values in _columns(run, stretch).items():
            if name not in held and (known := values[np.isfinite(values)]).size:
                held[name] = known[0]
    with path.open("wb") as file:
        for stretch in run.stretches():
            columns = {name: values for name, values in _columns(run, stretch).items() if name in held}
            for name, values in columns.items():
                latest = np.maximum.accumulate(np.where(np.isfinite(values), np.arange(len(values)), -1))
                columns[name] = np.where(latest < 0, held[name], values[latest])
                held[name] = columns[name][-1]
            _append(file, columns)


def _columns(run: WideRun, stretch: Stretch) -> Columns:
    columns: Columns = dict(stretch.pack)
    for name, values in stretch.cells.items():
        columns |= {f"{label}_{name}": own for label, own in zip(run.cell_labels, values.T, strict=True)}
    labels = run.sensor_labels
    return columns | {f"{label}_c": own for label, own in zip(labels, stretch.sensors_c.T, strict=True)}


def _append(file: Any, columns: Columns) -> None:
    """The header is written here, as Arrow would put it in quotes, which simple readers keep in the names."""
    if not file.tell():
        file.write(",".join(columns).encode() + b"\n")
    table = pa.Table.from_arrays([*map(nullable, columns.values())], names=list(columns))
    write_csv(table, file, WriteOptions(include_header=False))
