"""A MATLAB file of level 5, which Octave and SciPy read too."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import savemat

from replay.export.wide import WideRun
from replay.files.kinds import MAT_EXPORT_TITLE
from stream.errors import InputError
from stream.names import valid_utf8

MOST_VALUES = 2**31 // 8  # MATLAB reads no larger variable from this format
TITLE_BYTES = 116  # the free text at the start of the file


def write_mat(run: WideRun, path: Path) -> None:
    """A column vector for each pack column, and a matrix of ticks by cells or sensors for each of theirs."""
    if run.ticks * max(run.cells, len(run.sensor_names)) >= MOST_VALUES:
        raise InputError(
            f"{run.folder}: this run is too long for a MAT file, whose variables hold 2 GB. "
            "Export it as CSV, or read cells.parquet with MATLAB's parquetread."
        )
    with path.open("wb") as file:
        for variables in _variables(run):  # a few at a time, which bounds the memory in use
            savemat(file, variables, do_compression=True, oned_as="column")
        file.seek(0)
        file.write(MAT_EXPORT_TITLE.encode().ljust(TITLE_BYTES))


def _variables(run: WideRun) -> Iterator[dict[str, Any]]:
    stretches = list(run.stretches(()))
    yield {name: np.concatenate([each.pack[name] for each in stretches]) for name in stretches[0].pack}
    if run.sensor_names:
        yield {
            "sensor_temperature_c": np.concatenate([each.sensors_c for each in stretches]),
            "sensor_names": _texts(run.sensor_names),
        }
    del stretches
    for name in run.columns:
        yield {
            f"cell_{name}": np.concatenate([each.cells[name] for each in run.stretches([name])], dtype=float)
        }
    events = run.events()
    numbers = {key: np.array([event[key] for event in events], dtype=float) for key in ("time_s", "cell")}
    texts = {key: _texts([event[key] for event in events]) for key in ("kind", "severity", "message")}
    yield {
        "events": numbers | texts,
        "run_name": valid_utf8(run.summary["run"]),
        "start_time": run.summary["start_time"] if run.summary["dated"] else np.nan,
    }


def _texts(texts: list[str]) -> Any:
    """As a cell array."""
    return np.array([valid_utf8(text) for text in texts], dtype=object)
