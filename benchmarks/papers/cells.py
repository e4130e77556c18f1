"""What the circuit experiments share: a racing load, measured cycles, and a way to run an estimator."""

import numpy as np

from benchmarks.accuracy import data_folder
from benchmarks.protocol import CELLS, Trial, read_cycle
from replay.evaluate.single_cell import single_cell_pack
from stream.blocks import Array, Estimates
from stream.config.cell import CellFile
from stream.estimators.registry import create_estimator
from stream.sampling.aligned import aligned_ticks

STEP_S = 0.1


def racing_lap(seconds: float, seed: int = 0) -> Array:
    """C-rates at 10 Hz: up to 12C on each straight, then braking at up to 3C, then a corner."""
    random = np.random.default_rng(seed)
    rates: list[float] = []
    while len(rates) < seconds / STEP_S:
        straight = np.linspace(0.4, 1.0, random.integers(8, 30)) * random.uniform(5, 12)
        rates += [*straight, *[-random.uniform(1, 3)] * random.integers(5, 15)]
        rates += [random.uniform(0.3, 1.5)] * random.integers(15, 40)
    return np.array(rates[: round(seconds / STEP_S)])


def estimate(
    name: str, cell: CellFile, current_a: Array, voltage_v: Array, **tuning: float | bool
) -> Estimates:
    """Run an estimator on one simulated cell at 25 °C."""
    estimator = create_estimator(single_cell_pack(cell, name, tuning={"cross_check": False, **tuning}), 1)
    return estimator.step(aligned_ticks(current_a, voltage_v, 25.0, STEP_S))


def mixed_cycle() -> Trial:
    """A measured cycle of the Samsung 30T at 25 °C, which no fit and no tuning saw."""
    return read_cycle(CELLS["samsung-30t"], data_folder() / "cells" / "samsung-30t" / "25C" / "Mixed1.mat")
