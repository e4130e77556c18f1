"""The energy left, scored as a distribution on single cells that were run to cut-off."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.answers.measured import rows_of
from benchmarks.answers.mixed_cycles import POWER_SHARES, mixed_cycle, power_profiles_w
from benchmarks.answers.simulated import JOULES_PER_KWH, collect
from benchmarks.protocol import CELLS, Trial, read_cycle
from benchmarks.scoring import single_cell_pipeline
from replay.evaluate.single_cell import single_cell_pack
from stream.blocks import Array

REACHED_V = 0.012  # a cycler that stops at cut-off may log its last sample this far above it
LOADED_A = 0.1  # the drive begins at the first sample above this; a cold test first soaks for hours
OUTSIDE = 0.0455  # the share of a normal distribution beyond two standard deviations
HEADINGS = ["Mean error", "RMS", "Largest", "Inside", "Half-width", "Interval score"]


def energy_errors(trial: Trial) -> tuple[Array, Array] | None:
    """The error and the standard deviation over the second half of the drive, as shares of the full energy.

    The run ends when the voltage first reaches cut-off. None if it never does.
    """
    rate_hz = min(round(1.0 / np.median(np.diff(trial.time_s))), 10)
    pack = single_cell_pack(trial.cell, rate_hz=rate_hz)
    reached = np.flatnonzero(trial.voltage_v <= pack.cell.voltage_min_v + REACHED_V)
    if not len(reached):
        return None
    trial = trial.cut(slice(reached[0] + 1))
    pipeline = single_cell_pipeline(pack)
    columns = collect(pipeline, pipeline.feed(rows_of(trial, slice(None)))).pack
    steps_j = (trial.voltage_v * trial.current_a)[:-1] * np.diff(trial.time_s)
    drawn_kwh = np.append(0.0, np.cumsum(steps_j)) / JOULES_PER_KWH
    full_kwh = drawn_kwh[-1]
    half = columns["time_s"] >= 0.5 * (trial.time_s[np.argmax(trial.current_a > LOADED_A)] + trial.time_s[-1])
    left_kwh = full_kwh - np.interp(columns["time_s"][half], trial.time_s, drawn_kwh)
    return (columns["energy_left_kwh"][half] - left_kwh) / full_kwh, columns["energy_left_std_kwh"][
        half
    ] / full_kwh


def interval_score(error: Array, std: Array) -> float:
    """The interval's width plus a penalty for each miss (Gneiting and Raftery 2007, equation 43).

    It is least for the true distribution, so neither a wide interval nor a narrow one can cheat it.
    """
    return float(np.mean(4 * std + 2 / OUTSIDE * np.maximum(np.abs(error) - 2 * std, 0.0)))


def _row(name: str, runs: Sequence[tuple[Array, Array]]) -> list[str]:
    """Each run weighs the same. The largest error is the median of the runs'."""

    def mean(values: Iterator[float]) -> float:
        return float(np.mean(list(values)))

    return [
        name,
        f"{mean(error.mean() for error, _ in runs):+.1%}",
        f"{mean(np.mean(error**2) for error, _ in runs) ** 0.5:.1%}",
        f"{np.median([np.abs(error).max() for error, _ in runs]):.1%}",
        f"{mean(np.mean(np.abs(error) <= 2 * std) for error, std in runs):.0%}",
        f"{mean(2 * std.mean() for _, std in runs):.1%}",
        f"{mean(interval_score(*run) for run in runs):.1%}",
    ]


def table(data: Path, scoring: bool, seeds: Sequence[int]) -> Iterator[list[str]]:
    yield ["Second half, to cut-off", *HEADINGS]
    profiles_w = power_profiles_w(data)
    for cell in POWER_SHARES:
        mixed = [energy_errors(mixed_cycle(cell, profiles_w, seed)) for seed in seeds]
        yield _row(f"{cell}, {len(seeds)} simulated mixed cycles", list(filter(None, mixed)))
    for cell in POWER_SHARES:
        runs = []
        for path in CELLS[cell].cycles(data, scoring):
            trial = read_cycle(CELLS[cell], path)
            if "aged" not in path.parent.name and (run := energy_errors(trial)):
                runs.append(run)
                yield _row(f"{cell} {trial.cycle} at {trial.ambient_c} °C", [run])
        if runs:
            yield _row(f"{cell}, all {len(runs)} measured cycles", runs)
