"""Compressed files, zip archives and workbooks, opened as a stream of their content."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

from replay.logs.delimited.workbook import OLD_EXCEL_MARK, ZIPPED_MEMBERS, read_workbook
from stream.errors import InputError

ZIP_MARK = b"PK\x03\x04"
BROKEN_STREAM = (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, OSError)  # bz2 raises OSError
_STREAMS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": lambda file: gzip.GzipFile(fileobj=file),
    rb"BZh[1-9]1AY&SY": bz2.BZ2File,
    rb"\xfd7zXZ\0": lzma.LZMAFile,
}
_MARK_BYTES = 10
MAX_WORKBOOK_BYTES = 128 * 2**20  # it can only be read whole
# What is zipped along with a recording, and is not one.
_COMPANION = re.compile(
    r"(.*/)?(__MACOSX/.*|\.[^/]*|readme[^/]*|licen[cs]e[^/]*|thumbs\.db|[^/]*\.(dbc|toml|md|pdf|png|jpe?g|html|json|ini))",
    re.IGNORECASE,
)
_NAMES_SHOWN = 6


def open_content(file: BinaryIO, path: Path, what: str) -> tuple[Any, str]:
    """Give a stream of what `file` holds, or `file` itself if it is plain. Also give a note, or none."""
    stream = _open_member(file, path, what) if _first_bytes(file).startswith(ZIP_MARK) else file
    start = _first_bytes(stream)
    stream = next((opener(stream) for mark, opener in _STREAMS.items() if re.match(mark, start)), stream)
    if not _first_bytes(stream).startswith((ZIP_MARK, OLD_EXCEL_MARK)):
        return stream, ""
    try:
        content = stream.read(MAX_WORKBOOK_BYTES + 1)
    except BROKEN_STREAM as error:
        raise _damaged(path) from error
    if len(content) > MAX_WORKBOOK_BYTES:
        raise InputError(
            f"{path}: a workbook, or an archive inside another, may hold {MAX_WORKBOOK_BYTES // 2**20} MiB. "
            f"Unpack the {what}, or save the sheet as CSV."
        )
    text, note = read_workbook(path, content)
    return io.BytesIO(text), note


def is_companion(name: str) -> bool:
    return bool(_COMPANION.fullmatch(name))


def _damaged(path: Path) -> InputError:
    return InputError(f"{path}: this zip archive is damaged or was cut short. Copy it again.")


def _first_bytes(stream: Any) -> bytes:
    try:
        return stream.peek(_MARK_BYTES)[:_MARK_BYTES]
    except BROKEN_STREAM:
        return b""


def _open_member(file: BinaryIO, path: Path, what: str) -> Any:
    try:
        archive = zipfile.ZipFile(file)
        if ZIPPED_MEMBERS.intersection(archive.namelist()):
            file.seek(0)
            return file
        member = _only_member(archive, path, what)
        if member.flag_bits & 1:
            raise InputError(f"{path}: this zip archive has a password. Unpack the {what} first.")
        return archive.open(member)
    except NotImplementedError as error:
        raise InputError(
            f"{path}: this zip archive is compressed in an unusual way. Unpack the {what} first."
        ) from error
    except (*BROKEN_STREAM, ValueError) as error:
        raise _damaged(path) from error


def _only_member(archive: zipfile.ZipFile, path: Path, what: str) -> zipfile.ZipInfo:
    members = [
        member
        for member in archive.infolist()
        if not member.filename.endswith("/") and not is_companion(member.filename)
    ]
    if not members:
        raise InputError(f"{path}: this zip archive holds no {what}. Check that it is the right one.")
    if len(members) > 1:
        names = ", ".join(PurePosixPath(member.filename).name for member in members[:_NAMES_SHOWN])
        raise InputError(
            f"{path}: this zip archive holds {len(members)} files ({names}"
            f"{', ...' if len(members) > _NAMES_SHOWN else ''}). Unpack it, and name the ones to read."
        )
    return members[0]
