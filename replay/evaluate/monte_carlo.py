"""Sharma's Monte Carlo study: how dither, SOC window, noise, duration and initial error affect learning.

The cell is simulated as an OCV curve and a resistor, cycled by constant current and then constant voltage.
It is the estimator's own model, so the errors here are lower than on a real cell.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from replay.evaluate.single_cell import single_cell_pack
from replay.report.page import Section
from stream.blocks import Array
from stream.config.cell import CellFile, load_cell
from stream.errors import InputError
from stream.estimators.registry import create_estimator
from stream.models.circuit import REFERENCE_C, build_circuit, ocv, soc_change
from stream.sampling.aligned import aligned_ticks

OCV_FROM = "a123-26650"  # the paper's kind of cell; its printed polynomial is unusable
CAPACITY_AH = 2.3
RESISTANCE_OHM = 0.010
CURRENT_NOISE_A = 0.010
VOLTAGE_NOISE_V = 0.0015
CYCLING_A = CAPACITY_AH
CUT_OFF_A = CAPACITY_AH / 20
STEP_S = 1.0
SOC_ERROR = 0.5
SCORED_S = 3600.0  # the end of a run

# The paper gives no gains. These suit a flat curve and an exact model.
TUNING: dict[str, dict[str, float]] = {
    "rls": {"observer_gain": 0.02, "difference_s": 5.0, "difference_error_v": 3e-4, "least_step_c": 0.04},
    "ekf": {"voltage_error_v": 0.1, "load_error": 0.01, "soc_walk": 1e-5, "capacity_std": 0.2},
}


@dataclass(frozen=True)
class Case:
    """The paper's baseline, by default."""

    dither_a: float = 0.020  # standard deviation; added to the real current
    soc_window: tuple[float, float] = (0.2, 0.8)
    noise: float = 1.0  # as a multiple of both sensors' noise
    hours: float = 5.0
    initial_error: float = 0.1  # of capacity and of resistance


# The paper's settings, each of which changes one thing in its baseline.
SETTINGS = {
    "Baseline: 20 mA dither, 20 to 80% SOC, 5 h, 10% wrong": Case(),
    "Dither 1 mA": Case(dither_a=0.001),
    "Dither 60 mA": Case(dither_a=0.06),
    "Dither 100 mA": Case(dither_a=0.1),
    "SOC 0 to 100%": Case(soc_window=(0.0, 1.0)),
    "SOC 30 to 70%": Case(soc_window=(0.3, 0.7)),
    "No noise": Case(noise=0.0),
    "Noise × 0.5": Case(noise=0.5),
    "Noise × 1.5": Case(noise=1.5),
    "4 h": Case(hours=4.0),
    "6 h": Case(hours=6.0),
    "Initial error 1%": Case(initial_error=0.01),
    "Initial error 20%": Case(initial_error=0.2),
}


class Errors(NamedTuple):
    """Mean absolute errors over the last hour, for each run: two shares of the truth, and SOC."""

    capacity: Array
    resistance: Array
    soc: Array


def resistor_cell(capacity_ah: float, resistance_ohm: float) -> CellFile:
    """The LFP curve with a resistor, and nothing else."""
    soc, voltage_v = _curve()
    inside = (soc >= 0) & (soc <= 1)
    nothing = [0.0] * int(inside.sum())
    curve = {"soc": soc[inside].tolist(), "voltage_v": voltage_v[inside].tolist(), "hysteresis_rate": 1.0}
    table = {"soc": [0.0, 1.0], "temperature_c": [REFERENCE_C], "tau_s": [1.0], "branch_ohm": [[[0.0, 0.0]]]}
    return CellFile.model_validate(
        {
            "name": "resistor",
            "capacity_ah": capacity_ah,
            "voltage_min_v": 2.0,
            "voltage_max_v": 3.8,
            "ocv": {**curve, "temperature_v_per_k": nothing, "hysteresis_v": nothing},
            "resistance": {**table, "series_ohm": [[resistance_ohm] * 2]},
        }
    )


@lru_cache(maxsize=1)
def _curve() -> tuple[Array, Array]:
    circuit = build_circuit(load_cell(OCV_FROM))
    soc = np.arange(-50, 1051) / 1000
    return soc, np.array([ocv(circuit, each, REFERENCE_C) for each in soc.tolist()])


@lru_cache(maxsize=4)
def cycling_current(soc_window: tuple[float, float], hours: float) -> Array:
    """Cycle across the window, charging first: 1C up to the far end's OCV, then that voltage until C/20."""
    grid, curve_v = _curve()
    low_v, high_v = np.interp(soc_window, grid, curve_v).tolist()
    current_a = np.empty(round(hours * 3600 / STEP_S))
    soc = soc_window[0]
    charging = True
    for k in range(len(current_a)):
        holding_a = (float(np.interp(soc, grid, curve_v)) - (high_v if charging else low_v)) / RESISTANCE_OHM
        if (-holding_a if charging else holding_a) < CUT_OFF_A:
            charging = not charging
            holding_a = -CYCLING_A if charging else CYCLING_A
        current_a[k] = min(max(holding_a, -CYCLING_A), CYCLING_A)
        soc -= current_a[k] * STEP_S / (3600 * CAPACITY_AH)
    return current_a


def run_case(case: Case, seeds: range = range(100), estimator: str = "rls") -> Errors:
    """Run a case once for each seed. The initial errors take all four pairs of signs in turn."""
    base_a = cycling_current(case.soc_window, case.hours)
    start_soc = case.soc_window[0]
    tuning = {**TUNING[estimator], "start_soc": start_soc + SOC_ERROR, "cross_check": False}
    guesses = [(1 + a * case.initial_error, 1 + b * case.initial_error) for a in (1, -1) for b in (1, -1)]
    packs = [
        single_cell_pack(
            resistor_cell(q * CAPACITY_AH, r * RESISTANCE_OHM), estimator, rate_hz=1 / STEP_S, tuning=tuning
        )
        for q, r in guesses
    ]
    errors = []
    scored = slice(-round(SCORED_S / STEP_S), None)
    for seed in seeds:
        dither, current_noise, voltage_noise = np.random.default_rng(seed).normal(size=(3, len(base_a)))
        current_a = base_a + case.dither_a * dither
        soc = start_soc + np.cumsum(soc_change(current_a, STEP_S, CAPACITY_AH, 1.0))
        voltage_v = np.interp(soc, *_curve()) - RESISTANCE_OHM * current_a
        ticks = aligned_ticks(
            current_a + case.noise * CURRENT_NOISE_A * current_noise,
            voltage_v + case.noise * VOLTAGE_NOISE_V * voltage_noise,
            REFERENCE_C,
            STEP_S,
        )
        found = create_estimator(packs[seed % len(packs)], 1).step(ticks)
        assert found.capacity_ah is not None and found.resistance_ohm is not None
        wrong = (
            found.capacity_ah / CAPACITY_AH - 1,
            found.resistance_ohm / RESISTANCE_OHM - 1,
            found.soc - soc[:, None],
        )
        errors.append([np.abs(each[scored]).mean() for each in wrong])
    return Errors(*np.array(errors).T)


def mean_and_std(errors: Array) -> str:
    return f"{100 * errors.mean():.1f} ({100 * errors.std():.1f})"


def study(runs: int, estimator: str) -> Section:
    """Run every setting with `runs` seeds."""
    if estimator not in TUNING:
        raise InputError(
            f'--estimator: the study runs {" or ".join(TUNING)}, and not "{estimator}". Name one.'
        )
    table = [["Setting", "Capacity, %", "Resistance, %", "SOC, points"]]
    for setting, case in SETTINGS.items():
        table.append([setting, *map(mean_and_std, run_case(case, range(runs), estimator))])
    sentences = [
        f"The error of `{estimator}` in the last hour of {runs} runs, as mean (standard deviation).",
        f"The cell is a simulated {CAPACITY_AH} Ah LFP cell, cycled at 1C, and not yours. It is the "
        "estimator's own model, so a real cell's errors are larger. Compare the rows to plan a test.",
    ]
    return Section("Monte Carlo study: what a cycling test teaches", sentences, table)
