"""From output folders to the season's page, its tables and health.json."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from replay.files import kinds
from replay.files.draft import Draft
from replay.history.folders import PastRun, read_runs
from replay.history.gathering import gather
from replay.history.tables import write_tables
from replay.report.history import run_rows, write_season_page
from stream.config.pack import Pack
from stream.learning.declaring import Statements, resolve
from stream.learning.health import describe_health
from stream.learning.naming import counted
from stream.learning.profile import solve

HEALTH_NAME = "health.json"


@dataclass(frozen=True)
class Written:
    page: Path
    runs: Sequence[PastRun]
    health: dict[str, Any]
    table: Sequence[Sequence[str]]  # the runs, under a header


def history_draft(out: Path, inputs: Sequence[Path]) -> tuple[Draft, Path]:
    """The draft of the files, and the page among them. `out` is the page or its folder."""
    page = out if out.suffix.lower() == ".html" and not out.is_dir() else out / "history.html"
    files = {
        page.name: kinds.PAGE,
        page.with_suffix(".parquet").name: kinds.HISTORY_TABLE,
        page.with_suffix(".csv").name: kinds.HISTORY_CSV,
        HEALTH_NAME: kinds.HEALTH,
    }
    return Draft(page.parent, files, inputs), page


def write_history(
    folders: Sequence[Path],
    out: Path,
    pack: Pack | None = None,
    statements: Statements | None = None,
    script: str | None = None,
) -> Written:
    """`script` is as for `render`."""
    runs = read_runs(folders)
    ledger, pack = gather(runs, pack)
    profile = solve(ledger.declaring(*resolve(statements or Statements(), ledger)), pack)
    health = describe_health(profile)
    health["notes"] += _remarks(runs)
    table = run_rows(profile)
    draft, page = history_draft(out, [run.folder / "summary.json" for run in runs])
    with draft, draft.writing():
        drafted = draft.path / page.name
        write_tables(runs, drafted.with_suffix(".parquet"), drafted.with_suffix(".csv"))
        (draft.path / HEALTH_NAME).write_text(json.dumps(health, indent=1) + "\n", encoding="utf-8")
        write_season_page(drafted, profile, health, table, any(run.simulated for run in runs), script)
    return Written(page, runs, health, table)


def _remarks(runs: Sequence[PastRun]) -> list[str]:
    remarks = []
    if simulated := sum(run.simulated for run in runs):
        remarks.append(
            f"{counted(simulated, 'run')} of {len(runs)} {'is' if simulated == 1 else 'are'} simulated."
        )
    if faulty := sum(run.sensor_faults for run in runs):
        remarks.append(f"{counted(faulty, 'run')} had sensor faults: see the reports.")
    if representative := runs[-1].representative:
        remarks.append(f"One representative cell stands for the pack, from its {representative}.")
    return remarks
