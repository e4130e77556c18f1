"""Replaying from Python."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

import pyarrow as pa
import pyarrow.parquet as pq

from packlens.commands.options import overrides
from replay.card.folder import replay_folder as replay_runs
from replay.history.command import HEALTH_NAME, write_history
from replay.run import runner
from stream.config.pack import Pack, load_pack
from stream.errors import InputError, PacklensError
from stream.learning.declaring import Statements

AnyPath: TypeAlias = str | PathLike[str]


@dataclass(frozen=True)
class Replay:
    """A replay's output folder. Its files are read when they are asked for."""

    folder: Path

    def summary(self) -> dict[str, Any]:
        return json.loads((Path(self.folder) / "summary.json").read_text(encoding="utf-8"))

    def cells(self, columns: Sequence[str] | None = None) -> pa.Table:
        """A row for each tick and cell. `.to_pandas()` makes it a data frame."""
        return pq.read_table(Path(self.folder) / "cells.parquet", columns=columns)

    def pack(self, columns: Sequence[str] | None = None) -> pa.Table:
        """A row for each tick."""
        return pq.read_table(Path(self.folder) / "pack.parquet", columns=columns)

    def events(self) -> list[dict[str, Any]]:
        with (Path(self.folder) / "events.jsonl").open(encoding="utf-8") as lines:
            return [json.loads(line) for line in lines]


@dataclass(frozen=True)
class History:
    """Several runs of one pack, solved together. Its files are read when they are asked for."""

    page: Path
    runs: tuple[Replay, ...] = ()  # earliest first
    passed_over: tuple[str, ...] = ()  # why each other file of a replayed folder is no run
    index: Path | None = None  # of a replayed folder: its index.html, with runs.csv beside it

    def health(self) -> dict[str, Any]:
        """The content of health.json: the verdict, the findings and every cell."""
        return json.loads(Path(self.page).with_name(HEALTH_NAME).read_text(encoding="utf-8"))

    def table(self) -> pa.Table:
        """The estimator's last figures, in a row for each run and cell."""
        return pq.read_table(Path(self.page).with_suffix(".parquet"))


def replay(
    logs: AnyPath | Sequence[AnyPath],
    pack: AnyPath,
    out: AnyPath | None = None,
    *,
    estimator: str | None = None,
    dbc: AnyPath | Sequence[AnyPath] | None = None,
    state_dir: AnyPath | None = None,
    run: str | None = None,
) -> Replay:
    """Replay one run, as `packlens replay` does, and print nothing.

    Raises InputError for bad input. Raises PacklensError, with the files written, if the pack file names
    a server that did not receive everything.
    """
    paths = _paths(logs)
    if folders := [path for path in paths if os.path.isdir(path)]:  # noqa: PTH112 (Path raises for a long name)
        raise InputError(f"{folders[0]}: this is a folder. Replay its runs with packlens.replay_folder.")
    loaded = _load(pack, estimator, dbc, state_dir, run)
    summary = runner.replay(paths, loaded, Path(out) if out else None)
    _check_delivered([summary], summary["out"])
    return Replay(Path(summary["out"]))


def replay_folder(
    folder: AnyPath,
    pack: AnyPath,
    out: AnyPath | None = None,
    *,
    estimator: str | None = None,
    dbc: AnyPath | Sequence[AnyPath] | None = None,
    state_dir: AnyPath | None = None,
) -> History:
    """Replay a folder of runs, as `packlens replay` does, and print nothing.

    It raises as `replay` does, once every other run is written.
    """
    target = Path(out) if out else runner.DEFAULT_FOLDER
    loaded = _load(pack, estimator, dbc, state_dir, None)
    done = replay_runs(Path(folder), loaded, target, runner.Options())
    done.raise_if_failed()
    _check_delivered([row.summary for row in done.rows if row.folder], target)
    runs = tuple(Replay(row.folder) for row in done.rows if row.folder)
    others = [*done.passed_over, *((row.logs[0], row.note) for row in done.rows if not row.folder)]
    passed_over = tuple(f"{Path(folder, shown)}: {reason}" for shown, reason in others)
    return History(target / "history.html", runs, passed_over, done.index)


def history(
    folders: AnyPath | Replay | Sequence[AnyPath | Replay],
    out: AnyPath | None = None,
    *,
    pack: AnyPath | None = None,
    leave_out: str | Sequence[str] = (),
    replaced_cells: Mapping[int, str] | None = None,
    swapped_pack: str | None = None,
    baseline: str | None = None,
) -> History:
    """Solve replays' output folders together, as `packlens history` does, and print nothing.

    Runs are given by name. `replaced_cells` and `swapped_pack` name the first run after the change.
    """
    given = [folders] if isinstance(folders, str | PathLike | Replay) else folders
    statements = Statements(
        [leave_out] if isinstance(leave_out, str) else leave_out,
        [f"{cell}@{run}" for cell, run in (replaced_cells or {}).items()],
        [] if swapped_pack is None else [swapped_pack],
        baseline,
    )
    written = write_history(
        [Path(folder.folder if isinstance(folder, Replay) else folder) for folder in given],
        Path(out) if out else runner.DEFAULT_FOLDER,
        load_pack(Path(pack)) if pack else None,
        statements,
    )
    return History(written.page, tuple(Replay(run.folder) for run in written.runs))


def _load(
    pack: AnyPath,
    estimator: str | None,
    dbc: AnyPath | Sequence[AnyPath] | None,
    state_dir: AnyPath | None,
    run: str | None,
) -> Pack:
    given = overrides(
        estimator=estimator,
        dbc=_paths(dbc) if dbc else None,
        state_dir=Path(state_dir) if state_dir else None,
        run=run,
    )
    return load_pack(Path(pack), given)


def _check_delivered(summaries: Sequence[Mapping[str, Any]], out: AnyPath) -> None:
    if undelivered := [line for summary in summaries for line in summary["undelivered"]]:
        raise PacklensError("\n".join([*undelivered, f"The files are in {out}."]))


def _paths(given: AnyPath | Sequence[AnyPath]) -> list[Path]:
    return [Path(given)] if isinstance(given, str | PathLike) else [Path(path) for path in given]
