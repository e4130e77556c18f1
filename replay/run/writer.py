"""Writing one run's files into its draft: tables, events, summary, evidence and report."""

import json
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol, Self

from replay.files.draft import Draft, writing_to
from replay.report import laps_csv
from replay.report.run import RunReport
from replay.run import evidence_file
from replay.run.outputs import SENSORS_NAME
from replay.run.tables import SENSOR_NAMES_KEY, SensorChanges, TableWriter, cell_rows, pack_rows
from replay.run.threads import BackgroundJobs
from stream.blocks import Layout, Results
from stream.config.pack import Pack
from stream.events import Event
from stream.learning.ledger import Ledger
from stream.plain import plain


@dataclass(frozen=True)
class Setup:
    """What is known of a run's files before its first tick."""

    pack: Pack
    layout: Layout
    metadata: Mapping[str, str]  # of its tables
    csv: bool
    script: str | None  # as for `render`


class Writer(Protocol):
    """No call returns anything, so that a folder can have them made later, in another process."""

    def add(self, results: Results) -> None: ...

    def add_events(self, events: Sequence[Event]) -> None:
        """Take events that came with no block."""

    def end_tables(self) -> None:
        """Write the tables' last rows in the background, while the summary and the report are made."""

    def finish(self, summary: Mapping[str, Any], events: Sequence[Event], ledger: Ledger) -> None:
        """`events` are those that the summary rests on. The run's own record is the ledger's last."""


class RunWriter:
    """The `Writer` that writes. Its files are complete once the `with` block has ended without an error."""

    def __init__(self, folder: Path, setup: Setup) -> None:
        self._folder = folder
        self._setup = setup
        self._report = RunReport(setup.layout.cells)
        self._sensor_changes = SensorChanges()
        self._added: Future[None] | None = None

    def __enter__(self) -> Self:
        folder = self._folder
        setup = self._setup
        names = {SENSOR_NAMES_KEY: json.dumps(setup.layout.sensor_names)}
        self._cells = TableWriter(folder / "cells.parquet", setup.metadata, setup.csv)
        self._pack = TableWriter(folder / "pack.parquet", setup.metadata, setup.csv)
        self._sensors = TableWriter(folder / SENSORS_NAME, {**setup.metadata, **names}, csv=False)
        self._jobs = BackgroundJobs()
        self._opened = ExitStack()
        with writing_to(folder):
            self._event_file = self._opened.enter_context(
                (folder / "events.jsonl").open("w", encoding="utf-8")
            )
        for close in (self._cells.close, self._pack.close, self._sensors.close, self._jobs.close):
            self._opened.callback(close)
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """Closing writes the last bytes and can fail too. That must not hide an earlier error."""
        with suppress(OSError) if failure else writing_to(self._folder):
            self._opened.close()

    def add(self, results: Results) -> None:
        with writing_to(self._folder):
            self._added = self._jobs.submit(self._add, results)
        self._write_events(results.events)

    def add_events(self, events: Sequence[Event]) -> None:
        self._write_events(events)
        if events:
            self._wait_for_blocks()
            self._report.add_events(events)

    def end_tables(self) -> None:
        with writing_to(self._folder):
            self._jobs.submit(self._flush)

    def finish(self, summary: Mapping[str, Any], events: Sequence[Event], ledger: Ledger) -> None:
        folder = self._folder
        self._wait_for_blocks()
        self._report.write(folder / "report.html", summary, events, self._setup.script)
        with writing_to(folder):
            evidence_file.write_evidence(folder / evidence_file.NAME, ledger, self._setup.pack)
            (folder / "summary.json").write_text(json.dumps(summary, indent=1) + "\n", encoding="utf-8")
            laps_csv.write_laps(folder, summary)
            self._jobs.submit(self._flush)
            self._jobs.wait()

    def _write_events(self, events: Sequence[Event]) -> None:
        with writing_to(self._folder):
            self._event_file.writelines(json.dumps(plain(vars(event))) + "\n" for event in events)

    def _wait_for_blocks(self) -> None:
        """Until the report has them all."""
        if self._added is not None:
            with writing_to(self._folder):
                self._jobs.wait(self._added)

    def _add(self, results: Results) -> None:
        self._report.add(results)
        self._cells.add(cell_rows(results))
        self._pack.add(pack_rows(results))
        temperature_c = results.ticks.sensor_temperature_c
        if self._setup.layout.sensor_names and temperature_c is not None:
            self._sensors.add(self._sensor_changes.rows(results.time_s, temperature_c))

    def _flush(self) -> None:
        for table in (self._cells, self._pack, self._sensors):
            table.flush()


@contextmanager
def writing_now(draft: Draft, setup: Setup) -> Iterator[Writer]:
    """The files are in place once the block has ended without an error."""
    with draft, RunWriter(draft.path, setup) as writer:
        yield writer
