"""An estimator given only a noisy table of a simulated cell, and a wrong start."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from benchmarks.scoring import single_cell_pipeline
from replay.evaluate.single_cell import single_cell_pack
from stream.blocks import Array, Rows
from stream.config.cell import load_cell

WRONG_BY = 0.45
ERROR_AGAINST_DFN_V = 0.0054  # at 1C. The simulated cell has the cell file's parameters, unlike any real one.


class Sensors(NamedTuple):
    noise_v: float = 0.002
    noise_a: float = 0.05
    noise_k: float = 0.2
    bias_v: float = 0.0
    bias_a: float = 0.0
    bias_k: float = 0.0


def table(cell: Mapping[str, Array], sensors: Sensors) -> dict[str, Array]:
    """What a BMS would log, to a millivolt and ten milliamps."""
    random = np.random.default_rng(0)
    rows = len(cell["time_s"])
    return {
        "current_a": (cell["current_a"] + random.normal(sensors.bias_a, sensors.noise_a, rows)).round(2),
        "voltage_v": (cell["voltage_v"] + random.normal(sensors.bias_v, sensors.noise_v, rows)).round(3),
        "temperature_c": cell["temperature_c"] + random.normal(sensors.bias_k, sensors.noise_k, rows),
    }


def wrong_start(cell: Mapping[str, Array]) -> float:
    soc = float(cell["soc"][0])
    return soc - WRONG_BY if soc > 0.5 else soc + WRONG_BY


def estimate_blind(
    cell: Mapping[str, Array], estimator: str, sensors: Sensors | None = None, **tuning: float | bool
) -> dict[str, Array]:
    """Run the whole pipeline on a cell read at 10 Hz. Returns each of its columns, a value for each row."""
    own = load_cell("lg-m50")
    assert own.electrochemistry
    chemistry = own.electrochemistry.model_copy(update={"error_v": ERROR_AGAINST_DFN_V})
    own = own.model_copy(update={"electrochemistry": chemistry})
    pack = single_cell_pack(
        own, estimator, tuning={"start_soc": wrong_start(cell), "cross_check": False, **tuning}
    )
    pipeline = single_cell_pipeline(pack)
    blocks = [*pipeline.feed(Rows(cell["time_s"], table(cell, sensors or Sensors()))), *pipeline.finish()]
    rows = len(cell["time_s"])
    return {name: np.concatenate([b.cells[name][:, 0] for b in blocks])[:rows] for name in blocks[0].cells}
