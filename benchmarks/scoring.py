"""Run a trial through the whole pipeline, and score what it publishes."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from benchmarks.protocol import Trial
from replay.evaluate.compare import CONVERGING_S
from replay.evaluate.single_cell import SIGNALS
from stream.blocks import Array, Rows
from stream.bus.table import TableDecoder
from stream.config.pack import Pack
from stream.pipeline import Pipeline

KEPT = (
    "soc", "soc_std", "capacity_ah", "capacity_std_ah", "resistance_ohm", "resistance_10s_ohm",
    "soh_resistance",
)  # fmt: skip


@dataclass(frozen=True)
class Score:
    """One trial's result. SOC figures are in points, and NaN means that the estimator gives none."""

    cell: str
    cycle: str
    ambient_c: int
    condition: str
    mean_error: float
    largest_error: float
    covered: float  # the share of samples within two stated standard deviations
    mean_std: float
    capacity_error: float  # at the end, as a fraction
    capacity_std: float  # likewise
    resistance_ohm: float  # the median over the run


def single_cell_pipeline(pack: Pack) -> Pipeline:
    return Pipeline(pack, TableDecoder(pack, list(SIGNALS.values()), {}))


def published(pipeline: Pipeline, time_s: Array, columns: Mapping[str, Array]) -> dict[str, Array]:
    """Replay one cell's table. Returns the cell's columns at the tick of each row."""
    parts: dict[str, list[Array]] = {name: [] for name in (*KEPT, "time_s", "gap_s")}
    for feed in (pipeline.feed(Rows(time_s, columns)), pipeline.finish()):
        for results in feed:
            parts["time_s"].append(results.time_s)
            parts["gap_s"].append(results.ticks.gap_s)
            for name in KEPT:
                parts[name].append(results.cells[name][:, 0].copy())
    whole = {name: np.concatenate(values) for name, values in parts.items()}
    # A long pause in the recording takes one tick, so put its length back.
    skipped_s = np.cumsum(np.nan_to_num(whole["gap_s"], posinf=0.0))
    tick_s = time_s[0] + whole["time_s"] - whole["time_s"][0] + skipped_s
    tick = np.minimum(np.searchsorted(tick_s, time_s - 1e-6), len(tick_s) - 1)
    return {name: whole[name][tick] for name in KEPT}


def run_trial(trial: Trial, pack: Pack) -> dict[str, Array]:
    """Replay a trial from no stored state."""
    columns = {name: getattr(trial, name) for name in SIGNALS.values()}
    return published(single_cell_pipeline(pack), trial.time_s, columns)


def score(trial: Trial, columns: Mapping[str, Array]) -> Score:
    scored = trial.time_s >= CONVERGING_S
    error = 100.0 * np.abs(columns["soc"] - trial.soc)[scored]
    std = 100.0 * columns["soc_std"][scored]
    return Score(
        trial.cell,
        trial.cycle,
        trial.ambient_c,
        trial.condition,
        mean_error=float(error.mean()),
        largest_error=float(error.max()),
        covered=float(np.mean(error <= 2.0 * std)) if np.isfinite(std).any() else np.nan,
        mean_std=float(std.mean()),
        capacity_error=float(columns["capacity_ah"][-1] / trial.capacity_ah - 1.0),
        capacity_std=float(columns["capacity_std_ah"][-1] / trial.capacity_ah),
        resistance_ohm=float(np.median(columns["resistance_ohm"][scored])),
    )


def average(scores: Iterable[Score], figure: str) -> float:
    """The mean of a figure, in which each condition counts alike however many trials it has."""
    by_condition: dict[str, list[float]] = {}
    for each in scores:
        by_condition.setdefault(each.condition, []).append(getattr(each, figure))
    return float(np.mean([np.mean(values) for values in by_condition.values()]))


def worst_capacity_error(scores: Sequence[Score]) -> float:
    """The largest final error at 10 °C and above, over the full cycles with a sound current sensor."""
    errors = [
        s.capacity_error for s in scores if s.ambient_c >= 10 and s.condition in ("key-on", "aged", "joint")
    ]
    return max(errors, key=abs, default=np.nan)
