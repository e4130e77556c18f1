"""Raw frames in columns: SavvyCAN's GVRET, the CSVs of python-can and CANedge, and home-made ones."""

import base64
import re
from typing import Self

import numpy as np

from replay.logs.base import MAX_STANDARD_ID, PAYLOAD_LENGTHS, Frame
from replay.logs.counter import CounterLog
from replay.logs.delimited.layout import SEPARATORS, SPACES, split
from replay.logs.delimited.source import Source
from replay.logs.delimited.time_column import TimeColumn
from replay.logs.delimited.times import is_packed_date
from replay.logs.frame_columns import Columns, by_content, by_heading, data_base_of, is_time, share
from replay.logs.grammar import HEX, Grammar, payload
from replay.logs.lines import short_lines
from replay.logs.tables.names import plain_name
from replay.logs.tables.time_unit import pace_between
from stream.config.log import LogSettings

_PYTHON_CAN = ["timestamp", "arbitrationid", "extended", "remote", "error", "dlc", "data"]
_USUAL = {
    "time": "(?P<time>[0-9.]+)",
    "id": f"(?P<id>{HEX}+)",
    "length": "(?P<length>[0-8])",
    "channel": r"(?P<channel>\w*)",
    "extended": r"(?P<extended>\w*)",
    "remote": r"(?P<remote>\w*)",
    "error": r"(?P<error>\w*)",
    "kind": r"\d*",
}


class FrameCsv(CounterLog):
    grammar: Grammar

    def __init__(self, source: Source, given: LogSettings, columns: Columns) -> None:
        super().__init__(source, given)
        self._columns = columns
        self._base64 = [plain_name(name) for name in columns.header] == _PYTHON_CAN and not given.data_base
        rows = [columns.cells(row) for row in columns.rows]
        self._base64 &= any(re.search(r"=$|^[^ ]*[G-Wg-w+/]", row["data"]) for row in rows)
        words = [word for row in rows for word in re.split(r"[\s,;\[\]]+", row["data"]) if word]
        data_base = given.data_base or data_base_of(words)
        id_base = given.id_base or self._id_base([row["id"] for row in rows], data_base)
        unpadded = share([len(word) == 1 for word in words]) > 0.02
        self.grammar = Grammar(self._usual(rows[len(rows) // 2]), 10, id_base, data_base, unpadded=unpadded)
        if not self._base64:
            self._find_lost_zeros([row["data"] for row in rows], [row.get("length", "") for row in rows])
        self._find_unit([row["time"] for row in rows], columns.time_unit)
        if not given.time_unit:
            self._check_unit_against_dates([row["time"] for row in rows])
        self._extended_known = "extended" in columns.position
        if "length" not in columns.position:
            self._find_padding(self._sample())

    def _check_unit_against_dates(self, times: list[str]) -> None:
        counts = np.array(
            [float(time) if re.fullmatch(r"[0-9]+\.?[0-9]*", time) else np.nan for time in times]
        )
        for at, heading in enumerate(self._columns.header):
            if at in self._columns.position.values() or not re.search("(?i)time|date", heading):
                continue
            cells = [row[at] if at < len(row) else "" for row in self._columns.rows]
            clock = TimeColumn.of(cells, list, "day first")
            pace = clock and pace_between(counts, clock.seconds(cells), heading)
            if pace and pace.unit and pace.unit != self._unit:
                self._unit = pace.unit
                self.notes = [note for note in self.notes if "time_unit" not in note]
                self._guess(
                    "time_unit", pace.unit, f'its times are in "{pace.unit}", as column "{heading}" shows'
                )

    def _id_base(self, ids: list[str], data_base: int) -> int:
        heading = "".join(self._columns.header[self._columns.position["id"] :][:1]).lower()
        if "hex" in heading or share([bool(re.search(r"(?i)[a-fx]|^0.", name)) for name in ids]) > 0.01:
            return 16
        numbers = [int(name) for name in ids if name.isascii() and name.isdigit()]
        # In hexadecimal these would be very small or impossibly large extended identifiers.
        only_decimal = any(800 <= number <= MAX_STANDARD_ID or number >= 20_000_000 for number in numbers)
        if "dec" in heading or only_decimal:
            return 10
        self._guess("id_base", data_base, f"identifiers are taken to be in base {data_base}, like the data")
        return data_base

    def _usual(self, example: dict[str, str]) -> str:
        """Write the pattern of a row without quotes or stray spaces."""
        columns = self._columns
        position = self._columns.position
        mark = " +" if columns.separator == SPACES else re.escape(columns.separator)
        other = r"\S+" if columns.separator == SPACES else f'[^{mark}"]*'
        prefix = {role: "0x" if example[role][:2] == "0x" else "" for role in ("id", "data")}
        usual = _USUAL | {"id": prefix["id"] + _USUAL["id"]}
        cells = dict.fromkeys(range(max(position.values()) + 1), other)
        cells |= {at: usual.get(role, "") for role, at in position.items()}
        if (
            self._base64
            or len(columns.data_at) > 1
            or columns.grouped_time
            or is_packed_date(example["time"])
        ):
            return "(?!)"  # every line goes to `_parse`
        if columns.data_at:
            cells[position["data"]] = prefix["data"] + "(?P<data>[0-9A-F ]*)"
            return mark.join(cells.values()) + f"(?:{mark}{other})*"
        cells[position["data"]] = f"(?P<data>[0-9A-F{mark[-1] if mark != ' +' else ' '}]*)"
        return mark.join(cells.values())

    def _parse(self, line: str) -> Frame | None:
        if line in self._columns.above or line.startswith("sep="):
            return None
        cells = self._columns.cells(split(line, self._columns.separator))
        kind = cells.get("kind", "").lower()
        if re.search("rtr|remote|err", kind):
            return None
        if self._base64:
            cells["data"] = base64.b64decode(cells["data"], validate=True).hex()
        if re.search("ext|xtd", kind):
            cells["extended"] = "1"
        if (length := cells.get("length", "")).isdigit() and 8 < int(length) < 16:  # maybe a length code
            coded = PAYLOAD_LENGTHS[int(length)]
            if len(payload(cells["data"], self.grammar.data_base, "", self.grammar.unpadded)) == coded:
                cells["length"] = str(coded)
        return self.grammar.frame(cells)


class HeadedFrameCsv(FrameCsv):
    format = "CSV of frames"

    @classmethod
    def recognise(cls, source: Source, given: LogSettings) -> Self | None:
        lines = short_lines(source)
        for at, line in enumerate(lines[:50]):
            for separator in (*SEPARATORS, SPACES) if re.search("(?i)id|addr", line) else ():
                if columns := by_heading(lines, at, separator):
                    return cls(source, given, columns)
        return None


class BareFrameCsv(FrameCsv):
    """Without a header: a time, perhaps a bus, the identifier, perhaps a length, and the payload."""

    format = "CSV of frames"

    @classmethod
    def recognise(cls, source: Source, given: LogSettings) -> Self | None:
        lines = short_lines(source)[:1000]
        for separator in (*SEPARATORS, SPACES):
            rows = [split(line, separator) for line in lines]
            if columns := by_content(rows, separator):
                # A header that names a table's columns shows that these are not frames.
                words = (
                    sum(bool(cell) and not is_time(cell) for cell in row)
                    for row in rows[:3]
                    if not is_time(row[0])
                )
                named = max(words, default=0) >= max(len(columns.rows[0]) - 1, 3)
                if len(columns.rows) > len(lines) / 2 and not named:
                    return cls(source, given, columns)
        return None
