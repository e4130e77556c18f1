"""A table as a log: giving each row its time, and dropping rows without one."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from typing import Self

import numpy as np

from replay.logs.base import NoTimesError, TableLog
from replay.logs.blocks import select
from replay.logs.delimited.source import Source
from replay.logs.delimited.time_column import TimeColumn
from replay.logs.delimited.times import DAY_S, to_seconds
from replay.logs.sorting import sort_rows
from replay.logs.tables.base import Block, Table
from replay.logs.tables.names import find_name, no_such_column
from replay.logs.tables.registry import CONTAINERS, container_of
from replay.logs.tables.time_names import (
    PLAIN_TIME_NAMES,
    advances_with_each_row,
    columns_named,
    likely_time_column,
    time_of_each_column,
)
from replay.logs.tables.time_unit import Counted, find_counted
from replay.logs.tables.title import stated_step_s
from replay.logs.unwrap import Unwrapper
from stream.blocks import Array, Rows
from stream.config.log import LogSettings
from stream.errors import InputError, suggest


class ColumnLog(TableLog):
    """A log with a column for each signal."""

    _text_times: TimeColumn | None = None
    _date_column: str | None = None  # where the day stands apart from the time of day
    _counted = Counted("s")
    _step_s = 0.0  # between the rows of a table without times

    def __init__(self, source: Source, given: LogSettings, table: Table) -> None:
        super().__init__(source, given)
        self.format = f"{table.format} table"
        self._time_of: dict[str, str] = {}  # by column, in a table with a time column for each channel
        self._use(table)

    @property
    def skipped_lines(self) -> int:
        return super().skipped_lines + self._table.skipped

    def use_labels(self, labels: Mapping[str, Mapping[str, float]]) -> None:
        self._table.labels = labels

    def _use(self, table: Table) -> None:
        self._table = table
        self.names = table.names
        self.units = table.units

    def _read(self, columns: Sequence[str], texts: Sequence[str]) -> Iterator[Block]:
        for block in self._table.read(columns, texts):
            if (garbled := block.garbled) is not None:
                if self.time_column in columns:  # a row without a time is counted when it is dropped
                    garbled = garbled & ~np.isnan(block.numbers[columns.index(self.time_column)])
                self._skipped += int(np.count_nonzero(garbled))
            yield block

    def choose_time(self, name: str | None) -> None:
        table, name = self._table.for_time(name)
        self._use(table)
        step_s = self._given.time_step_s or stated_step_s(table.title)
        if step_s and not self._has_times(name):
            self._count_rows(step_s)
            return
        self.time_column = self._time_column(name)
        if self._given.time_step_s:
            self._note(f'[log] time_step_s is not used, as column "{self.time_column}" holds the times')
        self._use(table.beside(self.time_column))
        self._find_text_times()
        if not self._text_times:
            self._counted = find_counted(self._table, self.time_column, self._given.time_unit)
            if self._counted.guess:
                self._guess("time_unit", self._counted.unit, self._counted.guess)
        self._find_channel_times()
        self._source.progress = 0.0
        self._skipped = 0

    def _has_times(self, name: str | None) -> bool:
        """Say whether a column comes before a stated step. A doubtful one comes only before the title's."""
        if find_name(self.names, name) if name else columns_named(self._table, PLAIN_TIME_NAMES):
            return True
        if self._given.time_step_s:
            return False
        return bool(name) or advances_with_each_row(self._table, likely_time_column(self._table))

    def _time_column(self, name: str | None) -> str:
        if found := find_name(self.names, name) if name else likely_time_column(self._table):
            return found
        if name:
            hint = (
                suggest(name, self.names) or " Name the right one, or leave the setting out to have it found."
            )
            raise InputError(f'{self.path}: there is no column "{name}" for [signals] time.{hint}')
        raise NoTimesError(
            f"{self.path}: none of its columns ({', '.join(self.names[:12])}) looks like a time. "
            "Name the right one in [signals] time. If it has none, export it with its time column, "
            "or set [log] time_step_s to the seconds between its rows."
        )

    def _count_rows(self, step_s: float) -> None:
        self.time_column = ""
        self._step_s = step_s
        self._use(self._table.parts()[0])
        if not self._given.time_step_s:
            self._guess(
                "time_step_s", step_s, f"it has no times, and its title puts its rows {step_s:g} s apart"
            )

    def _find_text_times(self) -> None:
        """Recognise dates and times of day, and join the latter to a column of days."""
        first = self._table.first_texts(self.time_column)
        self._text_times = TimeColumn.of(first, self._all_time_texts, self._given.date_order)
        if not self._text_times:
            return
        date = find_name(self.names, "date", "datum", "day")
        if not self._text_times.dated and date and (days := self._table.first_texts(date)):
            self._date_column = date
            joined = [f"{days[0]} {text}" for text in first]
            if column := TimeColumn.of(joined, self._all_time_texts, self._given.date_order):
                self._text_times = column
            else:
                self._date_column = None
        if self._text_times.hourly and all(text.replace(":", "").isdigit() for text in first):
            self._text_times.hourly = self._given.time_unit != "min"
            if not self._given.time_unit:
                self._guess("time_unit", "s", f'"{first[0]}" is taken as minutes and seconds')
        elif self._text_times.dated and _lost_its_seconds(first):
            raise InputError(
                f'{self.path}: the times in column "{self.time_column}" have no seconds, so many rows share '
                "one. A spreadsheet does that. Use the logger's own file, or a cell format with seconds."
            )
        elif self._text_times.guessed:
            order = self._text_times.order
            self._guess("date_order", order, f'its dates could be read both ways, and are taken as "{order}"')

    def _find_channel_times(self) -> None:
        """Use a time column for each channel, if the headings say so and they all are one clock's."""
        self._time_of = time_of_each_column(self._table, self.time_column)
        if not self._time_of:
            return
        self._table.allow_short_rows()
        times = list(dict.fromkeys([self.time_column, *self._time_of.values()]))
        _, first = next(self._channel_times([], times), ({}, {}))
        starts_s = {
            name: each[np.isfinite(each)][0] for name, each in first.items() if np.isfinite(each).any()
        }
        steps_s = [np.diff(each[np.isfinite(each)]) for each in first.values()]
        if len(starts_s) < 2 or not all((step > 0).sum() >= len(step) / 2 for step in steps_s):
            self._time_of = {}
        elif max(starts_s.values()) - min(starts_s.values()) > DAY_S:
            earliest, *_, latest = sorted(starts_s, key=starts_s.__getitem__)
            raise InputError(
                f'{self.path}: it has several time columns, and "{latest}" is on another clock than '
                f'"{earliest}". Export all channels with one time column.'
            )
        else:
            self._note(f"it has {len(times)} time columns, and each channel is read with its own")

    def blocks(self, columns: Sequence[str]) -> Iterator[Rows]:
        for name in columns:
            if name not in self.names:
                raise no_such_column(self.path, name, self.names)
        if self._time_of:
            yield from self._on_one_clock(
                sort_rows(self._channels(columns), columns, self._source, merge=True)
            )
            return
        yield from self._on_one_clock(
            self._in_time_order(
                lambda: self._rows(columns),
                lambda rows, reverse: sort_rows(rows, columns, self._source, reverse),
            )
        )

    def _rows(self, columns: Sequence[str]) -> Iterator[Rows]:
        for time_s, values in self._timed(columns):
            timed = np.isfinite(time_s)
            self._skipped += int(np.count_nonzero(~timed))
            yield select(Rows(time_s, dict(zip(columns, values, strict=True))), timed)

    def _timed(self, columns: Sequence[str]) -> Iterator[tuple[Array, list[Array]]]:
        if self._step_s:
            rows = 0
            for values, _, _ in self._read(columns or self.names[:1], []):
                time_s = self.first_row_s + self._step_s * np.arange(rows, rows + len(values[0]))
                rows += len(time_s)
                self.next_row_s = self.first_row_s + self._step_s * rows
                yield time_s, values[: len(columns)]
        elif self._text_times:
            self._text_times.restart()
            for values, texts, _ in self._read(columns, self._time_columns()):
                yield self._text_times.seconds(_joined(texts)), values
        else:
            seconds = self._counter()
            for (counts, *values), _, _ in self._read([self.time_column, *columns], []):
                yield seconds(counts), values

    def _counter(self) -> Callable[[Array], Array]:
        """Make the function that turns one pass over a column of counts into seconds."""
        unit, origin_s, _ = self._counted
        unwrap = Unwrapper(2.0**32, 2.0**28)

        def seconds(counts: Array) -> Array:
            counts = counts.copy()
            if unit in ("ms", "us"):
                counts[np.isfinite(counts)] = unwrap(counts[np.isfinite(counts)])
            time_s = to_seconds(counts, unit)
            # A spreadsheet's count of days is good to a millisecond.
            return np.round(time_s + origin_s, 3) if origin_s else time_s

        return seconds

    def _channels(self, columns: Sequence[str]) -> Iterator[Rows]:
        """Give the rows of each time column in turn, block after block."""
        self._skipped = 0
        channels: dict[str, list[str]] = {}
        for name in columns:
            channels.setdefault(self._time_of.get(name, self.time_column), []).append(name)
        for values, times_s in self._channel_times(columns, list(channels) or [self.time_column]):
            for time, time_s in times_s.items():
                rows = Rows(time_s, {name: values[name] for name in channels.get(time, ())})
                yield select(rows, np.isfinite(time_s))

    def _channel_times(
        self, columns: Sequence[str], times: Sequence[str]
    ) -> Iterator[tuple[dict[str, Array], dict[str, Array]]]:
        """Give blocks of some columns, and of some time columns in seconds."""
        if self._text_times:
            clocks = [copy(self._text_times) for _ in times]
            for clock in clocks:
                clock.restart()
            for values, texts, _ in self._read(columns, times):
                seconds = (clock.seconds(cells) for clock, cells in zip(clocks, texts, strict=True))
                yield dict(zip(columns, values, strict=True)), dict(zip(times, seconds, strict=True))
        else:
            counters = [self._counter() for _ in times]
            for values, _, _ in self._read([*times, *columns], []):
                seconds = (counter(counts) for counter, counts in zip(counters, values, strict=False))
                yield (
                    dict(zip(columns, values[len(times) :], strict=True)),
                    dict(zip(times, seconds, strict=True)),
                )

    def _time_columns(self) -> list[str]:
        return [self._date_column, self.time_column] if self._date_column else [self.time_column]

    def _all_time_texts(self) -> Iterator[str]:
        for block in self._table.read([], self._time_columns()):
            yield from _joined(block.texts)


class BinaryTableLog(ColumnLog):
    format = ", ".join(f"{container.format} table" for container in CONTAINERS)

    @classmethod
    def recognise(cls, source: Source, given: LogSettings) -> Self | None:
        container = container_of(source)
        return cls(source, given, container.open(source, limit_memory=True)) if container else None


def _lost_its_seconds(first: list[str]) -> bool:
    return all(text.count(":") == 1 for text in first) and len(set(first)) < len(first) / 4


def _joined(texts: list[list[str]]) -> list[str]:
    return texts[0] if len(texts) == 1 else [f"{day} {clock}" for day, clock in zip(*texts, strict=True)]
