"""The energy left, scored as a distribution on single cells.

Most measured tests end at a fixed charge, whether or not the voltage has reached cut-off. Those that reach it
are the unlucky ones, so a right forecast is too high on them. Every test is therefore scored, as censored
data: the truth and the forecast are both clipped at the energy that the test could have drawn.
"""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.stats import norm

from benchmarks.answers.measured import rows_of
from benchmarks.answers.mixed_cycles import POWER_SHARES, SIMULATED_CELLS, mixed_cycle, power_profiles_w
from benchmarks.answers.simulated import JOULES_PER_KWH, collect
from benchmarks.protocol import CELLS, Trial, read_cycle
from benchmarks.scoring import single_cell_pipeline
from replay.evaluate.single_cell import single_cell_pack
from stream.blocks import Array

CUT_OFFS_V = (2.5, 2.8)  # the cells' own, and a careful team's, which more of the tests reach
REACHED_V = 0.012  # a cycler that stops at cut-off may log its last sample this far above it
LOADED_A = 0.1  # the drive begins at the first sample above this; a cold test first soaks for hours
OUTSIDE = 0.0455  # the share of a normal distribution beyond two standard deviations
NO_LIMIT = 1e3  # times the run's energy, for a test that goes on until cut-off
HEADINGS = ["Mean error", "RMS", "Largest", "Inside", "Too high", "Half-width", "Interval score"]


class Forecasts(NamedTuple):
    """The energy left over the second half of a drive, in shares of all that it drew."""

    mean: Array
    std: Array
    true: Array
    limit: Array  # the most that the test could have shown
    reached: bool  # the voltage came to cut-off

    @property
    def error(self) -> Array:
        """The mean of the clipped forecast, less the truth. For a right forecast it averages zero."""
        sigmas = (self.limit - self.mean) / self.std
        return self.mean - self.std * (norm.pdf(sigmas) - sigmas * norm.sf(sigmas)) - self.true

    @property
    def low(self) -> Array:
        return np.minimum(self.mean - 2 * self.std, self.limit)

    @property
    def high(self) -> Array:
        return np.minimum(self.mean + 2 * self.std, self.limit)

    @property
    def miss(self) -> Array:
        """How far the truth lies outside the interval."""
        return np.abs(self.true - np.clip(self.true, self.low, self.high))

    @property
    def interval_score(self) -> float:
        """The interval's width plus a penalty for each miss (Gneiting and Raftery 2007, equation 43).

        It is least for the true distribution, so neither a wide interval nor a narrow one can cheat it.
        """
        return float(np.mean(self.high - self.low + 2 / OUTSIDE * self.miss))


def ends_at_a_fixed_charge(trial: Trial) -> bool:
    """Of a measured test, by its authors' notes. Only the warm Panasonic's go on until cut-off."""
    return trial.cell == "samsung-30t" or trial.ambient_c <= 0


def forecast_energy(trial: Trial, cut_off_v: float = CUT_OFFS_V[0], *, censored: bool = False) -> Forecasts:
    """Replay until the voltage first reaches cut-off, or the load ends."""
    steps_j = (trial.voltage_v * trial.current_a)[:-1] * np.diff(trial.time_s)
    drawn_kwh = np.append(0.0, np.cumsum(steps_j)) / JOULES_PER_KWH
    loaded = np.flatnonzero(trial.current_a > LOADED_A)
    reached = np.flatnonzero(trial.voltage_v <= cut_off_v + REACHED_V)
    end = reached[0] if len(reached) else loaded[-1]
    full_kwh = drawn_kwh[end]

    rate_hz = min(round(1.0 / np.median(np.diff(trial.time_s))), 10)
    pack = single_cell_pack(trial.cell, rate_hz=rate_hz, limits={"cell_min_v": cut_off_v})
    pipeline = single_cell_pipeline(pack)
    columns = collect(pipeline, pipeline.feed(rows_of(trial, slice(end + 1)))).pack
    half = columns["time_s"] >= 0.5 * (trial.time_s[loaded[0]] + trial.time_s[end])
    true = 1.0 - np.interp(columns["time_s"][half], trial.time_s, drawn_kwh) / full_kwh
    beyond = max(drawn_kwh[loaded[-1]] / full_kwh - 1.0, 0.0) if censored else NO_LIMIT
    return Forecasts(
        mean=columns["energy_left_kwh"][half] / full_kwh,
        std=columns["energy_left_std_kwh"][half] / full_kwh,
        true=true,
        limit=true + beyond,
        reached=bool(len(reached)),
    )


def _row(name: str, runs: Sequence[Forecasts]) -> list[str]:
    """Each run weighs the same. The largest error is the median of the runs'."""

    def mean(values: Iterator[float]) -> float:
        return float(np.mean(list(values)))

    return [
        name,
        f"{mean(run.error.mean() for run in runs):+.1%}",
        f"{mean(np.mean(run.error**2) for run in runs) ** 0.5:.1%}",
        f"{np.median([np.abs(run.error).max() for run in runs]):.1%}",
        f"{mean(np.mean(run.miss == 0.0) for run in runs):.0%}",
        f"{mean(np.mean(run.true < run.low) for run in runs):.0%}",
        f"{mean(2 * run.std.mean() for run in runs):.1%}",
        f"{mean(run.interval_score for run in runs):.1%}",
    ]


def _measured_rows(trials: Sequence[Trial], cut_off_v: float) -> Iterator[list[str]]:
    name = f"{trials[0].cell} to {cut_off_v} V"
    runs = [forecast_energy(trial, cut_off_v, censored=ends_at_a_fixed_charge(trial)) for trial in trials]
    for trial, run in zip(trials, runs, strict=True):
        ending = "" if run.reached else ", not reached"
        yield _row(f"{name}, {trial.cycle} at {trial.ambient_c} °C{ending}", [run])
    yield _row(f"{name}, all {len(runs)}", runs)
    unlucky = [run._replace(limit=run.true + NO_LIMIT) for run in runs if run.reached]
    yield _row(f"{name}, only the {len(unlucky)} that reach it, unclipped", unlucky)


def table(data: Path, scoring: bool, seeds: Sequence[int]) -> Iterator[list[str]]:
    yield ["Second half, to cut-off", *HEADINGS]
    profiles_w = power_profiles_w(data)
    for name, cell in SIMULATED_CELLS.items() if seeds else ():
        runs = [forecast_energy(mixed_cycle(cell, profiles_w, seed)) for seed in seeds]
        yield _row(f"{len(seeds)} simulated mixed cycles, {name}", runs)
    for cell_name in POWER_SHARES:
        paths = [path for path in CELLS[cell_name].cycles(data, scoring) if "aged" not in path.parent.name]
        trials = [read_cycle(CELLS[cell_name], path) for path in paths]
        for cut_off_v in CUT_OFFS_V:
            yield from _measured_rows(trials, cut_off_v)
