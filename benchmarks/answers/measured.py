"""The answers on measured cells and on a real endurance."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.answers.simulated import collect
from benchmarks.protocol import CELLS, Trial, read_cycle
from benchmarks.scoring import single_cell_pipeline
from replay.evaluate.single_cell import SIGNALS, single_cell_pack
from replay.run.source import open_run
from stream.blocks import Array, Rows
from stream.config.pack import load_pack
from stream.health.cell_model import Cell, Shared, apply_current, cell_voltage, present_v
from stream.health.slow_loop import SlowLoop
from stream.records import view

AHEAD_S = 10.0  # the longer of the limits' two holds
PREDICT_EVERY_S = 13.7  # out of step with the slow loop and the cycles
LOWEST_SOC = 0.2  # predictions are scored above the knee of the OCV curve
STEP_A = 0.5  # a cycler may log the voltage a sample behind such a step
ENDURANCE_PACK = Path(__file__).parents[2] / "tests" / "packs" / "fsn22-endurance.toml"
ENDURANCE_S = 1680.0  # that race's duration, with its driver change


def cycles_at_25(data: Path, cell: str, scoring: bool) -> Iterator[Trial]:
    paths = CELLS[cell].cycles(data, scoring)
    return (read_cycle(CELLS[cell], path) for path in paths if path.parent.name == "25C")


def rows_of(trial: Trial, rows: slice) -> Rows:
    return Rows(trial.time_s[rows], {name: getattr(trial, name)[rows] for name in SIGNALS.values()})


def predict_v(slow: SlowLoop, currents_a: Array, steps_s: Array, last_a: float) -> float:
    """The first cell's voltage after these held currents and a step to `last_a`, by the limits' own model."""
    circuit = slow.circuit
    memory = slow.memory
    mean = view(Cell, memory.mean_cell)
    shared = view(Shared, memory.run["shared"].copy())
    branch_a = memory.branch_a.copy()

    def model_v(current_a: float) -> float:
        rested_v, sag_v = cell_voltage(
            circuit, memory.cells[0], shared.drawn_ah, shared.hysteresis, current_a, branch_a
        )
        return rested_v - sag_v

    offset_v = present_v(view(Cell, memory.cells), mean, shared) - model_v(shared.current_a)
    for current_a, step_s in zip(currents_a.tolist(), steps_s.tolist(), strict=True):
        apply_current(circuit, shared, branch_a, current_a, mean.core_c, step_s)
    return model_v(last_a) + offset_v


def voltage_errors_v(trial: Trial, every_s: float = PREDICT_EVERY_S) -> Array:
    """Stop the replay now and then, and predict the voltage 10 s on from the current that really came.

    Returns the errors, and the current's range over the last three samples before each.
    """
    pipeline = single_cell_pipeline(single_cell_pack(trial.cell))
    errors = []
    fed = 0
    last_s = min(trial.time_s[trial.soc > LOWEST_SOC][-1], trial.time_s[-1] - 1.0) - AHEAD_S
    for stop in np.searchsorted(trial.time_s, np.arange(every_s, last_s, every_s)):
        for results in pipeline.feed(rows_of(trial, slice(fed, stop))):
            now_s = float(results.time_s[-1])
            delay_s = float(results.ticks.delay_s[-1])
        fed = stop
        first, logged = np.searchsorted(trial.time_s, [now_s, now_s + AHEAD_S], "right")
        # The voltage of that row was measured earlier, by the delay that the replay has estimated.
        measured_s = trial.time_s[logged] - delay_s
        end = int(np.searchsorted(trial.time_s, measured_s, "right"))
        steps_s = np.diff([now_s, *trial.time_s[first:end], measured_s])
        currents_a = trial.current_a[first - 1 : end]
        predicted_v = predict_v(pipeline.assessor.slow_loop, currents_a, steps_s, currents_a[-1])
        step_a = np.ptp(trial.current_a[logged - 2 : logged + 1])
        errors.append((predicted_v - trial.voltage_v[logged], step_a))
    return np.array(errors).T


def voltage_table(data: Path, scoring: bool) -> Iterator[list[str]]:
    yield ["Cycle at 25 °C", "Predictions", "RMS error, mV", "Away from steps of current"]
    for cell in ("samsung-30t", "panasonic-18650pf"):
        for trial in cycles_at_25(data, cell, scoring):
            error_v, step_a = voltage_errors_v(trial)
            rms_mv = [
                f"{1000 * np.sqrt(np.mean(part**2)):.1f}" for part in (error_v, error_v[step_a < STEP_A])
            ]
            yield [f"{cell} {trial.cycle}", str(len(error_v)), *rms_mv]


def endurance_errors(data: Path) -> tuple[Array, Array, Array]:
    """Each tick's share of the duration, and the forecast's relative error and standard deviation."""
    logs = sorted((data / "cars" / "fsn22-endurance").glob("*.csv"))
    run = open_run(logs, load_pack(ENDURANCE_PACK, {"race.duration_s": ENDURANCE_S}))
    pack = collect(run.pipeline, run.results()).pack
    total_kwh = pack["energy_kwh"][-1]
    return (
        pack["time_s"] / ENDURANCE_S,
        pack["energy_forecast_kwh"] / total_kwh - 1,
        pack["energy_forecast_std_kwh"] / total_kwh,
    )


def endurance_table(data: Path) -> Iterator[list[str]]:
    way, error, std = endurance_errors(data)
    yield ["Total energy of a real endurance", "Largest error", "Inside its interval", "Mean half-width"]
    for name, rows in (("from a fifth of the way", way >= 0.2), ("from half way", way >= 0.5)):
        inside = np.mean(np.abs(error[rows]) <= 2 * std[rows])
        yield [name, f"{np.abs(error[rows]).max():.1%}", f"{inside:.1%}", f"{2 * std[rows].mean():.1%}"]
