"""The kinds of file that packlens writes, and how to recognise each by its content.

Content travels with a file that is moved or copied, and needs no list of what was written.
Every pattern here must go on matching what earlier releases wrote.
"""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stream.columns import ESTIMATE_COLUMNS

HEAD_BYTES = 2**20  # how much of a text file is looked at


@dataclass(frozen=True)
class FileKind:
    description: str  # completes "it is not ..."
    matches: Callable[[Path], bool]
    editable: bool = False  # users edit such files, so an earlier one is kept as a backup


def arrow_file(path: Path, mode: str) -> Any:
    """Open a file for Arrow, which by itself refuses a path that is not UTF-8."""
    import pyarrow as pa

    return pa.OSFile(os.fsencode(path), mode)


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(HEAD_BYTES)


def _begins(pattern: str) -> Callable[[Path], bool]:
    """Match the start of a text file. An editor may have added a byte-order mark."""
    return lambda path: bool(re.match(pattern, _head(path).decode("utf-8-sig", "replace")))


def _parquet(has_our_schema: Callable[[list[str], dict[bytes, bytes]], bool]) -> Callable[[Path], bool]:
    """Match a Parquet file by its column names and its metadata."""

    def matches(path: Path) -> bool:
        import pyarrow as pa
        import pyarrow.parquet as pq

        try:
            with arrow_file(path, "rb") as file:
                schema = pq.read_schema(file)
        except (pa.ArrowException, ValueError):
            return False
        return has_our_schema(schema.names, schema.metadata or {})

    return matches


def _is_history_header(names: list[str]) -> bool:
    """A column that the user has added makes the table theirs."""
    return names[:4] == ["run", "start_time", "cell", "capacity_ah"] and set(names[3:]) <= {*ESTIMATE_COLUMNS}


def _is_history_csv(path: Path) -> bool:
    header = _head(path).decode("utf-8-sig", "replace").partition("\n")[0]
    return _is_history_header(header.rstrip("\r").split(","))


def _is_cell_file(path: Path) -> bool:
    return b"[ocv]" in _head(path).replace(b"\0", b"")  # without its zeros, UTF-16 matches too


def _is_pack_file(path: Path) -> bool:
    return path.suffix.casefold() == ".toml" or _begins("# Proposed by `packlens init`")(path)


PAGE = FileKind(
    "a page that packlens wrote", _begins(r"<!doctype html>\s+(<[^>]*>\s+)*<title>[^<]* · packlens</title>")
)

# `replay`
RUN_TABLE = FileKind(
    "a table that a replay wrote", _parquet(lambda _, metadata: b"packlens.format" in metadata)
)
CELLS_CSV = FileKind(
    "a table that a replay wrote", _begins('"time_s","cell","voltage_v",.*"soh_resistance",.*"flags"')
)
PACK_CSV = FileKind(
    "a table that a replay wrote", _begins('"time_s",(?=.*"weakest_cell")(?=.*"energy_left_std_kwh")')
)
LAPS_CSV = FileKind("a replay's laps", _begins(r"lap,start_s,duration_s,distance_km,.*,budget_kwh\r?\n"))
EVENTS = FileKind(
    "a replay's events",
    _begins(r'\Z|\{"time_s": [^,]+, "kind": "\w+", "severity": "\w+", "cell": \w+, "message": '),
)
SUMMARY = FileKind("a replay's summary", _begins(r'\{\s*"format": \d+,\s*"run": ".*",\s*"pack": "'))
EVIDENCE = FileKind("a replay's evidence", _begins(r'\{\s*"format": ?\d+,\s*"evidence": ?\{'))

RUNS_CSV = FileKind(
    "a table of runs that packlens wrote", _begins(r"run,start_time,duration_s,kind,.*,report,log,note\r?\n")
)

# `export`
MAT_EXPORT_TITLE = "MATLAB 5.0 MAT-file, written by packlens export"
MCAP_EXPORT_LIBRARY = "packlens export"
CSV_EXPORT = FileKind("a table that `export` wrote", _begins(r"time_s,(?=.*,charge_ah,).*,cell_0+1_\w+"))
MAT_EXPORT = FileKind("a MAT file that `export` wrote", _begins(MAT_EXPORT_TITLE))
MCAP_EXPORT = FileKind("an MCAP file that `export` wrote", _begins(f"(?s).MCAP.{{,40}}{MCAP_EXPORT_LIBRARY}"))

# `demo`
DEMO_LOG = FileKind(
    "the demo's log",
    _begins(
        r"\(0{10}\.000000\) can0 100#\w+\n"
        r"\(0{10}\.010000\) can0 200#\w+\n"
        r"\(0{10}\.020000\) can0 120#"
    ),
)
DEMO_TRUTH = FileKind(
    "the demo's truth",
    _parquet(lambda _, metadata: metadata.get(b"source") == b"simulated" and b"format" in metadata),
)
DEMO_PACK_FILE = FileKind(
    "the demo's pack file", _begins("# The simulated car of `packlens demo`"), editable=True
)
DEMO_DBC = FileKind("the demo's DBC", _begins('VERSION "packlens reference BMS'), editable=True)

# `history`
HEALTH = FileKind("a pack's health", _begins(r'\{\s*"format": \d+,\s*"pack": ".*",\s*"runs": \d+,'))
HISTORY_TABLE = FileKind("a table that `history` wrote", _parquet(lambda names, _: _is_history_header(names)))
HISTORY_CSV = FileKind("a table that `history` wrote", _is_history_csv)

# `plan`
PLAN = FileKind("a race plan", _begins(r'\{\s*"format": \d+,\s*"pack": ".*",\s*"recommended_cap_kw": '))

# `compare`
COMPARISON = FileKind(
    "a comparison that packlens wrote",
    _begins(r'\{\s*"format": \d+,\s*"duration_s": [^,]+,\s*"cells": \d+,\s*"estimators": '),
)

# `fit` and `init`. These also match files written by hand, which are kept as backups like any other.
CELL_FILE = FileKind("a cell file", _is_cell_file, editable=True)
PACK_FILE = FileKind("a pack file", _is_pack_file, editable=True)
