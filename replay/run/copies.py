"""Logs that are copies of one another, whatever their names, compression or format."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from replay.logs.base import FrameLog, TableLog
from replay.logs.registry import open_pack_log
from stream.blocks import BATTERY_QUANTITIES, Frames, Readings, Rows
from stream.bus.decoder import FrameDecoder
from stream.bus.table import TableDecoder
from stream.config.pack import Pack
from stream.errors import InputError

FIRST_READINGS = 500  # logs are read to their end only if this many agree
SAME_START_S = 1.0


class ReadingsDigest:
    """A fingerprint of readings that does not depend on where their blocks are cut."""

    def __init__(self) -> None:
        self._digests = [hashlib.sha256() for _ in range(3)]
        self.count = 0

    def add(self, readings: Readings, most: int | None = None) -> None:
        """Only the battery's count, so that a run stays the same when its pack file names more signals."""
        kept = np.flatnonzero(readings.quantity < BATTERY_QUANTITIES)[:most]
        columns: tuple[Any, ...] = (
            readings.quantity[kept],
            readings.index[kept],
            readings.value[kept].round(6),
        )
        for digest, column in zip(self._digests, columns, strict=True):
            digest.update(column.tobytes())
        self.count += len(columns[0])

    def text(self) -> str:
        return hashlib.sha256(b"".join(digest.digest() for digest in self._digests)).hexdigest()


def blocks_of(log: FrameLog | TableLog, decoder: Any) -> Iterator[Frames | Rows]:
    return log.blocks(decoder.columns) if isinstance(log, TableLog) else log.blocks()


@dataclass(frozen=True)
class _Content:
    fingerprint: str
    start_s: float
    dated: bool

    def is_copy_of(self, other: "_Content") -> bool:
        """Equal readings at another time on the same kind of clock are a pack that stood still."""
        same_time = self.dated != other.dated or abs(self.start_s - other.start_s) < SAME_START_S
        return self.fingerprint == other.fingerprint and same_time


def find_copies(paths: Sequence[Path], pack: Pack) -> dict[int, str]:
    """For each log that repeats an earlier one, return its position and a sentence that says so."""
    if len(paths) < 2:
        return {}
    reader = _Reader(pack)
    originals: dict[str, list[Path]] = {}  # by the fingerprint of their first readings
    copies = {}
    for position, path in enumerate(paths):
        if (beginning := reader.content(path, FIRST_READINGS)) is None:
            continue
        candidates = originals.setdefault(beginning.fingerprint, [])
        original = next((other for other in candidates if reader.same(path, other)), None)
        if original is None:
            candidates.append(path)
        else:
            copies[position] = f"{path}: it holds the same readings as {original}, which is counted once."
    return copies


class _Reader:
    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._frame_decoder: FrameDecoder | None = None
        self._contents: dict[tuple[Path, int | None], _Content | None] = {}

    def same(self, path: Path, other: Path) -> bool:
        for most in (FIRST_READINGS, None):
            first, second = self.content(path, most), self.content(other, most)
            if not (first and second and first.is_copy_of(second)):
                return False
        return True

    def content(self, path: Path, most: int | None) -> _Content | None:
        """None for a log without readings, or one that cannot be read: the replay itself says why."""
        if (path, most) not in self._contents:
            self._contents[path, most] = None
            with suppress(InputError):
                self._contents[path, most] = self._read(path, most)
        return self._contents[path, most]

    def _read(self, path: Path, most: int | None) -> _Content | None:
        log = open_pack_log(path, self._pack)
        decoder = self._decoder_for(log)
        digest = ReadingsDigest()
        start_s = None
        for block in blocks_of(log, decoder):
            start_s = float(block.time_s[0]) if start_s is None else start_s
            digest.add(decoder.decode(block), None if most is None else most - digest.count)
            if digest.count == most:
                break
        return _Content(digest.text(), start_s, log.dated) if digest.count and start_s is not None else None

    def _decoder_for(self, log: FrameLog | TableLog) -> Any:
        if isinstance(log, TableLog):
            return TableDecoder(self._pack, log.names, log.units)
        self._frame_decoder = self._frame_decoder or FrameDecoder(self._pack)
        return self._frame_decoder
