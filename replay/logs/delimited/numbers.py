"""Columns of text as numbers, with decimal points or commas."""

import math
import re
from collections.abc import Iterable, Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from replay.logs.delimited.layout import BLANK_WORDS, PLAIN_CHARACTERS
from stream.blocks import Array, Mask
from stream.bus.names import fold

_TRUTH = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0, "yes": 1.0, "no": 0.0, "closed": 1.0, "open": 0.0}
_NUMBER = re.compile(r"([-+]?[\d.,]+(?:e[-+]?\d+)?)(?:m?[va]|°c|%|s|hz)?", re.ASCII)
# Such as 1,234 and 1.234, where the mark may stand for decimals or for thousands.
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
_PLAIN = {mark: re.compile(rf"[-+]?[\d{other}]*[{mark}]\d+(?:[eE][-+]?\d+)?") for mark, other in (".,", ",.")}
_PREFIXED = re.compile(r"\d (m?[VA])$")
_TIDY = str.maketrans("", "", " '’\t\"")


class AmbiguousNumberError(ValueError):
    pass


class MixedUnitsError(ValueError):
    """A dashboard writes 950 mA beside 1.2 A."""


def decimal_marks(cells: Iterable[str]) -> set[str]:
    """Find which of "." and "," some number here uses in a way that can only be for decimals."""
    found: set[str] = set()
    for cell in set(cells):
        for mark in {".", ","} - found:
            if mark in cell and _PLAIN[mark].fullmatch(cell) and not _GROUPED[mark].fullmatch(cell):
                found.add(mark)
    return found


def number(text: str, marks: set[str]) -> float:
    """Read one cell of a file with these decimal marks. A blank is NaN; other text raises ValueError."""
    if (text := text.translate(PLAIN_CHARACTERS).strip().lower()) in BLANK_WORDS:
        return math.nan
    if text in _TRUTH:
        return _TRUTH[text]
    if text.startswith("0x"):
        return float(int(text[:18], 16))
    if accounting := re.fullmatch(r"\((.+)\)|(.+)-", text):  # a spreadsheet's other negative forms
        text = f"-{accounting[1] or accounting[2]}"
    if not (match := _NUMBER.fullmatch(text.translate(_TIDY))):
        raise ValueError(f"{text!r} is not a number")
    digits = match[1]
    for mark, other in (",.", ".,"):
        whole = digits.partition(other)[0]
        if mark in whole and _GROUPED[mark].fullmatch(whole):
            if other in digits or whole.count(mark) > 1 or marks == {other}:
                digits = digits.replace(mark, "")
            elif mark == "," and not marks:
                raise AmbiguousNumberError(text)
    return float(digits.replace(",", "."))


def numbers(
    column: pa.Array, marks: set[str], labels: Mapping[str, float] | None = None
) -> tuple[Array, Mask]:
    """Read a column of cells. Return its values, NaN where there is none, and which cells were unreadable."""
    values = _plain_numbers(column, marks)
    if values is None:
        distinct = column.fill_null("").dictionary_encode()
        texts = distinct.dictionary.to_pylist()
        if len(units := {found[1] for found in map(_PREFIXED.search, texts) if found}) > 1:
            raise MixedUnitsError(" and ".join(sorted(units)))
        read = np.array([_number_or_infinity(text, marks) for text in texts])
        if labels:
            read = np.array([labels.get(fold(text), value) for text, value in zip(texts, read, strict=True)])
        values = read[np.from_dlpack(distinct.indices).astype(int)]
    unreadable = np.isinf(values)
    return np.where(unreadable, np.nan, values), unreadable


def _number_or_infinity(text: str, marks: set[str]) -> float:
    try:
        return number(text, marks)
    except AmbiguousNumberError:
        raise
    except ValueError:
        return math.inf


def _plain_numbers(column: pa.Array, marks: set[str]) -> Array | None:
    """Let Arrow convert a column that has nothing unusual in it."""
    if marks == {","}:
        if pc.any(pc.match_substring(column, ".")).as_py():
            return None
        column = pc.replace_substring(column, ",", ".")
    try:
        return floats(pc.ascii_trim_whitespace(column))
    except pa.ArrowInvalid:
        return None


def floats(column: pa.Array) -> Array:
    """Convert an Arrow column, with NaN for null. Arrow's own `to_numpy` would import pandas."""
    column = column.cast(pa.float64(), safe=False)
    if not len(column):
        return np.empty(0)
    validity, content = column.buffers()
    span = slice(column.offset, column.offset + len(column))
    values = np.frombuffer(content, np.float64, span.stop)[span]
    if not column.null_count:
        return values.copy()
    return np.where(np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[span], values, np.nan)
