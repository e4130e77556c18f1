"""Logs and folders as sessions: the sampler's current at every tick, and the cells' readings."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from replay.card.sessions import find_runs
from replay.run.copies import find_copies
from replay.run.source import Run, log_name
from stream.blocks import Array, Flag, Integers, Mask, Ticks
from stream.config.pack import Pack
from stream.errors import InputError
from stream.learning.collector import Collector
from stream.learning.evidence import Evidence
from stream.storage.recording import read_part_start

MAX_READINGS = 600_000  # of one session; beyond this they are thinned at random, to bound memory
FAULT_LEAD_S = 15.0  # a fault of the current sensor may have begun this long before it was found
UNUSABLE_VOLTAGE = Flag.VOLTAGE_FAULT | Flag.STALE


@dataclass(frozen=True)
class CellReadings:
    """Valid cell voltages, in the order of their ticks. Each field is (n,)."""

    tick: Integers
    cell: Integers
    age_s: Array
    voltage_v: Array
    current_a: Array  # when the voltage was measured
    current_std_a: Array
    temperature_c: Array
    bled_ah: Array  # by balancing, since the session began

    def __len__(self) -> int:
        return len(self.tick)

    def __getitem__(self, chosen: Any) -> "CellReadings":
        return CellReadings(*(getattr(self, field.name)[chosen] for field in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence["CellReadings"]) -> "CellReadings":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@dataclass(frozen=True)
class Session:
    """One run. The arrays are (T,), an entry for each tick."""

    name: str
    dt_s: float
    current_a: Array
    current_std_a: Array
    silent: Mask  # the current is a guess
    faulty: Mask  # the sensor was found faulty, or its reading was withdrawn
    after_break: Mask  # the tick does not carry on from the one before, as after a gap
    contactor_open: Mask
    temperature_c: Array  # the cells' mean
    temperature_known: bool
    readings: CellReadings
    representative: str | None  # the signal, where one cell stands for the pack
    evidence: Evidence | None = None  # its rests
    folder: Path | None = None  # of its log


@dataclass(frozen=True)
class Listing:
    runs: dict[str, list[Path]]  # by name
    notes: list[str]  # on files that were left out

    @property
    def files(self) -> list[Path]:
        return [path for paths in self.runs.values() for path in paths]

    def folder_of(self, log: Path) -> Path:
        """The nearest folder that holds another run too: some loggers make a folder for each power-on."""
        others = {folder for paths in self.runs.values() if log not in paths for folder in paths[0].parents}
        return next((folder for folder in log.parents if folder in others), log.parent)


def list_runs(paths: Sequence[Path], pack: Pack) -> Listing:
    """Each log is a run, except the parts of one recording. A folder holds runs as it does for `replay`."""
    found: list[tuple[str, Path]] = []
    notes: list[str] = []
    for path in paths:
        if path.is_dir():
            season = find_runs(path, pack)
            notes += season.passed_over
            found += [(f"{path}/{name}", log) for name, logs in season.runs.items() for log in logs]
        else:
            recording = read_part_start(path)
            found.append((recording.run if recording else str(path), path))
    copies = find_copies([path for _, path in found], pack)
    runs: dict[str, list[Path]] = {}
    for position, (key, path) in enumerate(found):
        if position not in copies:
            runs.setdefault(key, []).append(path)
    short = [log_name(Path(key)) for key in runs]
    names = [name if short.count(name) == 1 else key for name, key in zip(short, runs, strict=True)]
    return Listing(dict(zip(names, runs.values(), strict=True)), [*notes, *copies.values()])


def read_sessions(listing: Listing, pack: Pack) -> tuple[list[Session], list[str]]:
    """Sample every run. Also returns a note on each that could not be read, unless all could not."""
    sessions = []
    errors = []
    for name, paths in listing.runs.items():
        try:
            run = Run(paths, pack)
            layout = run.pipeline.layout
            collector = run.pipeline.collector
            session = session_of(name, _collected(run.ticks(), collector), pack.dt_s, layout.representative)
            sessions.append(
                replace(session, evidence=collector.evidence(), folder=listing.folder_of(paths[0]))
            )
        except InputError as error:
            if not all(path.exists() for path in paths):
                raise
            errors.append(error)
    if errors and not sessions:
        raise errors[0]
    return sessions, [str(error) for error in errors]


def _collected(blocks: Iterable[Ticks], collector: Collector) -> Iterator[Ticks]:
    for ticks in blocks:
        collector.step(ticks)
        yield ticks


def session_of(name: str, blocks: Iterable[Ticks], dt_s: float, representative: str | None = None) -> Session:
    """Keep what a fit needs of a run's ticks."""
    rng = np.random.default_rng(0)
    columns: list[tuple[Any, ...]] = []
    parts: list[CellReadings] = []
    kept_share = 1.0
    first_tick = 0
    bled_ah: Array | float = 0.0
    for ticks in blocks:
        columns.append(tuple(_tick_columns(ticks)))
        bled = bled_ah + np.cumsum(ticks.bleed_a, axis=0) * (dt_s / 3600)
        readings = _readings(ticks, first_tick, bled)
        parts.append(readings[rng.random(len(readings)) < kept_share])
        if sum(map(len, parts)) > MAX_READINGS:
            parts = [part[rng.random(len(part)) < 0.5] for part in parts]
            kept_share /= 2
        bled_ah = bled[-1]
        first_tick += len(ticks)
    current_a, std_a, known, flagged, confirmed, withdrawn, gap_s, is_open, celsius, measured = map(
        np.concatenate, zip(*columns, strict=True)
    )
    return Session(
        name=name,
        dt_s=dt_s,
        current_a=current_a,
        current_std_a=std_a,
        silent=~known,
        faulty=_with_lead(flagged, round(FAULT_LEAD_S / dt_s)) | _taken_back(confirmed, withdrawn),
        after_break=(gap_s > 0) | _first_without_verdict(confirmed, withdrawn),
        contactor_open=is_open,
        temperature_c=celsius,
        temperature_known=bool(measured.mean() > 0.5),
        readings=CellReadings.joined(parts),
        representative=representative,
    )


def _tick_columns(ticks: Ticks) -> Iterator[Any]:
    everywhere = np.ones(len(ticks), dtype=bool)
    yield ticks.current_a.copy()
    yield ticks.current_std_a.copy()
    yield ticks.current_known.copy()
    yield (ticks.flags[:, 0] & Flag.CURRENT_FAULT) > 0
    yield everywhere if ticks.current_confirmed is None else ticks.current_confirmed.copy()
    yield ~everywhere if ticks.current_withdrawn is None else ticks.current_withdrawn.copy()
    yield ticks.gap_s.copy()
    yield ticks.contactor_open.copy()
    yield ticks.temperature_c.mean(axis=1)
    yield ticks.temperature_known.copy()


def _readings(ticks: Ticks, first_tick: int, bled_ah: Array) -> CellReadings:
    at = np.nonzero(np.isfinite(ticks.voltage_v) & (ticks.flags & UNUSABLE_VOLTAGE == 0))
    columns = (
        ticks.voltage_age_s,
        ticks.voltage_v,
        ticks.paired_current_a,
        ticks.paired_std_a,
        ticks.temperature_c,
        bled_ah,
    )
    return CellReadings(first_tick + at[0], at[1], *(column[at] for column in columns))


def _with_lead(flagged: Mask, ticks: int) -> Mask:
    """Also true for this many ticks before each that is."""
    count = np.r_[0, np.cumsum(flagged)]
    return count[np.minimum(np.arange(len(flagged)) + ticks + 1, len(flagged))] > count[:-1]


def _taken_back(confirmed: Mask, withdrawn: Mask) -> Mask:
    """True where the next verdict on the current is a withdrawal, which is of the ticks before its own."""
    verdicts = np.flatnonzero(confirmed | np.r_[withdrawn[1:], False])
    following = np.searchsorted(verdicts, np.arange(len(confirmed)))
    return np.r_[~confirmed[verdicts], False][following]


def _first_without_verdict(confirmed: Mask, withdrawn: Mask) -> Mask:
    """Mark where the log's unconfirmed end begins.

    The sampler cannot confirm a steady charge, so that end is kept, and must pass the fit's checks alone.
    """
    verdicts = np.flatnonzero(confirmed | withdrawn)
    return np.arange(len(confirmed)) == (verdicts[-1] + 1 if len(verdicts) else 0)
