"""history.parquet and history.csv: the estimator's last figures, for each run and cell."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from replay.files import kinds
from replay.files.spreadsheet import as_text
from replay.history.folders import COLUMNS, PastRun


def write_tables(runs: Sequence[PastRun], parquet_path: Path, csv_path: Path) -> None:
    rows = [
        {"run": run.name, "start_time": run.began, "cell": index + 1}
        | {name: None if np.isnan(value := run.cells[name][index]) else float(value) for name in COLUMNS}
        for run in runs
        for index in range(run.cell_count)
    ]
    fields = [("run", pa.string()), ("start_time", pa.timestamp("ms", "UTC")), ("cell", pa.int32())]
    schema = pa.schema(fields + [(name, pa.float64()) for name in COLUMNS])
    with kinds.arrow_file(parquet_path, "wb") as file:
        pq.write_table(pa.Table.from_pylist(rows, schema), file)
    # The byte-order mark makes spreadsheets read the runs' names as UTF-8.
    with csv_path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.DictWriter(file, schema.names)
        writer.writeheader()
        writer.writerows(row | {"run": as_text(str(row["run"]))} for row in rows)
