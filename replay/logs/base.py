"""The two kinds of log. A format is a subclass of one of them, with a line in the registry."""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple, Self

import numpy as np

from replay.logs.blocks import AnyBlock, LoggedFrames
from replay.logs.clocks import LoopingClock, PackedClock
from replay.logs.delimited.source import Source
from replay.logs.delimited.times import FIRST_DATE_S, LAST_DATE_S
from replay.logs.order import Order, find_order, is_plainly_in_order
from replay.logs.sorting import sort_frames
from stream.blocks import Rows
from stream.bus.catalog import Catalog
from stream.config.log import LogSettings
from stream.errors import InputError

MAX_STANDARD_ID = 0x7FF
MAX_EXTENDED_ID = 0x1FFFFFFF
PAYLOAD_LENGTHS = (*range(9), 12, 16, 20, 24, 32, 48, 64)  # by length code
BLOCK_FRAMES = 20_000
MAX_CHANNELS = 64  # of those remembered by name


class NoTimesError(InputError):
    """A table has no time column, and nothing says how far apart its rows are."""


class Log(ABC):
    format: str

    def __init__(self, source: Source, given: LogSettings) -> None:
        self.path = source.path
        self.dated = False  # times are Unix seconds; valid after the first block
        self.notes: list[str] = []  # what had to be guessed, a line each for the user
        self.unread = ""  # why some of its frames could not be read
        self.settings: dict[str, str | float] = {}  # the [log] keys that would state those guesses
        self._source = source
        self._given = given
        self._skipped = 0
        self._note(source.note)

    @classmethod
    @abstractmethod
    def recognise(cls, source: Source, given: LogSettings) -> Self | None:
        """Open the file if its content is of this format."""

    @property
    def skipped_lines(self) -> int:
        """How many lines or records were torn or garbled, so far in this pass."""
        return self._skipped + self._source.skipped

    @property
    def progress(self) -> float:
        return self._source.progress

    def free_memory(self) -> None:
        """For a log that stays open, among many, until its turn."""
        self._source.free_memory()

    def _guess(self, key: str, value: str | float, assumption: str) -> None:
        self.settings[key] = value
        self._note(f"{assumption}. If that is wrong, set [log] {key}")

    def _note(self, sentence: str) -> None:
        if sentence and (note := f"{self.path.name}: {sentence}.") not in self.notes:
            self.notes.append(note)

    def _in_time_order(
        self,
        read: Callable[[], Iterator[AnyBlock]],
        sort: Callable[[Iterator[AnyBlock], bool], Iterator[AnyBlock]],
    ) -> Iterator[AnyBlock]:
        """Give the blocks of a pass, `read`, sorted if they need it."""
        self._skipped = 0
        blocks = filter(len, read())
        if (first := next(blocks, None)) is None:
            return
        if is_plainly_in_order(first):
            yield first
            yield from blocks
            return
        order = find_order(chain([first], blocks))
        self._note(order.value)
        self._skipped = 0
        blocks = filter(len, read())
        yield from blocks if order == Order.AS_WRITTEN else sort(blocks, order == Order.NEWEST_FIRST)

    def _on_one_clock(self, blocks: Iterator[AnyBlock]) -> Iterator[AnyBlock]:
        """Make a packed or looping clock continuous, and find whether it gives dates."""
        packed = PackedClock()
        looping = LoopingClock()
        for number, block in enumerate(blocks):
            time_s = looping(packed(block.time_s))
            if packed.found:
                self._note("its times skip from 59 to 100, and are read as hours, minutes and seconds")
            if looping.period_s:
                self._note(
                    f"its times restart every {looping.period_s:g} s, and are counted on. "
                    "A longer pause in the log cannot be seen"
                )
            if number == 0:
                self.dated = bool(FIRST_DATE_S < time_s[0] < LAST_DATE_S)
            yield block if time_s is block.time_s else replace(block, time_s=time_s)
        self._source.progress = 1.0


class Frame(NamedTuple):
    """One record of a log. `data` is None for all but a data frame."""

    time_s: float
    can_id: int = 0
    extended: bool = False
    data: bytes | None = None
    channel: str = ""


class FrameLog(Log):
    """A recording of CAN frames."""

    _extended_known = True  # the format tells a small extended identifier from a standard one

    def __init__(self, source: Source, given: LogSettings) -> None:
        super().__init__(source, given)
        self.channels: list[str] = []  # the buses seen so far, as the file names them

    def use_dbc(self, load: Callable[[], Catalog]) -> None:
        """Say where a format that names its messages can look them up."""

    def blocks(self) -> Iterator[LoggedFrames]:
        """Give the data frames in order of time, from the beginning. No block is empty."""
        found = False
        ordered = self._in_time_order(
            self._read, lambda blocks, reverse: sort_frames(blocks, self._source, reverse)
        )
        for frames in self._on_one_clock(ordered):
            found = True
            yield frames if self._extended_known else replace(frames, extended_known=False)
        if not found and self.channels and not any(map(self._wants, self.channels)):
            raise InputError(
                f'{self.path}: no frame is on channel "{self._given.channel}". '
                f"Set [log] channel to one of: {', '.join(self.channels)}."
            )

    @abstractmethod
    def _read(self) -> Iterator[LoggedFrames]: ...

    def _wants(self, channel: str) -> bool:
        """Say whether a frame on this bus is to be read. One that names no bus always is."""
        if channel and channel not in self.channels and len(self.channels) < MAX_CHANNELS:
            self.channels.append(channel)
        if self._given.channel is None or not channel:
            return True
        wanted = str(self._given.channel).strip().casefold()
        return wanted in (channel.casefold(), re.sub(r"^\D+", "", channel))

    def _bus(self, channel: str) -> int:
        return self.channels.index(channel) if channel in self.channels else 0

    def _to_block(self, frames: Sequence[Frame]) -> LoggedFrames:
        payloads = [frame.data or b"" for frame in frames]
        length = np.array([len(payload) for payload in payloads], np.uint8)
        width = 64 if length.max(initial=0) > 8 else 8
        data = bytearray().join(payload.ljust(width, b"\0") for payload in payloads)
        buses = [self._bus(frame.channel) for frame in frames] if self.channels[1:] else [0] * len(frames)
        return LoggedFrames(
            time_s=np.array([frame.time_s for frame in frames], np.float64),
            can_id=np.array([frame.can_id for frame in frames], np.uint32),
            extended=np.array([frame.extended for frame in frames], np.bool_),
            length=length,
            data=np.frombuffer(data, np.uint8).reshape(-1, width),
            bus=np.array(buses, np.uint8),
        )

    def _gather(self, records: Iterator[Frame]) -> Iterator[LoggedFrames]:
        """Make blocks of the wanted data frames, for formats that are read a record at a time."""
        batch: list[Frame] = []
        for record in records:
            if not is_possible(record):
                self._skipped += 1
            elif record.data is not None and self._wants(record.channel):
                batch.append(record)
                if len(batch) == BLOCK_FRAMES:
                    yield self._to_block(batch)
                    batch = []
        yield self._to_block(batch)


class TableLog(Log):
    """Signals that something else has decoded already."""

    names: list[str]
    units: dict[str, str]  # by name; empty where the file gives none
    time_column: str  # empty in a table without times, whose rows are counted instead
    first_row_s = 0.0  # of such a table: where the part before it ended
    next_row_s = 0.0  # where it ends itself, once it has been read

    def use_labels(self, labels: Mapping[str, Mapping[str, float]]) -> None:
        """Read these words as numbers: for each column, the values by label, in the form of `fold`."""

    @abstractmethod
    def choose_time(self, name: str | None) -> None:
        """Take the times from this column, or from the likeliest one."""

    @abstractmethod
    def blocks(self, columns: Sequence[str]) -> Iterator[Rows]:
        """Give these columns of the rows that have a time, from the beginning. No block is empty."""


def is_possible(frame: Frame) -> bool:
    """Say whether a bus could have carried this record."""
    if not abs(frame.time_s) < 1e20:
        return False
    return frame.data is None or (0 <= frame.can_id <= MAX_EXTENDED_ID and len(frame.data) in PAYLOAD_LENGTHS)


def is_set(flag: str, initials: str) -> bool:
    """Read a flag written as 1, true or yes, or as a word that begins with one of `initials`."""
    first = flag.strip()[:1].lower()
    return bool(first) and first in "1ty" + initials


def flagged_frame(time_s: float, word: int, extended: bool, data: bytes | None, channel: str = "") -> Frame:
    """Make a frame from an identifier whose top bits may be SocketCAN's extended, remote and error flags."""
    if not 0 <= word < 2**32:
        raise ValueError("the identifier has more than 32 bits")
    is_data = not word & 0x60000000
    extended = extended or word > MAX_STANDARD_ID
    return Frame(time_s, word & MAX_EXTENDED_ID, extended, data if is_data else None, channel)
