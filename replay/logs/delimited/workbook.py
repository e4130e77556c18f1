"""A spreadsheet's workbook as tab-separated text, so that the text readers serve it too."""

import io
import re
from datetime import datetime, timedelta
from functools import lru_cache
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

from replay.logs.delimited.workbook_size import check_extent, check_zipped
from stream.errors import InputError

OLD_EXCEL_MARK = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1"
ZIPPED_MEMBERS = {"[Content_Types].xml", "mimetype"}  # which tell a workbook from any other zip
FULL_SHEET_ROWS = 60_000  # a cycler goes on in the next sheet near Excel's old limit of 65,536 rows
_HEADER_WITHIN_ROWS = 50
_ISO_DURATION = re.compile(r"PT(\d+)H(\d+)M([\d.]+)S")  # the library leaves OpenDocument's so, from 24 h


class Sheet(NamedTuple):
    name: str
    header: list[Any]  # its fullest row of words near the top
    rows: int
    numbers: int  # about how many of its cells are not words


class Workbook(NamedTuple):
    text: bytes
    note: str  # which sheet was read, if another could have been meant


@lru_cache(maxsize=1)  # a command opens each file several times
def read_workbook(path: Path, content: bytes) -> Workbook:
    """Read the sheet with the most numbers, and the sheets that continue it."""
    from python_calamine import CalamineWorkbook, PasswordError

    try:
        if not content.startswith(OLD_EXCEL_MARK):
            check_zipped(path, content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        texts = {}
        sheets = []
        for name in book.sheet_names:
            if (cells := book.get_sheet_by_name(name)).height:
                check_extent(path, cells.height, cells.width)
                texts[name] = "".join(_line(row) for row in cells.iter_rows()).encode()
                sheets.append(_describe(name, cells))
    except (InputError, KeyboardInterrupt):
        raise
    except PasswordError as error:
        raise InputError(f"{path}: this workbook has a password. Save it without one.") from error
    except BaseException as error:  # a panic in the library is no Exception
        raise InputError(
            f"{path}: this workbook is damaged, or is another kind of document ({str(error)[:120]!a}). "
            "Copy it again, or save the sheet as CSV."
        ) from error
    if not sheets:
        return Workbook(b"", "")
    largest = max(sheets, key=lambda sheet: sheet.numbers)
    alike = [sheet for sheet in sheets if sheet.header == largest.header]
    chosen = alike if all(sheet.rows >= FULL_SHEET_ROWS for sheet in alike[:-1]) else [largest]
    rivals = [sheet.name for sheet in sheets if sheet not in chosen and sheet.numbers > largest.numbers / 10]
    note = (
        f'only its sheet "{largest.name}" is read, and not "{rivals[0]}". '
        "To read another sheet, save it as a file of its own"
        if rivals
        else ""
    )
    return Workbook(b"".join(texts[sheet.name] for sheet in chosen), note)


def _describe(name: str, cells: Any) -> Sheet:
    top = list(islice(cells.iter_rows(), _HEADER_WITHIN_ROWS))
    header = max(top, key=lambda row: sum(isinstance(cell, str) and cell != "" for cell in row))
    filled = max(sum(not isinstance(cell, str) or cell[:1].isdigit() for cell in row) for row in top)
    return Sheet(name, header, cells.height, cells.height * filled)


def _line(row: list[Any]) -> str:
    return "\t".join(map(_text, row)) + "\n"


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return text + "0" if text[-4:-3] == "." and "e" not in text else text  # 3.601 could be thousands
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 6), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(cell, datetime):
        return cell.isoformat(" ")
    if isinstance(cell, str) and (duration := _ISO_DURATION.fullmatch(cell)):
        return ":".join(duration.groups())
    return " ".join(str(cell).split())
