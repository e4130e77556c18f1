"""A test day's logs, replayed as `replay` would, and the pack as the car would then know it."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from replay.calibrate.from_logs.sessions import Listing, session_of
from replay.report.sensor_faults import describe_sensor_faults
from replay.run.learning import Learning
from replay.run.source import Run
from stream.blocks import Array, Integers, Layout, Mask, Ticks
from stream.config.pack import Pack
from stream.errors import InputError
from stream.estimators.learned import Learned
from stream.events import Event, Kind
from stream.health.laps.table import LapKind
from stream.learning.health import describe_health
from stream.learning.profile import solve
from stream.pipeline import Pipeline
from stream.storage.database import log_of
from stream.storage.identity import state_directory
from stream.storage.state import FILE_NAME, StateStore

ESTIMATOR = "adaptive"  # the one that states the uncertainty of all that it learns
HIGHEST_RATE_HZ = 10.0  # a faster tick adds work, and nothing that a cell or a car would notice
PACK_COLUMNS = (
    "power_kw",
    "temperature_max_c",
    "soc",
    "soc_median",
    "soc_mismatch_std",
    "latitude_deg",
    "longitude_deg",
)


@dataclass(frozen=True)
class Logged:
    """One run. The arrays are (T,), an entry for each tick, with NaN where unknown."""

    name: str
    current_a: Array
    power_w: Array  # the whole pack's
    sound: Mask  # the current was measured, by a sensor that was not found faulty
    after_break: Mask  # the tick does not carry on from the one before
    speed_m_s: Array
    odometer_m: Array
    latitude_deg: Array
    longitude_deg: Array
    lap: Integers  # the flying lap's number; 0 outside one
    hottest_c: Array
    mean_c: Array  # the cells'; the assumed temperature without a sensor
    pack_soc: Array
    median_soc: Array
    mismatch_soc: Array  # the standard deviation of SOC that a wrong cell file adds
    faults: list[str]  # of its sensors


@dataclass(frozen=True)
class TestDay:
    __test__ = False  # for pytest, which would take it for a test by its name

    pack: Pack
    layout: Layout
    runs: list[Logged]
    learned: Learned
    runs_learned_from: int  # with those in the stored state
    named_cells: list[int]  # that the pack's history or a run has found at fault; they count from 1
    warnings: list[str]  # on the stored state, and on runs that cannot be right
    notes: list[str]  # on files that were left out


def read_test_day(listing: Listing, pack: Pack) -> TestDay:
    """The stored state is read through a copy, so it never changes, and may be in use or read-only."""
    with tempfile.TemporaryDirectory() as folder:
        warnings = _copy_state(pack, Path(folder))
        own = _for_planning(pack, folder)
        with StateStore(own) as store:
            day = _replay_all(listing, own, store)
            if any(Kind.STATE_SET_ASIDE.began(event) for event in store.events):
                warnings.append(
                    f"The state in {state_directory(pack)} is damaged or another pack's, so the plan knows "
                    "the pack from these logs alone. `packlens state` shows what it holds."
                )
    return replace(day, warnings=[*warnings, *day.warnings])


def _copy_state(pack: Pack, folder: Path) -> list[str]:
    if not pack.settings.state_dir:
        return []
    path = state_directory(pack) / FILE_NAME
    try:
        shutil.copyfile(path, folder / FILE_NAME)
        with suppress(FileNotFoundError):
            shutil.copyfile(log_of(path), log_of(folder / FILE_NAME))
    except FileNotFoundError:
        return [
            f"{path.parent} holds no state, so the plan knows the pack from these logs alone. "
            "Give the --state-dir of your replays."
        ]
    except OSError as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Check --state-dir.") from error
    return []


def _for_planning(pack: Pack, state_dir: str) -> Pack:
    settings = pack.settings
    changes = {
        "state_dir": state_dir,
        "estimator": ESTIMATOR,
        "tuning": settings.tuning if settings.estimator == ESTIMATOR else {},
        "rate_hz": min(settings.rate_hz, HIGHEST_RATE_HZ),
    }
    return replace(pack, settings=settings.model_copy(update=changes))


def _replay_all(listing: Listing, pack: Pack, store: StateStore) -> TestDay:
    """A run that cannot be read is left out with a note, unless none can."""
    runs: list[Logged] = []
    errors: list[InputError] = []
    warnings: list[str] = []
    named: set[int] = set()
    last = None
    for name, paths in listing.runs.items():
        try:
            run = Run(paths, pack)
            learning = Learning(run, store, baseline=False)
            learning.start()
            logged, events = _replay(name, run)
        except InputError as error:
            if not all(path.exists() for path in paths):
                raise
            errors.append(error)
            continue
        learning.finish(name, run.start_s)
        learning.keep()
        last = run
        if run.implausible:
            warnings.append(f"{name} is left out. {run.implausible}")
            continue
        runs.append(logged)
        found = (Kind.WEAK_CELL, Kind.HIGH_RESISTANCE)
        named |= {event.cell for event in events if event.cell and any(kind.began(event) for kind in found)}
    if last is None:
        raise errors[0] if errors else InputError("No log was found. Name logs, or a folder that holds some.")

    pipeline = Pipeline(pack, last.pipeline.decoder)
    if saved := store.load():
        with suppress(ValueError):  # the ledger alone then describes the pack
            pipeline.resume(saved.state, same_run=False)
    ledger = store.ledger(pipeline.layout.cells)
    profile = solve(ledger, pack)
    pipeline.adopt(profile, ledger.records[-1:])
    learned = pipeline.estimator.learned()
    assert learned is not None
    findings = describe_health(profile)["findings"]
    named |= {cell for finding in findings if finding["certain"] for cell in finding["cells"]}
    notes = [*listing.notes, *dict.fromkeys(map(str, errors))]
    return TestDay(pack, pipeline.layout, runs, learned, len(ledger.records), sorted(named), warnings, notes)


def _replay(name: str, run: Run) -> tuple[Logged, list[Event]]:
    blocks: list[dict[str, Array]] = []
    events: list[Event] = []

    def ticks() -> Iterator[Ticks]:
        for results in run.results():
            block = {column: results.pack[column].copy() for column in PACK_COLUMNS}
            block["time_s"] = results.time_s.copy()
            block["speed_m_s"] = np.abs(results.ticks.speed_m_s)
            block["odometer_m"] = results.ticks.distance_m.copy()
            blocks.append(block)
            events.extend(results.events)
            yield results.ticks

    session = session_of(name, ticks(), run.pack.dt_s)
    columns = {key: np.concatenate([block[key] for block in blocks]) for key in blocks[0]}
    logged = Logged(
        name=name,
        current_a=session.current_a,
        power_w=1000.0 * columns["power_kw"],
        sound=~session.faulty & ~session.silent & np.isfinite(columns["power_kw"]),
        after_break=session.after_break,
        speed_m_s=columns["speed_m_s"],
        odometer_m=columns["odometer_m"],
        latitude_deg=columns["latitude_deg"],
        longitude_deg=columns["longitude_deg"],
        lap=_flying_laps(run, columns["time_s"]),
        hottest_c=columns["temperature_max_c"],
        mean_c=session.temperature_c,
        pack_soc=columns["soc"],
        median_soc=columns["soc_median"],
        mismatch_soc=columns["soc_mismatch_std"],
        faults=list(describe_sensor_faults(events)),
    )
    return logged, events


def _flying_laps(run: Run, time_s: Array) -> Integers:
    numbers = np.zeros(len(time_s), int)
    laps = run.pipeline.assessor.summary()["laps"]
    for lap in laps["table"] if laps else ():
        if lap["kind"] == LapKind.FLYING.label:
            start, stop = np.searchsorted(time_s, [lap["start_s"], lap["start_s"] + lap["duration_s"]])
            numbers[start:stop] = lap["lap"]
    return numbers
