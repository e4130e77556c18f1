"""A decoded table with one reading to a row: its time, the signal's name and its value."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from replay.logs.csv_table import CsvTable
from replay.logs.delimited.layout import BLOCK_CELLS, MAX_COLUMNS, Layout, is_value
from replay.logs.delimited.source import HEAD_BYTES, Source
from replay.logs.delimited.time_column import TimeColumn
from replay.logs.series import KEY_SEPARATOR, is_influx_export, name_series, tag_columns
from replay.logs.tables.base import Block
from replay.logs.tables.names import find_name
from replay.logs.tables.time_unit import Counted
from stream.config.log import LogSettings
from stream.errors import InputError

_SIGNAL_HEADINGS = (
    "signal",
    "signal name",
    "name",
    "field",
    "sensor",
    "channel",
    "variable",
    "parameter",
    "key",
    "metric",
    "series",
    "measurement",
    "topic",
    "tag name",
)
_VALUE_HEADINGS = ("value", "physical value", "signal value", "reading")
_COUNTER = re.compile("[0-9A-F]{8}", re.IGNORECASE)


class LongTable(CsvTable):
    def __init__(self, source: Source, given: LogSettings, layout: Layout) -> None:
        super().__init__(source, given, layout)
        self._signal = find_name(self.names, *_SIGNAL_HEADINGS) or ""
        self._value = find_name(self.names, *_VALUE_HEADINGS) or ""
        self._hexadecimal = False  # the times are a counter of eight hexadecimal digits
        self._tags = tag_columns(self.names, self._table.headings, self._signal)
        self._name_of: dict[str, str] = {}  # each series, by its signal and tags
        if is_influx_export(self._table.headings):  # whose tables may differ in their tags
            self._table.allow_short_rows(wider_too=True)

    @classmethod
    def recognise(cls, source: Source, given: LogSettings) -> Self | None:
        if given.pattern or not (layout := source.layout) or not layout.rows:
            return None
        header = layout.header or []
        if (signal := find_name(header, *_SIGNAL_HEADINGS)) and find_name(header, *_VALUE_HEADINGS):
            at = header.index(signal)
            several = len({row[at] for row in layout.rows if at < len(row)}) > 1
            # A table that is grouped by signal shows only one in its first lines.
            numbers = sum(is_value(cell) and not TimeColumn.of([cell], list) for cell in layout.rows[0])
            plainly = signal.lower().startswith("signal") or is_influx_export(header) or numbers <= 2
            return cls(source, given, layout) if several or plainly else None
        bare = [
            len(row) == 3 and bool(is_value(row[0]) or _COUNTER.fullmatch(row[0])) and row[1][:1].isalpha()
            for row in layout.rows
        ]
        if (
            layout.header is None
            and sum(bare) > 0.9 * len(bare)
            and (len({row[1] for row in layout.rows if row[1:]}) > 1 or len(source.start) == HEAD_BYTES)
        ):
            return cls(source, given, replace(layout, header=["time", "signal", "value"], width=3))
        return None

    def choose_time(self, name: str | None) -> None:
        """Choose the time, then read the file once through to learn its signals."""
        self.time_column = self._time_column(name)
        first = self._delimited.first_texts(self.time_column)
        if sum(bool(_COUNTER.fullmatch(cell)) and not cell.isdigit() for cell in first) > len(first) / 20:
            self._hexadecimal = True
            self._counted = Counted(self._given.time_unit or "ms")
            if not self._given.time_unit:
                self._guess("time_unit", "ms", 'times are taken to be in "ms"')
        else:
            super().choose_time(name)
        units = self._list_series()
        by_signal: dict[str, list[str]] = {}
        for key in units:
            by_signal.setdefault(key.partition(KEY_SEPARATOR)[0].strip(), []).append(key)
        spans_s = self._spans_s([key for keys in by_signal.values() if len(keys) > 1 for key in keys])
        self._name_of = {
            key: name for keys in by_signal.values() for key, name in name_series(keys, spans_s).items()
        }
        self.units = {self.time_column: self.units[self.time_column]}
        for key, unit in units.items():
            self.units.setdefault(self._name_of[key], unit)
        self.names = list(self.units)
        self._source.progress = 0.0
        self._skipped = 0

    def _find_channel_times(self) -> None:
        """A row holds one reading, so it has one time."""

    def _list_series(self) -> dict[str, str]:
        """Give each series' key and unit."""
        unit = find_name(self.names, "unit", "units")
        units: dict[str, str] = {}
        for stated, *parts in self._delimited.blocks([unit or self._signal, self._signal, *self._tags]):
            keys = _keys(parts)
            _, first_rows = np.unique(np.from_dlpack(keys.indices), return_index=True)
            for key, row in zip(keys.dictionary.to_pylist(), first_rows.tolist(), strict=True):
                if key.partition(KEY_SEPARATOR)[0].strip() not in ("", self._signal):  # nor a repeated header
                    units.setdefault(key, (stated[row].as_py() or "").strip() if unit else "")
            if len(units) > MAX_COLUMNS:
                raise InputError(f"{self.path}: a table may have {MAX_COLUMNS:,} signals. Export fewer.")
        return units

    def _spans_s(self, keys: list[str]) -> dict[str, tuple[float, float]]:
        """Find when each of these series begins and ends."""
        self._name_of = {key: key for key in keys}
        spans_s: dict[str, tuple[float, float]] = {}
        for rows in self._rows(keys) if keys else ():
            for key, values in rows.columns.items():
                if len(time_s := rows.time_s[~np.isnan(values)]):
                    begin_s, end_s = spans_s.get(key, (np.inf, -np.inf))
                    spans_s[key] = (min(begin_s, time_s.min()), max(end_s, time_s.max()))
        return spans_s

    def _read(self, columns: Sequence[str], texts: Sequence[str]) -> Iterator[Block]:
        size = max(BLOCK_CELLS // max(len(columns), 1), 1)
        position = {name: at for at, name in enumerate(columns)}
        for times, cells, *rest in self._delimited.blocks(
            [self.time_column, self._value, *texts, self._signal, *self._tags]
        ):
            others = rest[: len(texts)]
            keys = _keys(rest[len(texts) :])
            of_key = np.array(
                [position.get(self._name_of.get(key, ""), -1) for key in keys.dictionary.to_pylist()]
            )
            column_of_row = of_key[np.from_dlpack(keys.indices).astype(int)]
            values, unreadable = self._delimited.convert(self._value, cells)
            for name in self._table.labels.keys() & position.keys():
                if (own := column_of_row == position[name]).any():
                    values[own], unreadable[own] = self._delimited.convert(name, cells.filter(own))
            self._skipped += int(np.count_nonzero(unreadable & (column_of_row >= 0)))
            if self._hexadecimal:
                stamps = [(cell or "").strip() for cell in times.to_pylist()]
                counts = np.array(
                    [int(stamp, 16) if _COUNTER.fullmatch(stamp) else np.nan for stamp in stamps], np.float64
                )
            else:
                counts = values if texts else self._delimited.convert(self.time_column, times)[0]
            for start in range(0, len(values), size):
                rows = slice(start, start + size)
                yield Block(
                    [
                        counts[rows]
                        if name == self.time_column
                        else np.where(column_of_row[rows] == position[name], values[rows], np.nan)
                        for name in columns
                    ],
                    [[cell or "" for cell in other[rows].to_pylist()] for other in others],
                )


def _keys(parts: Sequence[Any]) -> Any:
    """Join each row's signal and tags, as an Arrow dictionary."""
    import pyarrow.compute as pc

    filled = [part.fill_null("") for part in parts]
    return (
        pc.binary_join_element_wise(*filled, KEY_SEPARATOR) if filled[1:] else filled[0]
    ).dictionary_encode()
