"""One replay, from its logs to its files and its destinations."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from replay.files.draft import Draft
from replay.report.conclusion import Conclusion
from replay.report.sensor_faults import describe_acknowledged, describe_sensor_faults
from replay.run.activity import Activity
from replay.run.destinations import delivery_for
from replay.run.learning import Learning, check_baseline
from replay.run.outputs import FORMAT, input_paths, replay_draft
from replay.run.pacing import Pacer
from replay.run.solving import Solver
from replay.run.source import Opened, Run, open_run
from replay.run.writer import Setup, Writer, writing_now
from stream.blocks import Quantity, Results
from stream.columns import ESTIMATE_COLUMNS
from stream.config.pack import Pack
from stream.config.unconfirmed import unconfirmed_notes
from stream.errors import InputError
from stream.events import Event
from stream.learning.verdict import change_events
from stream.names import file_name, valid_utf8
from stream.plain import plain
from stream.storage.state import StateStore

if TYPE_CHECKING:
    from replay.run.deliver import Delivery

DEFAULT_FOLDER = Path("packlens-out")
HEALTH_IN_SUMMARY = ("runs", "runs_used", "verdict", "findings", "changes")


class NoBatteryDataError(InputError):
    """A log of a folder holds no usable cell voltage, as when only the low-voltage system was on."""


@dataclass(frozen=True)
class Options:
    speed: float | None = None  # times the clock's; as fast as possible if None
    start_s: float | None = None  # the Unix time of the first frame
    csv: bool = False
    baseline: bool = False
    simulated: bool = False  # the outputs then say so
    on_progress: Callable[[float], None] | None = None  # from 0 to 1
    on_warning: Callable[[str], None] | None = None  # for what cannot wait until the end
    on_tick: Callable[[Results, str], None] | None = None  # of a paced replay, with the run's name


@dataclass(frozen=True)
class InFolder:
    """What a folder gives each of its runs."""

    opened: Opened
    store: StateStore  # stays open from run to run
    solver: Solver
    script: str  # the way from the report to the script that the pages share
    key: str  # goes into the summary, where a later replay of the folder looks for it
    # Only without a state folder may it put the files in place after the replay has returned.
    writing: Callable[[Draft, Setup], AbstractContextManager[Writer]] = writing_now


def replay(
    logs: Sequence[Path | str],
    pack: Pack,
    out: Path | None = None,
    options: Options | None = None,
    in_folder: InFolder | None = None,
) -> dict[str, Any]:
    """Replay one run and return its summary, with the output folder under "out".

    What a server did not receive is listed under "undelivered": the files are written all the same.
    """
    options = options or Options()
    run = open_run(logs, pack, in_folder.opened if in_folder else None)
    run.on_warning = options.on_warning
    name = pack.settings.run or run.name
    folder = out or DEFAULT_FOLDER / file_name(name)
    if options.baseline and (pack.settings.state_dir or not in_folder):
        check_baseline(run)
    with ExitStack() as stack:
        store = in_folder.store if in_folder else None
        if store is None and pack.settings.state_dir:
            store = stack.enter_context(StateStore(pack))
        solver = in_folder.solver if in_folder else Solver(pack)
        learning = Learning(run, store, options.baseline, solver)
        draft = replay_draft(folder, options.csv, input_paths(run.given, pack))
        script = in_folder.script if in_folder else None
        setup = Setup(pack, run.pipeline.layout, _metadata(run, name, options), options.csv, script)
        with (in_folder.writing if in_folder else writing_now)(draft, setup) as writer:
            learning.start()
            conclusion = Conclusion(run.pipeline.layout.cells, pack.dt_s)
            activity = Activity(pack)
            opening = list(store.events) if store else []
            writer.add_events(opening)
            conclusion.add_events(opening)
            with delivery_for(pack, paced=bool(options.speed)) as delivery:
                blocks = _results_in_folder(run) if in_folder else run.results()
                takers = (writer.add, conclusion.add, activity.add)
                last, start_s = _play(run, blocks, name, options, takers, delivery, opening)
                if (
                    in_folder
                    and not activity.has_voltage
                    and not any(describe_sensor_faults(conclusion.events))
                ):
                    raise NoBatteryDataError(f"{logs[0]}: it holds only the BMS's start-up values.")
                writer.end_tables()
                ledger = learning.finish(
                    name, _start_time(run, options, start_s) if _is_dated(run, options) else None
                )
                profile = solver.profile(ledger)
                health = solver.health(ledger)
                if len(profile.ledger.records) < len(ledger.records):  # solved up to an earlier run only
                    health = health | {"mended_cells": []}
                changes = change_events(learning.profile_before, profile, float(last.time_s[-1]))
                writer.add_events(changes)
                conclusion.add_events(changes)
                summary = _summarise(run, name, options, conclusion, last, start_s, health)
                summary = conclusion.conclude(summary | activity.summary(summary))
                if in_folder:
                    summary |= {"carried_state": True, "replay_key": in_folder.key}
                if delivery is not None:
                    delivery.send_events(changes, name, start_s)
                    delivery.send_health(health, name, start_s, summary["end_time"] - start_s)
            summary["undelivered"] = delivery.failures if delivery else []
            if pack.settings.state_dir:
                summary["notes"] += learning.notes()
            writer.finish(summary, conclusion.events, replace(ledger, records=ledger.records[-1:]))
        learning.keep()  # only now that the files are in place
    return summary | {"out": str(folder)}


def _play(
    run: Run,
    blocks: Iterator[Results],
    name: str,
    options: Options,
    takers: Sequence[Callable[[Results], None]],
    delivery: "Delivery | None",
    opening: list[Event],
) -> tuple[Results, float]:
    """Send every block everywhere. Returns the last block, and the start's Unix time."""
    pacer = Pacer(options.speed) if options.speed else None
    duration_s = 0.0
    if delivery is not None and pacer is None and options.start_s is None:
        duration_s = run.survey.duration_s  # now, as the logs cannot be read twice at once
    for results in blocks:
        for take in takers:
            take(results)
        if pacer is not None:
            parts = pacer.play(results)
        else:
            parts = iter([(results, _start_s(run, options, duration_s))] if delivery else [])
        for part, start_s in parts:
            if delivery is not None:
                if opening:
                    delivery.send_events(opening, name, start_s)
                    opening = []
                delivery.send(part, name, start_s, run.pipeline.frames)
            if pacer is not None and options.on_tick is not None:
                options.on_tick(part, name)
        if options.on_progress is not None:
            options.on_progress(run.progress)
    start_s = pacer.began_s if pacer else _start_s(run, options, run.pipeline.sampler.timeline.now_s)
    return results, start_s


def _results_in_folder(run: Run) -> Iterator[Results]:
    """In a folder, a power-on with no cell voltage is no failure, and one with no current still counts."""
    try:
        yield from run.results()
    except InputError as error:
        sampler = run.pipeline.sampler
        if run.progress < 1.0:
            raise
        if not sampler.has_valid_voltage:
            raise NoBatteryDataError(str(error)) from error
        if sampler.has_seen(Quantity.CURRENT):
            raise


def _start_s(run: Run, options: Options, duration_s: float) -> float:
    """A log without dates ends when its file was last written, so a second replay lands on the first."""
    if options.start_s is not None:
        return options.start_s
    if run.start_s is not None:
        return run.start_s
    return round(run.logs[-1].path.stat().st_mtime - duration_s, 3)


def _is_dated(run: Run, options: Options) -> bool:
    return bool(run.start_s or options.start_s or options.speed)


def _start_time(run: Run, options: Options, start_s: float) -> float:
    """The Unix time of the first frame, where `start_s` is that of `time_s` 0."""
    return start_s + (0.0 if options.speed else run.first_s)


def _metadata(run: Run, name: str, options: Options) -> dict[str, str]:
    values = {
        "format": FORMAT,
        "pack": run.pack.settings.name,
        "run": name,
        "estimator": run.pack.settings.estimator,
        "representative": run.pipeline.layout.representative,
        "simulated": "true" if options.simulated else None,
    }
    return {f"packlens.{key}": valid_utf8(str(value)) for key, value in values.items() if value}


def _summarise(
    run: Run,
    name: str,
    options: Options,
    conclusion: Conclusion,
    last: Results,
    start_s: float,
    health: dict[str, Any],
) -> dict[str, Any]:
    pipeline, settings = run.pipeline, run.pack.settings
    end_s = pipeline.sampler.timeline.now_s
    certain = [finding for finding in health["findings"] if finding["certain"]]
    explained = {cell: finding["cause"] for finding in certain[::-1] for cell in finding["cells"]}
    explained = dict.fromkeys(health["mended_cells"], "a_change_to_the_cell") | explained
    return plain(
        {
            "format": FORMAT,
            "run": name,
            "pack": settings.name,
            "estimator": settings.estimator,
            "cell": run.pack.cell.name,
            "series": settings.series,
            "parallel": settings.parallel,
            "simulated": options.simulated,
            "logs": [log.path.name for log in run.logs],
            "carried_state": bool(settings.state_dir or run.recording),
            "dated": _is_dated(run, options),
            "start_time": _start_time(run, options, start_s),
            "end_time": start_s + (end_s - run.first_s) / options.speed if options.speed else start_s + end_s,
            "duration_s": round(end_s - run.first_s, 6),
            "frames": pipeline.frames,
            "skipped_lines": run.skipped_lines,
            "representative": pipeline.layout.representative,
            **pipeline.summary(explained),
            "health": {key: health[key] for key in HEALTH_IN_SUMMARY},
            "implausible": run.implausible,
            "doubts": [*filter(None, [run.implausible]), *describe_sensor_faults(conclusion.events)],
            "acknowledged": list(describe_acknowledged(conclusion.events)),
            "event_counts": dict(conclusion.event_counts),
            "notes": [*unconfirmed_notes(run.pack.path), *run.notes],
            "final": {
                column: values[-1] if values.dtype.kind == "f" else values[-1] or None
                for column, values in last.pack.items()
            },
            "final_cells": {column: last.cells[column][-1] for column in ESTIMATE_COLUMNS},
        }
    )
