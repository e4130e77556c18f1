"""Named columns with their units, whatever kind of file holds them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from replay.logs.delimited.source import Source
from replay.logs.delimited.time_column import TimeColumn
from replay.logs.delimited.times import time_unit, to_seconds
from replay.logs.tables.names import distinct_names, find_name
from stream.blocks import Array, Mask
from stream.errors import InputError
from stream.headings import split_heading
from stream.units import is_stated

FIRST_CELLS = 200  # of a column of text, which show whether it holds times


class Block(NamedTuple):
    """Some consecutive rows of the columns that were asked for."""

    numbers: list[Array]  # NaN where a cell holds no number
    texts: list[list[str]]
    garbled: Mask | None = None  # rows in which one of the numbers was unreadable


class Table(ABC):
    format: str

    def __init__(self, source: Source, headings: Sequence[str], stated_units: Sequence[str] = ()) -> None:
        """`stated_units` are those that stand apart from the headings: in a unit row, or in metadata."""
        self.source = source
        self.path = source.path
        self.group = ""  # this table's name, in a file that holds several
        self.title: list[list[str]] = []  # the rows above the header
        self.labels: Mapping[str, Mapping[str, float]] = {}  # by column: the values of words
        self.skipped = 0  # torn rows in the latest pass
        self.headings = list(headings)  # as written
        self.names = distinct_names(headings)
        self.stated_units = dict.fromkeys(self.names, "") | dict(zip(self.names, stated_units, strict=False))
        self.units = {
            name: self.stated_units[name] or split_heading(heading).unit
            for name, heading in zip(self.names, headings, strict=True)
        }

    @abstractmethod
    def read(self, numbers: Sequence[str], texts: Sequence[str] = ()) -> Iterator[Block]:
        """Give some columns as numbers and some as text. Any choice gives the same rows."""

    @abstractmethod
    def first_texts(self, name: str) -> list[str]:
        """Give a column's first cells if it is stored as text, or else nothing."""

    def parts(self) -> Sequence["Table"]:
        """List the tables that this file holds, largest first."""
        return [self]

    def for_time(self, name: str | None) -> tuple["Table", str | None]:
        """Choose among a file's tables by a time column's name. Also give its name within that table."""
        return self, name

    def beside(self, name: str) -> "Table":
        """Keep the columns that share their rows with this one."""
        return self

    def allow_short_rows(self, wider_too: bool = False) -> None:  # noqa: B027 (only text has such rows)
        """Stop taking a row with fewer cells than the header for a torn one."""

    def find(self, *wanted: str) -> str | None:
        """Name the column of the first of `wanted` that is here, whatever its case, punctuation or unit."""
        return find_name(self.names, *wanted)

    def numbers(self, name: str) -> Array:
        """Read a whole column, with NaN where a cell holds no number."""
        return np.concatenate([np.empty(0), *(block.numbers[0] for block in self.read([name]))])

    def texts(self, name: str) -> list[str]:
        return [cell.strip() for block in self.read([], [name]) for cell in block.texts[0]]

    def clock_times(self, name: str) -> Array | None:
        """Read a whole column of dates or times of day as seconds. Return None if it holds neither."""
        column = TimeColumn.of(self.first_texts(name), lambda: self.texts(name))
        return column.seconds(self.texts(name)) if column else None

    def seconds(self, name: str) -> Array:
        """Read a whole column of times. Numbers without a unit are seconds."""
        if (times_s := self.clock_times(name)) is not None:
            return times_s
        written = self.units[name] or split_heading(name, "time").unit
        unit = time_unit(written)
        if is_stated(written) and not unit:
            raise InputError(
                f'{self.path}, column "{name}": "{written}" is not a unit of time. Export it in seconds.'
            )
        return to_seconds(self.numbers(name), unit or "s")


class BinaryTable(Table):
    """A container that is known by its first bytes. Each has a line in the registry."""

    @classmethod
    @abstractmethod
    def recognises(cls, source: Source) -> bool: ...

    @classmethod
    @abstractmethod
    def open(cls, source: Source, limit_memory: bool) -> Self:
        """With `limit_memory`, refuse a large file if this container can only be read whole."""

    @classmethod
    def peek(cls, source: Source) -> list[str]:
        """List the file's headings cheaply. The list may hold other words too."""
        return cls.open(source, limit_memory=False).headings
