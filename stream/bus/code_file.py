"""A team's table of fault codes, as a CSV file."""

import csv
import io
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
    first = next((at for at, row in enumerate(rows) if _numbers(row) and _texts(row)), None)
    if first is None:
        return {}
    headings = rows[first - 1] if first else []
    code_at = _column(headings, _CODE_WORDS, _numbers(rows[first]))
    label_at = _column(headings, _LABEL_WORDS, _texts(rows[first]))
    pairs = [(whole_number(row[code_at]), row[label_at]) for row in rows if len(row) > max(code_at, label_at)]
    return {code: label for code, label in pairs if code is not None and label}


def _numbers(row: Sequence[str]) -> list[int]:
    return [at for at, field in enumerate(row) if whole_number(field) is not None]


def _texts(row: Sequence[str]) -> list[int]:
    return [at for at, field in enumerate(row) if field and whole_number(field) is None]


def _column(headings: Sequence[str], words: Sequence[str], allowed: Sequence[int]) -> int:
    named = [at for at in allowed if at < len(headings)]
    return next((at for word in words for at in named if word in fold(headings[at]).split("_")), allowed[0])
