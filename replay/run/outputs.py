"""The names of a replay's output files, and their draft."""

from collections.abc import Sequence
from pathlib import Path

from replay.files import kinds
from replay.files.draft import Draft, same_file
from replay.report import laps_csv
from replay.run import evidence_file
from stream.config.pack import Pack
from stream.config.schema import locate

FORMAT = 1
DEMO_LOG_NAME = "endurance.log"
TRUTH_NAME = "truth.parquet"

SENSORS_NAME = "sensors.parquet"

ALWAYS_WRITTEN = {
    "cells.parquet": kinds.RUN_TABLE,
    "pack.parquet": kinds.RUN_TABLE,
    "events.jsonl": kinds.EVENTS,
    "summary.json": kinds.SUMMARY,
    "report.html": kinds.PAGE,
    evidence_file.NAME: kinds.EVIDENCE,
}
RUN_FILES = ALWAYS_WRITTEN | {SENSORS_NAME: kinds.RUN_TABLE, laps_csv.NAME: kinds.LAPS_CSV}
CSV_FILES = {"cells.csv": kinds.CELLS_CSV, "pack.csv": kinds.PACK_CSV}
EXPORT_FILES = {
    "export.csv": kinds.CSV_EXPORT,
    "export-motec.csv": kinds.CSV_EXPORT,
    "export.mat": kinds.MAT_EXPORT,
    "export.mcap": kinds.MCAP_EXPORT,
}


def input_paths(logs: Sequence[Path], pack: Pack) -> list[Path]:
    """The files that a replay reads."""
    cell_path = locate(pack.settings.cell, "cells", pack.path.parent)
    return [*logs, pack.path, *pack.dbc_paths, *pack.code_paths, *filter(None, [cell_path])]


def replay_draft(folder: Path, csv: bool, inputs: Sequence[Path]) -> Draft:
    """The draft of one run's files."""
    return Draft(folder, RUN_FILES | (CSV_FILES if csv else {}), inputs, earlier_run_files(folder, inputs))


def earlier_run_files(folder: Path, inputs: Sequence[Path]) -> dict[str, kinds.FileKind]:
    """What an earlier run may have left in `folder`. The demo's truth counts unless its log is replayed."""
    demo_logs = (folder / DEMO_LOG_NAME, folder / f"{DEMO_LOG_NAME}.gz")
    is_another_log = inputs and not any(same_file(log, given) for log in demo_logs for given in inputs)
    return RUN_FILES | CSV_FILES | EXPORT_FILES | ({TRUTH_NAME: kinds.DEMO_TRUTH} if is_another_log else {})
