"""Translating a simple regular expression into steps for the compiled matcher."""

import re
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from replay.logs.base import is_set
from stream.records import Record, Records, new_records

FLAGS = re.ASCII | re.IGNORECASE
UNBOUNDED = 2**30
DATA_SEPARATORS = " \t,;:.-_|"


class Field(IntEnum):
    """The part of a frame that a step's characters give."""

    SKIP = 0
    TIME = 1
    ID = 2
    LENGTH = 3
    CHANNEL = 4
    FLAG = 5
    HEX_DATA = 6
    DECIMAL_DATA = 7
    NOT_DATA = 8  # the flag of a remote or error frame


class ByteClass(IntEnum):
    """A step's table gives each byte's value as a digit, or else one of these."""

    POINT = 252
    SEPARATOR = 253
    INVALID = 254  # the pattern allows it, but the field cannot hold it
    OUTSIDE = 255  # it ends the step


class Step(Record):
    """A run of characters from one class."""

    field: Field = Field.SKIP
    least: int = 0  # characters
    most: int = 0
    base: int = 10
    group_end: int = 0  # the step after the repeated group that this one is in; 0 outside a group
    # Set on a repeated group's last step only:
    group_start: int = 0
    group_least: int = 0  # repeats
    group_most: int = 0


@dataclass(frozen=True)
class CompiledPattern:
    steps: Records  # (s,) of Step
    tables: NDArray[np.uint8]  # (s, 256)
    standard_digits: int  # an identifier written with more digits is an extended one


class _Repeat(NamedTuple):
    size: int  # runs in the group
    least: int
    most: int


class _OpenGroup(NamedTuple):
    first_run: int
    field: Field


@dataclass(frozen=True)
class _Run:
    members: frozenset[int]
    least: int
    most: int
    field: Field
    group: _Repeat | None = None  # on a repeated group's last run


_FIELDS = {
    "time": Field.TIME,
    "id": Field.ID,
    "length": Field.LENGTH,
    "channel": Field.CHANNEL,
    "extended": Field.FLAG,
}
_TOKEN = re.compile(
    r"""(?P<open>\((?:\?P<(?P<name>\w+)>|\?:|(?!\?)))
      | (?:(?P<close>\))|(?P<atom>\[\^?\]?(?:\\.|[^\]\\])*\]|\\[dDsSwWt]|\\[^\w]|[^\\()\[|*+?{^$]))
        (?:(?P<count>[*+?]|\{\d+\}|\{\d*,\d*\})\+?)?""",
    re.VERBOSE,
)


@lru_cache(32)  # a card's logs share one
def compile_pattern(
    pattern: str, time_base: int = 10, id_base: int = 16, data_base: int = 16, standard_digits: int = 99
) -> CompiledPattern | None:
    """Translate a pattern, or return None if it has choices, look-arounds, or lazy or nested repeats."""
    fields = _FIELDS | {
        "data": Field.HEX_DATA if data_base == 16 else Field.DECIMAL_DATA,
        "remote": Field.NOT_DATA,
        "error": Field.NOT_DATA,
    }
    runs = _parse(re.sub(r"^\^|(?<!\\)\$$", "", pattern), fields)
    if not runs:
        return None
    bases = {Field.TIME: time_base, Field.ID: id_base, Field.HEX_DATA: 16}
    steps = new_records(Step, len(runs))
    steps["field"] = [Field.FLAG if run.field == Field.NOT_DATA else run.field for run in runs]
    steps["least"] = [run.least for run in runs]
    steps["most"] = [run.most for run in runs]
    steps["base"] = [bases.get(run.field, 10) for run in runs]
    for index, run in enumerate(runs):
        if run.group:
            start = index + 1 - run.group.size
            steps["group_end"][start : index + 1] = index + 1
            steps["group_start"][index] = start
            steps["group_least"][index] = run.group.least
            steps["group_most"][index] = run.group.most
    tables = [[_code(byte, run, bases.get(run.field, 10)) for byte in range(256)] for run in runs]
    return CompiledPattern(steps, np.array(tables, np.uint8), standard_digits)


def _parse(pattern: str, fields: dict[str, Field]) -> list[_Run] | None:
    runs: list[_Run] = []
    opened = [_OpenGroup(0, Field.SKIP)]
    position = 0
    while position < len(pattern):
        if not (token := _TOKEN.match(pattern, position)):
            return None
        position = token.end()
        least, most = _bounds(token["count"])
        if token["open"]:
            if token["name"] in fields and opened[-1].field != Field.SKIP:
                return None
            opened.append(_OpenGroup(len(runs), fields.get(token["name"], opened[-1].field)))
        elif token["atom"]:
            atom = re.compile(token["atom"], FLAGS)
            members = frozenset(byte for byte in range(128) if atom.match(chr(byte))) - set(b"\r\n")
            runs.append(_Run(members, least, most, opened[-1].field))
        else:
            body = runs[opened.pop().first_run :]
            if (least, most) == (1, 1):
                continue
            # `re` keeps only the last match of a repeated field, and we would keep them all.
            repeats_field = most > 1 and any(run.field != opened[-1].field for run in body)
            if repeats_field or not most or not body or any(run.group for run in body):
                return None
            runs[-1] = replace(runs[-1], group=_Repeat(len(body), least, most))
    return runs


def _bounds(count: str | None) -> tuple[int, int]:
    if not count or not count.startswith("{"):
        return {None: (1, 1), "?": (0, 1), "*": (0, UNBOUNDED), "+": (1, UNBOUNDED)}[count]
    least, most = count[1:-1].split(",") if "," in count else (count[1:-1], count[1:-1])
    return min(int(least or 0), UNBOUNDED), min(int(most or UNBOUNDED), UNBOUNDED)


def _code(byte: int, run: _Run, base: int) -> int:
    if byte not in run.members:
        return ByteClass.OUTSIDE
    if run.field in (Field.SKIP, Field.CHANNEL):
        return byte
    if run.field == Field.FLAG:
        return ByteClass.INVALID if chr(byte).isspace() else int(is_set(chr(byte), "ex"))
    if run.field == Field.NOT_DATA:  # remote and error frames are rare, so they are left to `re`
        return ByteClass.INVALID if is_set(chr(byte), "re") else 0
    if (digit := "0123456789abcdef".find(chr(byte).lower(), 0, base)) >= 0:
        return digit
    if run.field == Field.TIME and base == 10 and byte in b".,":
        return ByteClass.POINT
    return (
        ByteClass.SEPARATOR
        if run.field in (Field.HEX_DATA, Field.DECIMAL_DATA) and chr(byte) in DATA_SEPARATORS
        else ByteClass.INVALID
    )
