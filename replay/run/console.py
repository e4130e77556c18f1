"""A replay as the terminal shows it: a progress bar or the live view, then a short summary."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import datetime
from pathlib import Path
from typing import Any

from replay.card.archives import is_archive
from replay.report import story
from replay.report.run import local_time
from replay.run.activity import PARKED
from replay.run.runner import DEFAULT_FOLDER, Options, replay
from stream.config.pack import Pack
from stream.errors import InputError, PacklensError
from stream.learning.declaring import Statements
from stream.names import printable
from stream.progress import progress_bar
from stream.run_time import format_run_time

LISTED_RUNS = 15  # more would scroll the verdict off the terminal
LISTED_FAILURES = 4


def replay_and_tell(logs: Sequence[Path], pack: Pack, out: Path | None, options: Options) -> None:
    """Replay one run, or a folder of runs. Raises once the files are written if a server missed anything."""
    folders = [log for log in logs if os.path.isdir(log) or is_archive(log)]  # noqa: PTH112 (Path raises for a long name)
    if folders and len(logs) > 1:
        raise InputError(
            f"{folders[0]}: a folder of runs is replayed alone. Name it, or name one run's logs."
        )
    if folders:
        _replay_folder(folders[0], pack, out or DEFAULT_FOLDER, options)
    else:
        summary = replay_with_progress(logs, pack, out, options)
        say(describe(summary, pack))
        raise_if_undelivered([summary])


def replay_with_progress(
    logs: Sequence[Path], pack: Pack, out: Path | None, options: Options
) -> dict[str, Any]:
    with _showing_progress(logs[0].name, pack, options) as shown:
        return replay(logs, pack, out, shown)


def raise_if_undelivered(summaries: Sequence[Mapping[str, Any]]) -> None:
    if undelivered := [line for summary in summaries for line in summary["undelivered"]]:
        listed = list(dict.fromkeys(undelivered))[:LISTED_FAILURES]
        raise PacklensError("\n".join([*listed, "The files are written. Mend that and replay again."]))


def tell_history(folders: Sequence[Path], out: Path, pack: Pack | None, statements: Statements) -> None:
    from replay.history.command import write_history
    from replay.report.console import aligned

    written = write_history(folders, out, pack, statements)
    header, *rows = written.table
    say([*describe_season(written.health), ""])
    say(aligned([header, *rows[-LISTED_RUNS:]]))
    if len(rows) > LISTED_RUNS:
        say([f"These are the last {LISTED_RUNS} of {len(rows)} runs. The page lists them all."])
    say(_history_files(written.page))


def describe_season(health: Mapping[str, Any]) -> Iterator[str]:
    findings = health["findings"]
    for finding in findings:
        yield finding["headline"]
        yield "  " + finding["message"].removeprefix(finding["headline"]).strip()
    yield from [*health["verdict"][len(findings) :], *health["changes"]]
    yield from (f"Note: {note}" for note in health["notes"])


def _history_files(page: Path) -> list[str]:
    tables = f"{page.with_suffix('.csv')} and {page.with_suffix('.parquet').name}"
    return [f"Page: {page}", f"Findings: {page.with_name('health.json')}", f"Every cell: {tables}"]


def parse_start(text: str | None) -> float | None:
    """Read --start: an ISO date and time, local unless it names an offset, or Unix seconds."""
    if text is None:
        return None
    try:
        # Eight digits are an ISO date without its hyphens.
        is_seconds = text.replace(".", "", 1).isdigit() and len(text) > len("20250101")
        start = datetime.fromtimestamp(float(text)) if is_seconds else datetime.fromisoformat(text.strip())
        return start.timestamp()
    except (ValueError, OverflowError, OSError) as error:
        raise InputError(
            f'--start: "{text}" is not a time. Write 2025-08-16T14:30, 2025-08-16T12:30Z or Unix seconds.'
        ) from error


def describe(summary: Mapping[str, Any], pack: Pack) -> Iterator[str]:
    if summary["implausible"]:
        yield f"WARNING: {summary['implausible']}"
    name = summary["run"] + (" (simulated)" if summary["simulated"] else "")
    skipped = f", {summary['skipped_lines']:,} lines skipped" if summary["skipped_lines"] else ""
    drawn = ""
    if summary["kind"] != PARKED and summary["charge_ah"] is not None and summary["energy_kwh"] is not None:
        drawn = f" Drew {summary['charge_ah']:.3f} Ah and {summary['energy_kwh']:.3f} kWh."
    yield from (f"Note: {note}" for note in summary["notes"])
    length = format_run_time(summary["duration_s"])
    yield f"{name}: {length} long, {summary['frames']:,} frames{skipped}.{drawn}"
    yield from (f"  {line}" for line in story.lines(summary))
    if counts := summary["event_counts"]:
        yield "  Events: " + ", ".join(f"{count} {kind}" for kind, count in counts.items()) + "."
    if pack.settings.influx.url and not summary["undelivered"]:
        yield _grafana_range(summary["start_time"], summary["end_time"])
    yield f"Report: {Path(summary['out']) / 'report.html'}"


def _grafana_range(start_s: float, end_s: float) -> str:
    span = f"from={int(start_s * 1000)}&to={int(end_s * 1000) + 1000}"
    return (
        f"In Grafana, set the time range to {_date_and_time(start_s)} to {_date_and_time(end_s)} "
        f"(in its address: {span})."
    )


def _date_and_time(unix_s: float) -> str:
    return local_time(unix_s).strftime("%Y-%m-%d %H:%M:%S %Z")


def say(lines: Iterable[str]) -> None:
    for line in lines:
        print(printable(line), flush=True)


def _replay_folder(folder: Path, pack: Pack, out: Path, options: Options) -> None:
    from replay.card.console import describe_folder
    from replay.card.folder import replay_folder

    if options.speed:
        done = replay_folder(folder, pack, out, options, lambda given: _showing_progress("", pack, given))
    else:
        with _showing_progress(folder.resolve().name, pack, options) as shown:
            done = replay_folder(folder, pack, out, shown)
    say(describe_folder(done))
    summaries = [row.summary for row in done.rows if row.folder]
    if pack.settings.influx.url and summaries and not done.undelivered:
        start_s = min(summary["start_time"] for summary in summaries)
        say([_grafana_range(start_s, max(summary["end_time"] for summary in summaries))])
    done.raise_if_failed()
    raise_if_undelivered(summaries)


def _warner() -> Callable[[str], None]:
    """Only the first warning is shown: a folder's runs would each repeat it. The notes have them all."""
    warned: list[str] = []

    def warn(sentence: str) -> None:
        if not warned:
            print(f"WARNING: {printable(sentence)}", file=sys.stderr, flush=True)
        warned[:] = [sentence]

    return warn


@contextmanager
def _showing_progress(name: str, pack: Pack, options: Options) -> Iterator[Options]:
    options = replace(options, on_warning=_warner())
    with ExitStack() as stack:
        if options.speed:
            from stream.sinks.terminal.view import TerminalView

            options = replace(options, on_tick=stack.enter_context(TerminalView(pack)).show)
        else:
            options = replace(options, on_progress=stack.enter_context(progress_bar(name)))
        yield options
