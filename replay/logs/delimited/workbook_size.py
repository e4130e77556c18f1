"""Refuse a workbook that is too large to load, if possible before the library allocates it."""

import io
import re
import zipfile
from pathlib import Path
from typing import IO
from xml.parsers import expat

from stream.errors import InputError

# The library holds a whole sheet, at 32 bytes for each cell of its rectangle.
MAX_CELLS = 10_000_000
MAX_INFLATED_BYTES = 400 * 2**20  # about that many cells in Excel's XML
_PIECE_BYTES = 2**20
_CELL_ADDRESS = re.compile(rb' r="([A-Z]{1,3})(\d{1,7})"')
_AS_CSV = "Save the sheet as CSV, which has no limit."


def check_extent(path: Path, rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"{path}: a sheet may span {MAX_CELLS:,} cells, and one spans {rows:,} rows by {columns:,} "
            f"columns. {_AS_CSV}"
        )


def check_zipped(path: Path, content: bytes) -> None:
    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(member.file_size for member in archive.infolist()) > MAX_INFLATED_BYTES:
        raise InputError(f"{path}: a workbook may inflate to {MAX_INFLATED_BYTES // 2**20} MiB. {_AS_CSV}")
    for name in archive.namelist():
        if re.fullmatch(r"xl/worksheets/[^/]*\.xml", name):
            with archive.open(name) as sheet:
                _check_excel(path, sheet)
        elif name == "content.xml":
            with archive.open(name) as sheets:
                _check_open_document(path, sheets)


def _check_excel(path: Path, sheet: IO[bytes]) -> None:
    rows = 0
    columns = 0
    while piece := sheet.read(_PIECE_BYTES):
        if addresses := _CELL_ADDRESS.findall(piece):
            rows = max(rows, int(addresses[-1][1]))
            columns = max(columns, *map(_column_number, {letters for letters, _ in addresses}))
    check_extent(path, rows, columns)


def _column_number(letters: bytes) -> int:
    return sum((letter - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _check_open_document(path: Path, sheets: IO[bytes]) -> None:
    """Its cells have no address, and a row or a cell says how often it repeats. Empty ones pad each sheet."""
    row = 0
    column = 0
    widest = 0

    def begin(tag: str, attributes: dict[str, str]) -> None:
        nonlocal row, column, widest
        if tag == "table:table":
            row = 0
            widest = 0
        elif tag == "table:table-row":
            row += int(attributes.get("table:number-rows-repeated", 1))
            column = 0
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            column += int(attributes.get("table:number-columns-repeated", 1))
            if "office:value-type" in attributes:
                widest = max(widest, column)
                check_extent(path, row, widest)

    parser = expat.ParserCreate()
    parser.StartElementHandler = begin
    parser.ParseFile(sheets)
