"""The cell, pack and sensor tables, written a block at a time."""

from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from replay.files.kinds import arrow_file
from stream.blocks import Array, Results
from stream.columns import MEASURED_COLUMNS

GROUP_VALUES = 1_000_000  # small blocks are gathered into row groups of at least this size
SENSOR_NAMES_KEY = "packlens.sensors"  # in the sensor table's metadata, as a JSON list
# Measurements keep every digit. The cells' estimates are rounded to so many significant bits, which is to
# within 8 parts in a million, and their standard deviations to within 5 in 10,000. Further digits are noise
# that does not compress.
ESTIMATE_BITS = 17
STD_BITS = 11
_SINGLE_BITS = 24
_FULL_PRECISION = ("time_s", *MEASURED_COLUMNS)
# It has few distinct values in no order. Other columns repeat so plainly that compression alone does as well.
_DICTIONARY_ENCODED = ("voltage_v",)


def cell_rows(results: Results) -> pa.Table:
    ticks, cells = results.cells["soc"].shape
    columns = {
        "time_s": np.repeat(results.time_s, cells),
        "cell": np.tile(np.arange(1, cells + 1, dtype=np.int32), ticks),
        **results.cells,
    }
    for name, values in columns.items():
        if values.dtype.kind == "f" and name not in _FULL_PRECISION:
            columns[name] = rounded(values, STD_BITS if "_std" in name else ESTIMATE_BITS)
    return _table({name: nullable(values) for name, values in columns.items()})


def rounded(values: NDArray[Any], bits: int) -> NDArray[np.float32]:
    """Round to single precision with so many significant bits. The rest are zeros."""
    single = values.astype(np.float32, order="C")
    dropped = _SINGLE_BITS - bits
    pattern = single.view(np.uint32)
    np.add(pattern, np.uint32(1 << (dropped - 1)), out=pattern, where=np.isfinite(single))
    pattern &= np.uint32(2**32 - 2**dropped)
    return single


def pack_rows(results: Results) -> pa.Table:
    """In an integer column, such as `weakest_cell`, 0 means unknown."""
    columns = {"time_s": results.time_s, **results.pack}
    return _table(
        {
            name: nullable(values, values != 0 if values.dtype.kind in "iu" else None)
            for name, values in columns.items()
        }
    )


class SensorChanges:
    """A row whenever a thermistor's value changes, as most hold theirs for many ticks."""

    def __init__(self) -> None:
        self._last_c: Array | None = None

    def rows(self, time_s: Array, temperature_c: Array) -> pa.Table:
        last_c = np.full(temperature_c.shape[1], np.nan) if self._last_c is None else self._last_c
        before_c = np.vstack([last_c, temperature_c[:-1]])
        self._last_c = temperature_c[-1].copy()
        tick, index = np.nonzero(
            (temperature_c != before_c) & ~(np.isnan(temperature_c) & np.isnan(before_c))
        )
        columns: dict[str, NDArray[Any]] = {
            "time_s": time_s[tick],
            "sensor": (index + 1).astype(np.int32),
            "temperature_c": temperature_c[tick, index],
        }
        return _table({name: nullable(values) for name, values in columns.items()})


def _table(columns: Mapping[str, pa.Array]) -> pa.Table:
    return pa.Table.from_arrays(list(columns.values()), names=list(columns))


def nullable(values: NDArray[Any], known: NDArray[np.bool_] | None = None) -> pa.Array:
    """Wrap an array with null for whatever is unknown. `pa.array` would import pandas to do the same."""
    values = np.ascontiguousarray(values).reshape(-1)
    if values.dtype.kind == "f":
        known = np.isfinite(values)
    bitmap = None if known is None or known.all() else pa.py_buffer(np.packbits(known, bitorder="little"))
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(values.dtype), len(values), [bitmap, pa.py_buffer(values)]
    )


def with_nan(column: pa.Array) -> Array:
    """Unwrap a column of doubles, with NaN for null. `to_numpy` would import pandas to do the same."""
    if column.type != pa.float64():
        raise pa.ArrowTypeError(f"it holds {column.type}")
    bitmap, data = column.buffers()
    rows = slice(column.offset, column.offset + len(column))
    values = np.frombuffer(data, np.float64, rows.stop)[rows]
    if bitmap is None:
        return values
    return np.where(np.unpackbits(np.frombuffer(bitmap, np.uint8), bitorder="little")[rows], values, np.nan)


class TableWriter:
    """One table as Parquet and, if asked, as CSV beside it."""

    def __init__(self, path: Path, metadata: Mapping[str, str], csv: bool) -> None:
        self._path = path
        self._metadata = dict(metadata)
        self._csv = csv
        self._opened = ExitStack()
        self._writers: list[Any] = []
        self._waiting: list[pa.Table] = []
        self._values = 0

    def add(self, rows: pa.Table) -> None:
        self._waiting.append(rows)
        self._values += len(rows) * rows.num_columns
        if self._values >= GROUP_VALUES:
            self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        rows = pa.concat_tables(self._waiting)
        self._waiting = []
        self._values = 0
        if not self._writers:
            self._open(rows.schema.with_metadata(self._metadata))
        for writer in self._writers:
            writer.write_table(rows)

    def close(self) -> None:
        self._opened.close()

    def _open(self, schema: pa.Schema) -> None:
        parquet = pq.ParquetWriter(
            self._opened.enter_context(arrow_file(self._path, "wb")),
            schema,
            compression="zstd",
            # Byte by byte, so that the slowly changing high bytes of a cell's estimates lie together.
            use_byte_stream_split=[field.name for field in schema if field.type == pa.float32()] or False,
            use_dictionary=[name for name in _DICTIONARY_ENCODED if name in schema.names] or False,
            write_statistics=["time_s"],
        )
        self._writers.append(self._opened.enter_context(parquet))
        if self._csv:
            from pyarrow.csv import CSVWriter, WriteOptions

            file = self._opened.enter_context(arrow_file(self._path.with_suffix(".csv"), "wb"))
            csv = CSVWriter(file, schema, write_options=WriteOptions(quoting_style="needed"))
            self._writers.append(self._opened.enter_context(csv))
