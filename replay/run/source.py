"""A run's logs as one stream of results."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from replay.logs.base import FrameLog, TableLog
from replay.logs.blocks import LoggedFrames
from replay.logs.buses import refuse_shared_identifiers
from replay.logs.mistimed import MistimedFilter
from replay.logs.registry import open_pack_log
from replay.run.batches import Batch, Decoded, batches
from replay.run.copies import ReadingsDigest, blocks_of, find_copies
from replay.run.output_size import OutputForecast
from replay.run.plausibility import Plausibility
from replay.run.threads import ahead
from stream.blocks import Quantity, Results, Ticks
from stream.bus.decoder import FrameDecoder
from stream.bus.table import TableDecoder
from stream.config.pack import Pack
from stream.errors import InputError
from stream.estimators.learned import Learned
from stream.pipeline import Pipeline
from stream.sampling.timeline import Timeline
from stream.storage.identity import differences
from stream.storage.recording import PartStart, read_part_start

# After a power cut the car resumes from its last save, which its recording may have outlived.
RESUME_OVERLAP_S = 10.0
COMPRESSED_ENDINGS = (".gz", ".zip", ".bz2", ".xz")


@dataclass(frozen=True)
class Survey:
    """What only a pass over the whole run can tell."""

    fingerprint: str  # of its readings, whatever its files are called and however they were saved
    duration_s: float


@dataclass(frozen=True)
class Opened:
    """What a folder's replay has done already for one of its runs."""

    logs: Sequence[FrameLog | TableLog]  # none is a copy of another
    decoder: FrameDecoder | None  # unused so far; None for tables
    survey: Survey | None
    senders_known: bool = False  # the bus is not J1939, and its cell voltages have been seen


class Run:
    """Consecutive logs of one run, and the pipeline that they feed."""

    def __init__(self, paths: Sequence[Path], pack: Pack, opened: Opened | None = None) -> None:
        if not paths:
            raise InputError("No log was given. Name one or more log files.")
        self.pack = pack
        self.given = list(paths)
        copies = {} if opened else find_copies(paths, pack)
        paths = [path for position, path in enumerate(paths) if position not in copies]
        self.logs = list(opened.logs) if opened else [open_pack_log(path, pack) for path in paths]
        self._decoders = _decoders_for(self.logs, pack, opened.decoder if opened else None)
        if opened and opened.survey:
            self.survey = opened.survey
        self.pipeline = Pipeline(pack, self._decoders[0])
        self.recording = read_part_start(paths[0])  # None unless the car's recorder wrote it
        is_settled = opened is not None and opened.senders_known
        if (
            isinstance(decoder := self._decoders[0], FrameDecoder)
            and self.recording is None
            and not is_settled
        ):
            blocks = (block for log in self.logs if isinstance(log, FrameLog) for block in log.blocks())
            decoder.find_senders(blocks, ", ".join(log.path.name for log in self.logs))
        self.on_warning: Callable[[str], None] | None = None  # told at once what cannot wait for the notes
        self.baseline: Learned | None = None  # takes the place of a recording's own
        self.implausible: str | None = None  # why its times and charge cannot both be right, once it has run
        self._notes = list(copies.values())
        self._mistimed = MistimedFilter()
        self.first_s = 0.0  # `time_s` of the first frame: later in a recording that begins within a run
        self.start_s: float | None = None  # the Unix time of `time_s` 0, once a log with dates has begun

    @property
    def name(self) -> str:
        return self.recording.run if self.recording else log_name(self.logs[0].path)

    @property
    def notes(self) -> list[str]:
        """What was repaired or guessed, a line each."""
        sources: list[Any] = [*self._decoders, *self.logs]
        return list(dict.fromkeys([note for source in sources for note in source.notes] + self._notes))

    @property
    def skipped_lines(self) -> int:
        return self._mistimed.dropped + sum(log.skipped_lines for log in self.logs)

    @property
    def progress(self) -> float:
        return sum(log.progress for log in self.logs) / len(self.logs)

    @cached_property
    def survey(self) -> Survey:
        timeline, digest = Timeline(self.pack.settings.rate_hz), ReadingsDigest()
        for log, decoder in self._parts():
            for block in MistimedFilter()(blocks_of(log, decoder)):
                timeline.to_run_time(block.time_s)
                digest.add(decoder.decode(block))
        return Survey(digest.text(), timeline.now_s)

    def results(self) -> Iterator[Results]:
        """Replay the run. It is an error if no current, or no cell voltage, turns up."""
        plausibility = Plausibility(self.pack)
        for results in self._estimate(plausibility):
            plausibility.add_ticks(results.ticks)
            yield results
        self._check_signals()
        duration_s = self.pipeline.sampler.timeline.now_s - self.first_s
        self.implausible = plausibility.finding(duration_s, isinstance(self.logs[0], TableLog))

    def _estimate(self, plausibility: Plausibility) -> Iterator[Results]:
        forecast = OutputForecast(self.pack.settings.rate_hz, self.pipeline.layout.cells)
        for number, (log, decoder) in enumerate(self._parts()):
            self.pipeline.decoder = decoder
            start = read_part_start(log.path)
            continues = number > 0 and start is not None and start.follows == self.logs[number - 1].path.name
            if start is not None and not continues:
                self._restore(start, log.path)
            for batch in self._batches(log, decoder):
                if self.pipeline.frames == 0:
                    self._place(log, float(batch.time_s[0]), start)
                for block, progress in batch.parts:
                    if warning := forecast.warning(block.time_s, (number + progress) / len(self.logs)):
                        self._notes.append(warning)
                        if self.on_warning:
                            self.on_warning(warning)
                    plausibility.add_block(block, decoder)
                yield from self.pipeline.feed_decoded(batch.time_s, batch.readings)
        yield from self.pipeline.finish()

    def ticks(self) -> Iterator[Ticks]:
        """Sample the run, and estimate nothing. It raises the same errors as `results`."""
        sampler = self.pipeline.sampler
        for log, decoder in self._parts():
            for batch in self._batches(log, decoder):
                self.pipeline.frames += len(batch.time_s)
                yield from sampler.feed(batch.time_s, batch.readings)
        yield from sampler.finish()
        self._check_signals()

    def _batches(self, log: FrameLog | TableLog, decoder: Any) -> Iterator[Batch]:
        """Read and decode a log in another thread."""

        def read() -> Iterator[Decoded]:
            for block in self._mistimed(blocks_of(log, decoder)):
                if isinstance(log, FrameLog) and isinstance(block, LoggedFrames):
                    refuse_shared_identifiers(log, block, decoder.can_ids)
                yield Decoded(block, decoder.decode(block), log.progress)

        return ahead(batches(read()))

    def _parts(self) -> Iterator[tuple[FrameLog | TableLog, Any]]:
        """Give each log with its decoder. A table without times goes on where the one before it ended."""
        next_row_s = 0.0
        for log, decoder in zip(self.logs, self._decoders, strict=True):
            if isinstance(log, TableLog):
                log.first_row_s = next_row_s
            yield log, decoder
            if isinstance(log, TableLog):
                next_row_s = log.next_row_s

    def _restore(self, start: PartStart, path: Path) -> None:
        reason = ""
        if start.estimator != self.pack.settings.estimator:
            reason = f'the car ran the estimator "{start.estimator}"'
        elif differences(start.pack, self.pack, format_1="basis.cell" not in start.state):
            reason = "the car's pack file describes another pack"
        elif self.recording is None or start.run != self.recording.run:
            reason = f'it is part of another run, "{start.run}"'
        elif Pipeline.time_of(start.state) < self.pipeline.sampler.timeline.now_s - RESUME_OVERLAP_S:
            reason = "it comes before the log named ahead of it"
        else:
            try:
                self.pipeline.restore(start.state)
            except ValueError as error:
                reason = self._resume(start, path) if self.pipeline.frames == 0 else str(error)
            if self.baseline is not None:
                self.pipeline.estimator.set_baseline(self.baseline)
        if reason:
            self._notes.append(f"{path.name}: the state recorded with it is not used, as {reason}.")

    def _resume(self, start: PartStart, path: Path) -> str:
        """Use what can be used of a state that cannot be restored exactly. Say why, if nothing can."""
        try:
            converted = self.pipeline.resume(start.state, same_run=False)
        except ValueError as error:
            return str(error)
        kept = converted or "The settings have changed, so only the estimator's state is used."
        self._notes.append(f"{path.name}: {kept}")
        return ""

    def _place(self, log: FrameLog | TableLog, first_s: float, start: PartStart | None) -> None:
        timeline = self.pipeline.sampler.timeline
        self.first_s = timeline.now_s
        if log.dated or start is not None:
            zero_s = timeline.offset_s if timeline.started else first_s - timeline.now_s
            self.start_s = zero_s + (start.clock_correction_s if start else 0.0)

    def _check_signals(self) -> None:
        names = ", ".join(str(log.path) for log in self.logs)
        pipeline, signals = self.pipeline, self.pack.settings.signals
        unit = "rows" if isinstance(self.logs[0], TableLog) else "frames"
        seen = all(map(pipeline.sampler.has_seen, (Quantity.CELL_VOLTAGE, Quantity.CURRENT)))
        if not seen and (unread := [log for log in self.logs if log.unread]):
            raise InputError(f"{unread[0].path}: {unread[0].unread}.")
        if not pipeline.frames:
            raise InputError(
                f"{names}: no {unit} could be read ({self.skipped_lines} lines were skipped). Check that "
                "this is the right file and, for a home-made format, the pack file's [log] table."
            )
        wanted = {
            "a cell voltage": Quantity.CELL_VOLTAGE,
            f"the current ({signals.current})": Quantity.CURRENT,
        }
        absent = [name for name, quantity in wanted.items() if not pipeline.sampler.has_seen(quantity)]
        if absent:
            raise InputError(
                f"{names}: {f'there are no battery {unit}: ' if len(absent) == 2 else ''}none of its "
                f"{pipeline.frames:,} {unit} carries {' or '.join(absent)}. Check that the log is of the "
                f"battery's bus and of this car's DBC, and check the [signals] in {self.pack.path}. "
                "`packlens init DBC --log LOG` finds the signals that do arrive."
            )
        if not pipeline.sampler.has_valid_voltage:
            raise InputError(
                f"{names}: no cell voltage is usable: all are marked invalid or lie outside what a cell can "
                f"read. Check the cell voltage signal in {self.pack.path}, and its unit and scale."
            )


def open_run(logs: Sequence[Path | str], pack: Pack, opened: Opened | None = None) -> Run:
    return Run([Path(log) for log in logs], pack, opened)


def log_name(path: Path) -> str:
    return (path.with_suffix("") if path.suffix.lower() in COMPRESSED_ENDINGS else path).stem


def _decoders_for(logs: Sequence[FrameLog | TableLog], pack: Pack, ready: FrameDecoder | None) -> list[Any]:
    """A decoder for each log. Tables need their own, since their columns may differ in order or unit."""
    tables = [log for log in logs if isinstance(log, TableLog)]
    if not tables:
        return [ready or FrameDecoder(pack)] * len(logs)
    if len(tables) < len(logs):
        raise InputError(
            f"{tables[0].path}: this is a decoded table, and one run cannot mix those with CAN logs. "
            "Replay them separately."
        )
    decoders = [TableDecoder(pack, table.names, table.units) for table in tables]
    for table, decoder in zip(tables, decoders, strict=True):
        table.use_labels(decoder.labels)
        if decoder.layout != decoders[0].layout:
            raise InputError(
                f"{table.path}: its signals differ from {tables[0].path.name}'s. Replay them separately."
            )
    return decoders
