"""Find the logs among files and folders, and keep as much of them as memory allows, driving first."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from replay.card.listing import log_files
from replay.logs.base import FrameLog, NoTimesError, TableLog
from replay.logs.blocks import LoggedFrames, select
from replay.logs.registry import open_log
from replay.propose import singles
from replay.propose.evidence import Evidence, FrameEvidence, TableEvidence
from replay.propose.families import families
from replay.propose.response import correlations, steps_of
from replay.propose.samples import FrameSample, TableSample, sample_frames, sample_table
from replay.propose.scores import voltage_score
from stream.bus.catalog import Catalog, Signal
from stream.bus.j1939 import Identifiers, Senders
from stream.bus.table import table_catalog
from stream.config.log import LogSettings
from stream.config.signals import Bus
from stream.errors import InputError

MAX_SAMPLE_BYTES = 128 * 2**20  # held at once: six million classic frames
MAX_READ_BYTES = 2 * 2**30  # read from all logs together: about a minute's work
_LOG_SHARE = 0.75  # of the memory, that one log may take
MAX_LOGS = 400  # of a larger folder, this many are read, spread evenly
PARKED_SHARE = 0.25  # of the memory, that logs without load may keep from those with it
GUESSED_STEP_S = 0.01  # between the rows of a table without times: loggers often write at 100 Hz
_PROBES = 3  # signals of each kind that are tried to tell a drive from a parked session

Sample = FrameSample | TableSample


@dataclass
class Gathered:
    catalog: Catalog
    evidence: Evidence
    lead: FrameLog | TableLog  # the largest log, which decides the format and a table's columns
    paths: list[Path]  # the logs in `evidence`
    guessed_step: bool  # the lead has no times, so its rows are GUESSED_STEP_S apart
    findings: list[str] = field(default_factory=list)


def list_logs(given: Sequence[Path]) -> list[Path]:
    """The files named, and all that may be logs in the folders named and below."""
    return list(dict.fromkeys(path for each in given for path in _files(each)))


def gather(given: Sequence[Path], paths: Sequence[Path], dbc: Catalog) -> Gathered:
    """Sample `paths`, which are the logs in `given`. Files that cannot be used are passed over."""
    spread = (
        [paths[at] for at in np.unique(np.linspace(0, len(paths) - 1, MAX_LOGS).astype(int))] if paths else []
    )
    reader = _Reader(dbc, min(_LOG_SHARE * MAX_SAMPLE_BYTES, MAX_READ_BYTES // max(len(spread), 1)))
    lead_sample = reader.find_lead(spread, given[0])
    kept = _Kept(reader.catalog)
    for path in spread:
        if sample := lead_sample if path == lead_sample.path else reader.sample_like_lead(path):
            kept.add(sample)
    lead = reader.lead
    kind = "a home-made text log" if lead.format == "pattern" else lead.format
    part = "" if lead_sample.whole else "; only its beginning was looked at"
    findings = [f"{lead.path.name}: read as {kind}{part}.", *lead.notes]
    if len(paths) > 1:
        findings.insert(
            0, f"Read {kept.offered} of {len(paths)} files, and used {len(kept.samples)} of them."
        )
    if reader.refusals:
        findings.append(f"Passed over {len(reader.refusals)}, such as {next(iter(reader.refusals.values()))}")
    if isinstance(lead, FrameLog) and len(lead.channels) > 1 and "channel" not in lead.settings:
        findings.append(f"It holds the buses {', '.join(lead.channels)}. [log] channel narrows it to one.")
    used = [sample.path for sample in kept.samples]
    evidence = _evidence(kept.samples, reader.catalog)
    return Gathered(reader.catalog, evidence, lead, used, reader.guessed_step, findings)


class _Reader:
    lead: FrameLog | TableLog

    def __init__(self, dbc: Catalog, most_bytes: float) -> None:
        self.catalog = dbc
        self.refusals: dict[Path, InputError] = {}
        self.guessed_step = False
        self._dbc = dbc
        self._most_bytes = most_bytes
        self._settings = LogSettings()
        messages = {signal.message for signal in dbc.signals}
        senders = Senders(messages, (), dbc, Bus(j1939=True))
        self._known = Identifiers((message.can_id for message in messages), senders)

    def find_lead(self, paths: Sequence[Path], given: Path) -> Sample:
        """Choose the largest usable log. With a DBC, raw frames go before a table decoded from them."""
        tables = []
        for path in sorted(paths, key=_size, reverse=True):
            try:
                log, guessed_step = _open_guessing(path)
                if isinstance(log, TableLog) and self._dbc.signals:
                    tables.append((log, guessed_step))
                else:
                    return self._take_lead(log, guessed_step)
            except InputError as error:
                self.refusals[path] = error
        for log, guessed_step in tables:
            try:
                return self._take_lead(log, guessed_step)
            except InputError as error:
                self.refusals[log.path] = error
        raise next(
            iter(self.refusals.values()),
            InputError(f"{given}: this folder holds no log. Name one that does."),
        )

    def sample_like_lead(self, path: Path) -> Sample | None:
        if path in self.refusals:
            return None
        try:
            # A short log's unit of time is easily misjudged, so the lead's settings hold for all.
            log = open_log(path, self._settings)
            if isinstance(log, TableLog) != isinstance(self.lead, TableLog):
                raise InputError(f"{path}: raw frames and decoded tables are not mixed.")
            return self._sample(log)
        except InputError as error:
            self.refusals[path] = error
            return None

    def _take_lead(self, log: FrameLog | TableLog, guessed_step: bool) -> Sample:
        if isinstance(log, TableLog):
            names = [name for name in log.names if name != log.time_column]
            self.catalog = table_catalog(names, log.units, self._dbc)
        elif not self._dbc.signals:
            raise InputError(
                f"{log.path}: these are raw CAN frames. Run `packlens init FILE.dbc --log {log.path.name}`."
            )
        self.lead = log
        sample = self._sample(log)
        self.guessed_step = guessed_step
        step = {"time_step_s": GUESSED_STEP_S} if guessed_step else {}
        self._settings = LogSettings.model_validate({**log.settings, **step})
        if isinstance(sample, FrameSample) and isinstance(log, FrameLog) and len(log.channels) > 1:
            frames = sample.frames
            assert isinstance(frames, LoggedFrames)
            if (bus := _battery_bus(frames, self._dbc)) is not None:
                log.settings["channel"] = log.channels[bus]
                self._settings = LogSettings.model_validate(log.settings)
                return replace(sample, frames=select(frames, frames.bus == bus))
        return sample

    def _sample(self, log: FrameLog | TableLog) -> Sample:
        if isinstance(log, FrameLog):
            log.use_dbc(lambda: self._dbc)
            if frames := sample_frames(log, self._known, self._most_bytes):
                return frames
            raise InputError(
                f"{log.path}: none of its frames is defined in {self._dbc.origin}. Give a log of the "
                "battery's bus, or leave out --log."
            )
        assert isinstance(self.lead, TableLog)
        units = self.lead.units
        names = [signal.full_name for signal in self.catalog.signals if signal.full_name in log.names]
        names = [name for name in names if log.units.get(name) == units.get(name)]
        if names and (table := sample_table(log, names, self._most_bytes)):
            return table
        raise InputError(f"{log.path}: it has no rows with this car's signals. Give another table.")


class _Kept:
    """Samples within MAX_SAMPLE_BYTES. Those that are dropped leave the rest spread over the season."""

    def __init__(self, catalog: Catalog) -> None:
        self.offered = 0
        self._catalog = catalog
        self._samples: dict[int, Sample] = {}  # by position among those offered
        self._loaded: dict[int, bool] = {}  # found only once something has to go
        self._probes: tuple[list[Signal], list[Signal]] | None = None

    @property
    def samples(self) -> list[Sample]:
        return list(self._samples.values())

    def add(self, sample: Sample) -> None:
        self._samples[self.offered] = sample
        self.offered += 1
        while len(self._samples) > 1 and self._size(self._samples) > MAX_SAMPLE_BYTES:
            parked = [at for at in self._samples if not self._has_load(at)]
            loaded = [at for at in self._samples if at not in parked]
            crowded = (
                parked if len(loaded) < 2 or self._size(parked) > PARKED_SHARE * MAX_SAMPLE_BYTES else loaded
            )
            crowded = crowded or loaded
            # The one with the nearest neighbour before it.
            del self._samples[crowded[int(np.argmin(np.diff(crowded, prepend=-MAX_LOGS)))]]

    def _size(self, positions: Sequence[int] | dict[int, Sample]) -> int:
        return sum(self._samples[at].size for at in positions)

    def _has_load(self, at: int) -> bool:
        """Whether any likely voltage responds to any likely current."""
        if at not in self._loaded:
            self._probes = self._probes or _probes(self._catalog)
            evidence = _evidence([self._samples[at]], self._catalog)
            voltages, currents = ([evidence.raw(signal) for signal in kind] for kind in self._probes)
            self._loaded[at] = any(correlations(steps_of(v), i) for v in voltages for i in currents)
        return self._loaded[at]


def voltage_probes(catalog: Catalog) -> list[Signal]:
    """A few signals that may be the battery's voltages, by their names alone."""
    cells = [
        family.members[len(family.members) // 3] for family in families(catalog, voltage_score)[:_PROBES]
    ]
    ratings = (singles.lowest_cell, singles.pack_voltage)
    return cells + [signal for rating in ratings for _, signal in singles.ranked(catalog, rating)[:_PROBES]]


def _probes(catalog: Catalog) -> tuple[list[Signal], list[Signal]]:
    currents = [signal for _, signal in singles.ranked(catalog, singles.current)[: 3 * _PROBES]]
    return voltage_probes(catalog), currents


def _battery_bus(frames: LoggedFrames, catalog: Catalog) -> int | None:
    """The one bus with the voltages, if another uses an identifier that the battery may need."""
    voltages, currents = (
        [np.unique(frames.bus[frames.can_id == signal.message.can_id]) for signal in kind]
        for kind in _probes(catalog)
    )
    own = next((buses for buses in voltages if len(buses)), np.empty(0))
    return int(own[0]) if len(own) == 1 and any(len(buses) > 1 for buses in voltages + currents) else None


def _evidence(samples: Sequence[Sample], catalog: Catalog) -> Evidence:
    if frames := [sample for sample in samples if isinstance(sample, FrameSample)]:
        return FrameEvidence(frames, catalog)
    return TableEvidence([sample for sample in samples if isinstance(sample, TableSample)], catalog)


def _open_guessing(path: Path) -> tuple[FrameLog | TableLog, bool]:
    """Open a log, and say whether its rows' spacing had to be guessed."""
    try:
        return open_log(path), False
    except NoTimesError:
        return open_log(path, LogSettings(time_step_s=GUESSED_STEP_S)), True


def _files(path: Path) -> Iterator[Path]:
    if not os.path.isdir(path):  # noqa: PTH112 (Path raises for a long name)
        yield path
        return
    yield from log_files(path)


def _size(path: Path) -> int:
    return path.stat().st_size if os.path.isfile(path) else 0  # noqa: PTH113
