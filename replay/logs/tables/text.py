"""A table in a text file, read a block of rows at a time."""

import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
from pyarrow import csv

from replay.logs.delimited.layout import (
    BLOCK_CELLS,
    MAX_COLUMNS,
    SPACES,
    Layout,
    is_value,
    join_quoted,
    split,
)
from replay.logs.delimited.numbers import AmbiguousNumberError, MixedUnitsError, decimal_marks, numbers
from replay.logs.delimited.source import Source, decode
from replay.logs.tables.base import Block, Table
from replay.logs.tables.names import no_such_column
from stream.blocks import Array, Mask
from stream.errors import InputError


class TextTable(Table):
    """A table whose cells are all text."""

    format = "CSV"

    def __init__(
        self,
        source: Source,
        headings: Sequence[str],
        unit_row: Sequence[str],
        first_rows: list[list[str]],
        separator: str,
    ) -> None:
        super().__init__(source, headings, [cell.strip("[]() ") for cell in unit_row])
        self._index = {name: at for at, name in enumerate(self.names)}
        self._first_rows = first_rows
        self._marks = decimal_marks(cell for row in first_rows[:2000] for cell in row[:200])
        if not self._marks and separator != ",":
            self._marks = {".", ","}

    @abstractmethod
    def blocks(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        """Give the cells of these columns as text, null where blank. Any choice gives the same rows."""

    def read(self, numbers: Sequence[str], texts: Sequence[str] = ()) -> Iterator[Block]:
        for columns in self.blocks([*numbers, *texts]):
            values = []
            garbled = np.zeros(len(columns[0]), np.bool_)
            for name, cells in zip(numbers, columns, strict=False):
                column, unreadable = self.convert(name, cells)
                values.append(column)
                garbled |= unreadable
            words = [[cell or "" for cell in cells.to_pylist()] for cells in columns[len(numbers) :]]
            yield Block(values, words, garbled)

    def first_texts(self, name: str) -> list[str]:
        at = self._position(name)
        return [row[at] for row in self._first_rows if at < len(row) and row[at]]

    def convert(self, name: str, cells: pa.Array) -> tuple[Array, Mask]:
        """Read a block of a column as numbers. Also say which of its cells were unreadable."""
        try:
            return numbers(cells, self._marks, self.labels.get(name))
        except AmbiguousNumberError as error:
            raise InputError(
                f'{self.path}, column "{name}": the comma in "{error}" may mark decimals or thousands. '
                "Save the file with decimal points and without thousands separators."
            ) from error
        except MixedUnitsError as error:
            raise InputError(
                f'{self.path}, column "{name}": its cells mix the units {error}. Export plain numbers; '
                'in Grafana, turn off "Formatted data".'
            ) from error

    def _position(self, name: str) -> int:
        if name not in self._index:
            raise no_such_column(self.path, name, self.names)
        return self._index[name]

    @staticmethod
    def _columns(rows: list[list[str]], positions: list[int]) -> list[pa.Array]:
        return [
            pa.array([row[at] or None if at < len(row) else None for row in rows], pa.string())
            for at in positions
        ]


class Delimited(TextTable):
    """A text file that holds one table, of any length."""

    def __init__(self, source: Source, layout: Layout | None = None) -> None:
        if not (layout := layout or source.layout):
            raise InputError(
                f"{source.path}: there is no table of numbers in this {source.what}. Save it as CSV."
            )
        if layout.width > MAX_COLUMNS:
            raise InputError(
                f"{source.path}: a table may have {MAX_COLUMNS:,} columns. Export fewer signals."
            )
        headings = [*(layout.header or ()), *[""] * layout.width][: layout.width]
        # A separator at the end of each line makes no column.
        self._filled = max((at + 1 for at, heading in enumerate(headings) if heading), default=layout.width)
        super().__init__(source, headings[: self._filled], layout.unit_row, layout.rows, layout.separator)
        self.layout = layout
        self.title = layout.title
        # Some loggers leave out a row's blank cells at its end. Elsewhere a short row is a torn one.
        self._ragged = sum(len(row) < self._filled for row in layout.rows) > max(len(layout.rows) / 10, 2)
        self._most_cells = layout.width

    def allow_short_rows(self, wider_too: bool = False) -> None:
        self._ragged = True
        if wider_too:
            self._most_cells = MAX_COLUMNS

    def blocks(self, names: Sequence[str]) -> Iterator[list[pa.Array]]:
        positions = [self._position(name) for name in names]
        self.skipped = 0
        above = self.layout.first_line
        earlier = b""
        for chunk in self.source.chunks():
            if above:
                *dropped, chunk = chunk.split(b"\n", above)
                above -= len(dropped)
            if self.source.unfinished and self._is_cut_short(chunk, earlier):
                self.skipped += 1
            elif chunk:
                columns = self._regular_rows(chunk, positions)
                yield from [columns] if columns else self._any_rows(chunk, positions)
            earlier = chunk

    def _regular_rows(self, chunk: bytes, positions: list[int]) -> list[pa.Array] | None:
        """Let Arrow cut a chunk whose lines all have the same, full number of cells."""
        separator = self.layout.separator
        width = len(split(decode(chunk[: chunk.index(b"\n")]), separator))
        if separator == SPACES or not max(self._filled, max(positions) + 1) <= width <= self.layout.width:
            return None
        mark = re.escape(separator.encode())
        if re.search(rb"\n(?:#|%s+\r?\n)" % mark, b"\n" + chunk) or b' "' in chunk:
            return None
        wanted = list(dict.fromkeys(map(str, positions)))
        try:
            table = csv.read_csv(
                pa.py_buffer(chunk),
                csv.ReadOptions(
                    column_names=[str(at) for at in range(width)],
                    use_threads=False,
                    block_size=len(chunk) + 1,
                ),
                csv.ParseOptions(delimiter=separator),
                csv.ConvertOptions(
                    include_columns=wanted,
                    column_types=dict.fromkeys(wanted, pa.string()),
                    null_values=[""],
                    strings_can_be_null=True,
                ),
            )
        except pa.ArrowInvalid:
            return None
        if not len(table):
            return None
        if b'"' in chunk and len(table) != chunk.count(b"\n"):  # a stray quote has swallowed lines
            return None
        return [table[str(at)].combine_chunks() for at in positions]

    def _any_rows(self, chunk: bytes, positions: list[int]) -> Iterator[list[pa.Array]]:
        rows = self._whole_rows(chunk)
        while batch := list(islice(rows, max(BLOCK_CELLS // len(positions), 1))):
            yield self._columns(batch, positions)

    def _whole_rows(self, chunk: bytes) -> Iterator[list[str]]:
        for line in join_quoted(decode(chunk).split("\n"), self.layout.separator):
            row = split(line.rstrip("\r"), self.layout.separator)
            if not any(row) or row[0].startswith("#"):
                continue
            if any(row[self._most_cells :]) or (len(row) < self._filled and not self._ragged):
                self.skipped += 1
            else:
                yield row

    def _is_cut_short(self, last: bytes, earlier: bytes) -> bool:
        """Say whether a last line without a line end is torn: its last number is shorter than any above."""
        separator = self.layout.separator
        *others, cell = split(decode(last).rstrip("\r\n"), separator) or [""]
        rows = (split(line.rstrip("\r"), separator) for line in decode(earlier).split("\n")[-200:])
        column = [row[len(others)] for row in rows if len(row) > len(others) and any(row)]
        before = [text.lstrip("-") for text in column if is_value(text)]
        if not before or not re.fullmatch(r"-?[\d.,]*", cell):
            return False
        if not cell:
            return all(column)
        # A spreadsheet drops trailing zeros, so there 3.6 may follow 3.65; but it never writes "3.".
        padded = any(re.search(r"[.,]\d*0$", text) for text in before)
        spare = 1 if not padded and re.search(r"[.,]\d", cell) else 0
        return len(cell.lstrip("-")) < min(map(len, before)) - spare or not cell[-1].isdigit()
