"""A replay's output files: its tables, events and summary, and the folder that takes its report."""

import json
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from types import TracebackType
from typing import Any, Self

from replay.files import kinds
from replay.files.draft import Draft, same_file
from replay.report import laps_csv
from replay.run import evidence_file
from replay.run.tables import SENSOR_NAMES_KEY, SensorChanges, TableWriter, cell_rows, pack_rows
from replay.run.threads import BackgroundJobs
from stream.blocks import Results
from stream.config.pack import Pack
from stream.config.schema import locate
from stream.events import Event
from stream.learning.ledger import Ledger
from stream.plain import plain

FORMAT = 1
KEPT_EVENTS = 2000  # in memory, of each kind, so that a flood of one hides no other; the file has them all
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


class Outputs:
    """The files are in `folder` once the `with` block has ended without an error. Until then, in `draft`.

    `inputs` are the paths that the command reads. None of them is ever replaced or removed.
    """

    def __init__(
        self,
        folder: Path,
        metadata: Mapping[str, str],
        csv: bool,
        inputs: Iterable[Path] = (),
        sensor_names: Sequence[str] = (),
    ) -> None:
        self.folder = folder
        self.events: list[Event] = []
        self.event_counts: Counter[str] = Counter()  # of the conditions that began, by kind
        self._seen: Counter[str] = Counter()
        self._metadata = metadata
        self._csv = csv
        self._sensor_names = sensor_names
        self._sensor_changes = SensorChanges()
        self._files = replay_draft(folder, csv, list(inputs))

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self.draft = stack.enter_context(self._files).path
            self._writers = ExitStack()
            stack.push(self._close_writers)
            with self._files.writing():
                events_path = self.draft / "events.jsonl"
                self._event_file = self._writers.enter_context(events_path.open("w", encoding="utf-8"))
            self._cells = TableWriter(self.draft / "cells.parquet", self._metadata, self._csv)
            self._pack = TableWriter(self.draft / "pack.parquet", self._metadata, self._csv)
            names = {SENSOR_NAMES_KEY: json.dumps(self._sensor_names)}
            self._sensors = TableWriter(self.draft / SENSORS_NAME, {**self._metadata, **names}, csv=False)
            self._jobs = BackgroundJobs()
            for close in (self._cells.close, self._pack.close, self._sensors.close, self._jobs.close):
                self._writers.callback(close)
            self._stack = stack.pop_all()
        return self

    def __exit__(
        self, failure: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        self._stack.__exit__(failure, error, trace)

    def add(self, results: Results) -> None:
        with self._files.writing():
            self._jobs.submit(self._write, results)
        self.add_events(results.events)

    def add_events(self, events: Iterable[Event]) -> None:
        with self._files.writing():
            for event in events:
                self._event_file.write(json.dumps(plain(vars(event))) + "\n")
                if event.severity != "cleared":
                    self.event_counts[event.kind] += 1
                self._seen[event.kind] += 1
                if self._seen[event.kind] <= KEPT_EVENTS:
                    self.events.append(event)

    def end_tables(self) -> None:
        """Write the tables' last rows in the background, while the summary and the report are made."""
        with self._files.writing():
            self._jobs.submit(self._flush)

    def add_evidence(self, ledger: Ledger, pack: Pack) -> None:
        with self._files.writing():
            evidence_file.write_evidence(self.draft / evidence_file.NAME, ledger, pack)

    def finish(self, summary: Mapping[str, Any]) -> None:
        with self._files.writing():
            (self.draft / "summary.json").write_text(json.dumps(summary, indent=1) + "\n", encoding="utf-8")
            laps_csv.write_laps(self.draft, summary)
            self._jobs.submit(self._flush)
            self._jobs.wait()

    def _write(self, results: Results) -> None:
        self._cells.add(cell_rows(results))
        self._pack.add(pack_rows(results))
        if self._sensor_names and (temperature_c := results.ticks.sensor_temperature_c) is not None:
            self._sensors.add(self._sensor_changes.rows(results.time_s, temperature_c))

    def _flush(self) -> None:
        for table in (self._cells, self._pack, self._sensors):
            table.flush()

    def _close_writers(self, failure: type[BaseException] | None, *_: object) -> None:
        """Closing writes the last bytes and can fail too. That must not hide an earlier error."""
        with suppress(OSError) if failure else self._files.writing():
            self._writers.close()
