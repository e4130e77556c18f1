"""One pass over a file, for what it holds and where it lies in time."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from replay.card.listing import reason_in
from replay.logs.base import FrameLog, TableLog
from replay.logs.mistimed import MistimedFilter
from replay.logs.registry import open_pack_log
from replay.run.copies import FIRST_READINGS, ReadingsDigest, blocks_of
from stream.blocks import Array, Quantity, Readings
from stream.bus.decoder import FrameDecoder
from stream.bus.j1939 import Identifiers
from stream.bus.table import TableDecoder
from stream.config.pack import Pack
from stream.errors import InputError
from stream.sampling.timeline import Timeline
from stream.storage.recording import read_part_start, side_file

AnyLog = FrameLog | TableLog


@dataclass(frozen=True)
class Probe:
    """It follows from the file's bytes and the settings alone, so the journal can keep it."""

    problem: str = ""  # why the file cannot be read, or not to its end
    opens: bool = False  # its format is known
    is_table: bool = False
    recorded_run: str | None = None  # if the car's recorder wrote it
    dated: bool = False
    first_s: float | None = None  # on the log's own clock; None if it has no frame or row
    last_s: float = 0.0
    duration_s: float = 0.0
    frames: int = 0
    readings: int = 0
    voltages: int = 0  # the readings that are a cell's
    fingerprint: str = ""  # of all readings
    beginning: str = ""  # of the first FIRST_READINGS
    extremes: str = ""  # of each cell's lowest and highest voltage, which decoding into a table keeps


class Prober:
    def __init__(self, pack: Pack) -> None:
        self._pack = pack

    @cached_property
    def _unused_decoder(self) -> FrameDecoder | InputError:
        try:
            return FrameDecoder(self._pack)
        except InputError as error:
            return error

    def frame_decoder(self) -> FrameDecoder:
        if isinstance(self._unused_decoder, InputError):
            raise InputError(str(self._unused_decoder))
        return self._unused_decoder.for_another_log()

    def open(self, path: Path) -> AnyLog:
        return open_pack_log(path, self._pack)

    def probe(self, path: Path) -> tuple[Probe, AnyLog | None]:
        """Also return the opened log, for its replay."""
        log = None
        try:
            log = self.open(path)
            return self._read(log), log
        except InputError as error:
            return Probe(reason_in(error, path), log is not None, isinstance(log, TableLog)), None
        finally:
            if log is not None:
                log.free_memory()

    def fingerprint(self, path: Path, readings: int) -> str:
        """Of a log's first readings."""
        digest = ReadingsDigest()
        for _, more in self._decoded(self.open(path)):
            digest.add(more, readings - digest.count)
            if digest.count == readings:
                break
        return digest.text()

    def _read(self, log: AnyLog) -> Probe:
        recording = read_part_start(log.path)
        timeline = Timeline(self._pack.settings.rate_hz)
        whole = ReadingsDigest()
        beginning = ReadingsDigest()
        extremes_v = np.full((2, self._pack.settings.series), np.nan)
        first_s = None
        last_s = 0.0
        frames = voltages = 0
        for time_s, readings in self._decoded(log):
            first_s = float(time_s[0]) if first_s is None else first_s
            last_s = float(time_s[-1])
            timeline.to_run_time(time_s)
            frames += len(time_s)
            whole.add(readings)
            beginning.add(readings, FIRST_READINGS - beginning.count)
            of_cells = readings.quantity == Quantity.CELL_VOLTAGE
            voltages += int(of_cells.sum())
            np.fmin.at(extremes_v[0], readings.index[of_cells], readings.value[of_cells])
            np.fmax.at(extremes_v[1], readings.index[of_cells], readings.value[of_cells])
        if not voltages and isinstance(log, FrameLog):  # this raises if they would have been read as J1939
            self.frame_decoder().find_senders(log.blocks(), log.path.name)
        return Probe(
            problem=f"{log.unread}." if log.unread and not voltages else "",
            opens=True,
            is_table=isinstance(log, TableLog),
            recorded_run=recording.run if recording else None,
            dated=first_s is not None and log.dated,
            first_s=first_s,
            last_s=last_s,
            duration_s=timeline.now_s,
            frames=frames,
            readings=whole.count,
            voltages=voltages,
            fingerprint=whole.text(),
            beginning=beginning.text(),
            extremes=hashlib.sha256(np.nan_to_num(extremes_v).round(4).tobytes()).hexdigest(),
        )

    def _decoded(self, log: AnyLog) -> Iterator[tuple[Array, Readings]]:
        decoder: Any
        if isinstance(log, TableLog):
            decoder = TableDecoder(self._pack, log.names, log.units)
        else:
            decoder = self.frame_decoder()
            if is_j1939(decoder) and read_part_start(log.path) is None:
                decoder.find_senders(log.blocks(), log.path.name)
        for block in MistimedFilter()(blocks_of(log, decoder)):
            yield block.time_s, decoder.decode(block)


def is_j1939(decoder: FrameDecoder) -> bool:
    return isinstance(decoder.can_ids, Identifiers)


def content_digest(path: Path) -> str | None:
    """Of a file's bytes and of its recorded state. None if it cannot be read, which opening it explains.

    Size and time would not do: loggers preallocate their files, and many have no calendar.
    """
    digests = []
    try:
        for each in (path, side_file(path.with_suffix("") if path.suffix == ".gz" else path)):
            if each.is_file():
                with each.open("rb") as file:
                    digests.append(hashlib.file_digest(file, "sha256").hexdigest()[:32])
    except OSError:
        return None
    return "+".join(digests) or None
