"""A file of any length, compressed or not, as bytes or as blocks of whole UTF-8 lines."""

import codecs
import io
import re
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

from replay.logs.delimited.compression import BROKEN_STREAM, open_content
from replay.logs.delimited.layout import MAX_TITLE_LINES, PLAIN_CHARACTERS, Layout, find_layout
from stream.errors import InputError
from stream.text import decode_stray_bytes, detect_encoding, unreadable

MAX_LINE_BYTES = 2**20  # a longer line is skipped; 2,000 cells with ten columns each fit in half of it
ENDLESS_BYTES = 64 * 2**20  # a line that runs on this far makes us give up on the file
CHUNK_BYTES = 2**20
HEAD_BYTES = 2**17  # a format is recognised from this much, or from HEAD_LINES if they are longer
HEAD_LINES = 200
MAX_HEAD_BYTES = 4 * 2**20
MAX_BLANK_BYTES = 64 * 2**20  # in a compressed file, where a gigabyte of nothing takes a megabyte
_BLANK = b"\0\t\n\r ,;"
_GLANCE_BYTES = 256
# A whole row in one pair of quotes, as a spreadsheet saves rows that it did not split into cells.
_WRAPPED = re.compile(rb'^[ \t]*"((?:[^"\r\n]|"")*+)"[,; \t]*(?=\r?$)', re.MULTILINE)
_WRAPPED_SAMPLE_LINES = 40
_COLOUR = re.compile(r"\x1b\[[\d;]{0,20}m")


class Source:
    """One input file. `skipped`, `progress` and `unfinished` describe the latest pass over it."""

    def __init__(self, path: Path, what: str) -> None:
        self.path = path
        self.what = what
        self.skipped = 0  # lines that were too long, or lost with the end of a compressed stream
        self.progress = 0.0
        self.unfinished = False  # the chunk just given is a last line that had no line end
        try:
            status = path.stat()
            if not stat.S_ISREG(status.st_mode) and not path.is_dir():
                raise InputError(f"{path}: this is a pipe or a device. Save the {what} to a file first.")
            with path.open("rb") as file:
                stream, self.note = open_content(file, path, what)  # the note is on a workbook's sheets
                self.compressed = stream is not file
        except OSError as error:
            raise unreadable(path, what, error) from error
        self._size = max(status.st_size, 1)
        self.start  # noqa: B018 (read now, so that a file that cannot be read is refused here)

    @cached_property
    def start(self) -> bytes:
        """The first bytes, unzipped."""
        return next(self.pieces(HEAD_BYTES), b"")

    def free_memory(self) -> None:
        """Forget the file's beginning. It is read again when it is needed."""
        for name in ("start", "head"):
            vars(self).pop(name, None)

    @cached_property
    def head(self) -> list[str]:
        """The first lines, blank ones included."""
        text = b""
        for chunk in self.chunks(HEAD_BYTES):
            text += chunk
            if len(text) >= MAX_HEAD_BYTES or (len(text) > HEAD_BYTES / 2 and text.count(b"\n") > HEAD_LINES):
                break
        self.progress = 0.0
        if text.isascii() and b"\x1b" not in text:  # as nearly all are, and far quicker
            return [line.rstrip("\r") for line in text.decode().split("\n")[:-1]]
        return [decode(line).rstrip("\r") for line in text.split(b"\n")[:-1]]

    @cached_property
    def layout(self) -> Layout | None:
        """How the first lines are laid out, if they are a table."""
        return find_layout(self.head)

    def chunks(self, size: int = CHUNK_BYTES) -> Iterator[bytes]:
        """Give whole lines, each ending in LF or CRLF. A last line without an end comes alone."""
        chunks = self._whole_lines(size)
        return map(_unwrap, chunks) if self._rows_are_wrapped else chunks

    @cached_property
    def _rows_are_wrapped(self) -> bool:
        if b'"' not in self.start:
            return False
        text = self.start.decode(detect_encoding(self.start), "replace")
        lines = [line.encode() for line in text.splitlines() if line.strip()][-_WRAPPED_SAMPLE_LINES:]
        found = filter(None, map(_WRAPPED.fullmatch, lines))
        return sum(len(re.findall(rb"[,;\t| ]", row[1])) > 1 for row in found) > len(lines) / 2

    def _whole_lines(self, size: int) -> Iterator[bytes]:
        self.skipped = 0
        self.unfinished = False
        rest = b""
        dropped = 0
        for piece in self._text(size):
            first_end = piece.find(b"\n")
            if dropped or len(rest) + (first_end if first_end >= 0 else len(piece)) > MAX_LINE_BYTES:
                self.skipped += not dropped
                dropped = dropped + len(rest) + len(piece)
                rest = b""
                if dropped > ENDLESS_BYTES:
                    raise self.too_long()
                if first_end < 0:
                    continue
                piece = piece[first_end + 1 :]
                dropped = 0
            end = piece.rfind(b"\n") + 1
            if end:
                yield rest + memoryview(piece)[:end]
                rest = b""
            rest += piece[end:]
        if rest := rest.rstrip(b"\x1a\xff"):  # the DOS end mark, and erased flash memory
            self.unfinished = not rest.endswith(b"\r")
            yield rest + b"\n"

    def too_long(self) -> InputError:
        return InputError(
            f"{self.path}: a line runs past the limit of {MAX_LINE_BYTES // 2**20} MiB. "
            f"Check that this is the right {self.what}, and cut out the damaged part."
        )

    @contextmanager
    def explaining_damage(self, format_name: str) -> Iterator[None]:
        """Turn a library's failure on a damaged file into an InputError. They raise errors of every kind."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{self.path}: this {format_name} is damaged or was cut short ({str(error)[:120]!a}). "
                "Copy or export it again."
            ) from error

    @contextmanager
    def unzipped(self) -> Iterator[Path]:
        """Give a path to the plain content, for readers that need to seek."""
        if not self.compressed:
            yield self.path
            return
        with tempfile.TemporaryDirectory(prefix="packlens-") as folder:
            plain = Path(folder) / "unzipped"
            room = shutil.disk_usage(folder).free // 2
            with plain.open("wb") as file:
                for piece in self.pieces(CHUNK_BYTES):
                    if file.tell() > room:
                        raise InputError(f"{self.path}: there is no room to unzip this. Unzip it elsewhere.")
                    file.write(piece)
            self.progress = 0.0
            yield plain

    def _text(self, size: int) -> Iterator[bytes]:
        encoding = detect_encoding(self.start)
        wide = (
            codecs.getincrementaldecoder(encoding)("replace")
            if encoding[:6] in ("utf-16", "utf-32")
            else None
        )
        marked = encoding == "utf-8-sig"
        bare_returns = self.start.count(b"\r") > 2 * self.start.count(b"\n")
        for piece in self.pieces(size):
            if wide:
                piece = wide.decode(piece).encode()
            if marked:
                piece = piece.removeprefix(codecs.BOM_UTF8)
                marked = False
            if bare_returns:
                piece = piece.replace(b"\r", b"\n")
            if _is_blank(piece) and piece.count(b"\n") > MAX_TITLE_LINES:
                piece = piece[: piece.index(b"\n")] + b"\n" * MAX_TITLE_LINES + piece[piece.rindex(b"\n") :]
            # Cyclers write stray NULs, and a power cut leaves whole sectors of them.
            yield piece.translate(None, b"\0") if b"\0" in piece else piece

    def pieces(self, size: int = CHUNK_BYTES) -> Iterator[bytes]:
        """Give the bytes as they are, unzipped."""
        try:
            with self.path.open("rb") as file:
                stream, _ = open_content(file, self.path, self.what)
                blank_bytes = 0
                while piece := file.read(size) if stream is file else self._read_until_break(stream, size):
                    self.progress = self._share_read(file, stream)
                    blank_bytes = blank_bytes + len(piece) if self.compressed and _is_blank(piece) else 0
                    if blank_bytes > MAX_BLANK_BYTES:
                        raise InputError(
                            f"{self.path}: this unpacks to over {MAX_BLANK_BYTES // 2**20} MiB of zeros or "
                            f"blank lines in a row. If it also holds a {self.what}, unpack it first."
                        )
                    yield piece
        except OSError as error:
            raise unreadable(self.path, self.what, error) from error
        self.progress = 1.0

    def _share_read(self, file: BinaryIO, stream: Any) -> float:
        if isinstance(stream, io.BytesIO):
            return stream.tell() / len(stream.getvalue())
        return min(file.tell() / self._size, 1.0)

    def _read_until_break(self, stream: Any, size: int) -> bytes:
        """Read on, keeping all that came before the break in a torn stream."""
        piece = bytearray()
        try:
            while not stream.closed and len(piece) < size and (more := stream.read1(size - len(piece))):
                piece += more
        except BROKEN_STREAM:
            self.skipped += 1
            stream.close()
        return bytes(piece)


def _is_blank(piece: bytes) -> bool:
    return not piece[:_GLANCE_BYTES].strip(_BLANK) and not piece.translate(None, _BLANK)


def _unwrap(chunk: bytes) -> bytes:
    return _WRAPPED.sub(lambda row: row[1].replace(b'""', b'"'), chunk)


def decode(line: bytes) -> str:
    """Read UTF-8 or cp1252, without a terminal's colours or the marks of files that were joined."""
    text = decode_stray_bytes(line)
    if "\x1b" in text:
        text = _COLOUR.sub("", text)
    return text if text.isascii() else text.translate(PLAIN_CHARACTERS)
