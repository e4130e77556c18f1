"""A table in Parquet. Null means that a row has no reading."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self

import numpy as np

from replay.logs.delimited.layout import BLOCK_CELLS
from replay.logs.delimited.source import Source
from replay.logs.delimited.times import is_packed_date, local_zone_s, to_seconds
from replay.logs.tables.base import FIRST_CELLS, BinaryTable, Block
from stream.blocks import Array
from stream.errors import InputError

# Arrow inflates a page whole, and a page may be as large as a column's share of a row group.
LARGE_COLUMN_BYTES = 64 * 2**20
MAX_INFLATION = 200  # of such a column; measurements inflate less than 20-fold
MAX_CELL_BYTES = 10_000  # the mean in such a column
MANY_ROWS = 5_000_000
MAX_ROWS_PER_BYTE = 20  # in a file of that many rows; a time that advances takes at least a bit a row
LONGEST_TEXT = 200  # characters kept of a cell: more than any number, date or name


class ParquetTable(BinaryTable):
    format = "Parquet"

    def __init__(self, source: Source) -> None:
        import pyarrow.types as kinds

        with _opened(source) as file:
            fields = {field.name: field for field in file.schema_arrow if not kinds.is_nested(field.type)}
            _refuse_repeated_rows(source, file.metadata)
            super().__init__(source, list(fields), [_stated_unit(field) for field in fields.values()])
        self._field_names = dict(zip(self.names, fields, strict=True))
        self._text = {
            name
            for name in self.names
            if re.search("string|binary", str(fields[self._field_names[name]].type))
        }
        self._long_integers = {name for name in self.names if fields[self._field_names[name]].type == "int64"}
        self._zone_s: dict[str, float] = {}

    @classmethod
    def recognises(cls, source: Source) -> bool:
        return source.start.startswith(b"PAR1") and b"\0" in source.start

    @classmethod
    def open(cls, source: Source, limit_memory: bool) -> Self:
        return cls(source)

    def first_texts(self, name: str) -> list[str]:
        if name not in self._text and name not in self._long_integers:
            return []
        first = next((_texts(batch[0]) for batch in self._batches([name], FIRST_CELLS)), [])
        return first if name in self._text or all(map(is_packed_date, first)) else []

    def read(self, numbers: Sequence[str], texts: Sequence[str] = ()) -> Iterator[Block]:
        wanted = list(dict.fromkeys((*numbers, *texts)))
        for batch in self._batches(wanted, max(BLOCK_CELLS // len(wanted), 1)):
            yield Block(
                [self._numbers(name, batch[self._field_names[name]]) for name in numbers],
                [_texts(batch[self._field_names[name]]) for name in texts],
            )

    def _batches(self, names: Sequence[str], size: int) -> Iterator[Any]:
        fields = [self._field_names[name] for name in names]
        # As dictionaries, so that a long text which every row repeats is held once.
        with _opened(self.source, read_dictionary=fields) as file:
            _refuse_inflated_columns(self.source, file.metadata, set(fields))
            done = 0
            for batch in file.iter_batches(size, columns=fields, use_threads=False):
                done += len(batch)
                self.source.progress = min(done / max(file.metadata.num_rows, 1), 1.0)
                yield batch

    def _numbers(self, name: str, column: Any) -> Array:
        import pyarrow as pa

        from replay.logs.delimited.numbers import floats, numbers

        if name in self._text:
            with self.source.explaining_damage("Parquet table"):
                return numbers(_short_texts(column), {".", ","}, self.labels.get(name))[0]
        if not hasattr(column.type, "unit"):
            values = floats(column)
            return np.where(np.isinf(values), np.nan, values)
        ticks = column.view(pa.int64() if column.type.bit_width == 64 else pa.int32())
        seconds = to_seconds(floats(ticks), column.type.unit)
        if pa.types.is_timestamp(column.type) and column.type.tz is None and np.isfinite(seconds).any():
            seconds -= self._zone_s.setdefault(name, local_zone_s(seconds[np.isfinite(seconds)][0]))
        return seconds


@contextmanager
def _opened(source: Source, read_dictionary: Sequence[str] = ()) -> Iterator[Any]:
    from pyarrow.parquet import ParquetFile

    # Without a buffer size, a whole row group is read at once, and Polars writes just one.
    with source.unzipped() as path, source.explaining_damage("Parquet table"), path.open("rb") as file:
        yield ParquetFile(file, buffer_size=2**16, pre_buffer=False, read_dictionary=list(read_dictionary))


def _refuse_repeated_rows(source: Source, metadata: Any) -> None:
    size_bytes = source.path.stat().st_size
    if metadata.num_rows > max(MANY_ROWS, MAX_ROWS_PER_BYTE * size_bytes):
        raise InputError(
            f"{source.path}: this Parquet file claims {metadata.num_rows:,} rows in {size_bytes:,} bytes, "
            f"too few to hold measurements. Check that it is the right {source.what}, and export it again."
        )


def _refuse_inflated_columns(source: Source, metadata: Any, fields: set[str]) -> None:
    positions = [at for at in range(metadata.num_columns) if metadata.schema.column(at).path in fields]
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        if group.total_byte_size < LARGE_COLUMN_BYTES:
            continue
        columns = [group.column(at) for at in positions]
        inflated = sum(column.total_uncompressed_size for column in columns)
        packed = sum(column.total_compressed_size for column in columns)
        cells = sum(column.num_values for column in columns)
        if inflated > max(LARGE_COLUMN_BYTES, min(MAX_INFLATION * packed, MAX_CELL_BYTES * cells)):
            largest = max(columns, key=lambda column: column.total_uncompressed_size)
            raise InputError(
                f'{source.path}, column "{largest.path_in_schema}": {packed:,} bytes of this Parquet file '
                f"inflate to {inflated // 2**20:,} MiB at once. Check that it is the right {source.what}, "
                "and export it with smaller row groups."
            )


def _short_texts(column: Any) -> Any:
    import pyarrow as pa
    import pyarrow.compute as pc

    column = column if pa.types.is_dictionary(column.type) else column.dictionary_encode()
    words = column.dictionary
    if "binary" in str(words.type):
        words = pa.array(
            [word[:LONGEST_TEXT].decode(errors="replace") for word in words.to_pylist()], pa.string()
        )
    return pc.utf8_slice_codeunits(words.cast(pa.string()), 0, LONGEST_TEXT).take(column.indices)


def _texts(column: Any) -> list[str]:
    cells = _short_texts(column) if hasattr(column, "dictionary") else column
    return ["" if cell is None else str(cell) for cell in cells.to_pylist()]


def _stated_unit(field: Any) -> str:
    if hasattr(field.type, "unit"):  # a timestamp, time or duration, which we give in seconds
        return "s"
    return (field.metadata or {}).get(b"unit", b"").decode(errors="replace")
