"""history.parquet and history.csv: the estimator's last figures, for each run and cell."""

import csv
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from itertools import count, repeat
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from replay.files import kinds
from replay.files.spreadsheet import as_text
from replay.history.folders import COLUMNS, PastRun
from replay.run.tables import nullable
from stream.blocks import Integers
from stream.plain import plain

_EPOCH = datetime.fromtimestamp(0, UTC)
_MILLISECOND = timedelta(milliseconds=1)


def write_tables(runs: Sequence[PastRun], parquet_path: Path, csv_path: Path) -> None:
    of_run = np.repeat(np.arange(len(runs)), [run.cell_count for run in runs])
    started_ms = [0 if run.began is None else (run.began - _EPOCH) // _MILLISECOND for run in runs]
    dated = np.array([run.began is not None for run in runs])
    cells = np.concatenate([np.arange(1, run.cell_count + 1, dtype=np.int32) for run in runs])
    columns = {
        "run": _texts([run.name for run in runs], of_run),
        "start_time": nullable(np.array(started_ms)[of_run], dated[of_run]).view(pa.timestamp("ms", "UTC")),
        "cell": nullable(cells),
        **{name: nullable(np.concatenate([run.cells[name] for run in runs])) for name in COLUMNS},
    }
    with kinds.arrow_file(parquet_path, "wb") as file:
        pq.write_table(pa.Table.from_arrays(list(columns.values()), names=list(columns)), file)
    # The byte-order mark makes spreadsheets read the runs' names as UTF-8.
    with csv_path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(columns)
        for run in runs:
            figures = [plain(run.cells[name]) for name in COLUMNS]
            writer.writerows(zip(repeat(as_text(run.name)), repeat(run.began), count(1), *figures))


def _texts(texts: Sequence[str], indices: Integers) -> pa.Array:
    """These of the texts. `pa.array` would import pandas to do the same."""
    encoded = [text.encode() for text in texts]
    chosen = [encoded[index] for index in indices.tolist()]
    offsets = np.cumsum([0, *map(len, chosen)], dtype=np.int32)
    return pa.StringArray.from_buffers(len(chosen), pa.py_buffer(offsets), pa.py_buffer(b"".join(chosen)))
