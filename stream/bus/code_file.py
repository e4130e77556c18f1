"""A team's table of fault codes, as a CSV file."""

import csv
import io
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from stream.bus.names import SignalError, fold
from stream.config.car_signals import whole_number
from stream.text import read_text

MAX_FILE_BYTES = 4 * 2**20
# Words of a heading, the most telling first.
_CODE_WORDS = ("code", "dtc", "id", "value", "number", "no")
_LABEL_WORDS = ("name", "label", "title", "meaning", "description", "message", "text", "fault", "error")


def read_codes(path: Path) -> dict[int, str]:
    """Labels by code. Without telling headings, the first column of numbers and the first of text."""
    text = read_text(path, "table of codes", MAX_FILE_BYTES)
    tables = [_codes(text, delimiter) for delimiter in ",;\t"]
    if not any(tables):
        raise SignalError(f"{path} has no row with a whole number and a label. Save the codes as CSV.")
    return max(tables, key=len)


def _codes(text: str, delimiter: str) -> dict[int, str]:
    try:
        rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return {}
    rows = [[" ".join(field.split()) for field in row] for row in rows if any(row)]
    entries = [row for row in rows if _numbers(row) and _texts(row)]
    if not entries:
        return {}
    headings = next((row for row in rows if _is_heading(row)), [])
    code_at = _column(headings, _CODE_WORDS, _usual([_numbers(row) for row in entries]))
    label_at = _column(headings, _LABEL_WORDS, _usual([_texts(row) for row in entries]))
    pairs = [(whole_number(row[code_at]), row[label_at]) for row in rows if len(row) > max(code_at, label_at)]
    return {code: label for code, label in pairs if code is not None and label}


def _is_heading(row: Sequence[str]) -> bool:
    words = {word for field in row for word in fold(field).split("_")}
    return len(_texts(row)) > 1 and not _numbers(row) and not words.isdisjoint(_CODE_WORDS + _LABEL_WORDS)


def _usual(columns: Sequence[Sequence[int]]) -> list[int]:
    """The columns that are in more than half as many of these lists as the most frequent one."""
    counts = Counter(at for each in columns for at in each)
    return sorted(at for at, count in counts.items() if 2 * count > max(counts.values()))


def _numbers(row: Sequence[str]) -> list[int]:
    return [at for at, field in enumerate(row) if whole_number(field) is not None]


def _texts(row: Sequence[str]) -> list[int]:
    return [at for at, field in enumerate(row) if field and whole_number(field) is None]


def _column(headings: Sequence[str], words: Sequence[str], allowed: Sequence[int]) -> int:
    named = [at for at in allowed if at < len(headings)]
    return next((at for word in words for at in named if word in fold(headings[at]).split("_")), allowed[0])
