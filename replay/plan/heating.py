"""The live answers' thermal model of the hottest sensor, fitted to the whole test day at once.

    dT/dt = a q - b (T - T0) - c

`stream.health.thermal` explains the terms and has the priors. a and b belong to the pack. c belongs to one
run, and is zero in the race, which starts at the air's temperature.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from replay.plan.cells import Cells
from replay.plan.reading import Logged
from replay.plan.stints import driving_spans
from stream.blocks import Array
from stream.compiled import equation, lean_kernel
from stream.health.bounds import Bounds
from stream.health.cell_model import Cell, Shared, apply_current, cell_voltage
from stream.health.thermal import JUMP_K, LEAST_COOLING_PER_S, PRIOR, PRIOR_STD, SENSOR_STD_K
from stream.models.circuit import Circuit, Value, core_temperature, relax
from stream.records import Records, new_records

INTERVAL_S = 10.0
MOST_INTERVALS = 360  # in one regression; a longer stint is cut up
DRIFT_K = 0.02  # the model's own error after one second, which grows as a random walk
SETTLING_S = 30.0  # after a start, the sensor has yet to show the heat
LEAST_RISE_K = 2.0  # a smaller rise does not show how the mean cell follows the hottest
USUAL_MEAN_SHARE = 0.85
PEAK_QUANTILE = 0.95


@dataclass(frozen=True)
class Heating:
    gain: float  # a
    cooling_per_s: float  # b
    covariance: Array  # (2, 2) of a and b
    mean_share: float  # the mean cell's rise over the hottest sensor's
    peak_k: float  # how far the sensor's passing peaks lie above the model
    rise_k: float  # the largest that the logs show


@equation
def warm(
    celsius: Value,
    air_c: Value | float,
    heating_k_s: Value | float,
    cooling_per_s: Value | float,
    dt_s: float,
) -> Value:
    """The temperature after `dt_s` of steady heating."""
    return relax(celsius, air_c + heating_k_s / cooling_per_s, 1.0 / cooling_per_s, dt_s)


def fit_heating(runs: Sequence[Logged], circuit: Circuit, bounds: Bounds, cells: Cells) -> Heating | None:
    """None if no temperature was logged while the car drove."""
    sensed = [run for run in runs if np.isfinite(run.hottest_c).any()]
    firsts_c = [run.hottest_c[np.isfinite(run.hottest_c)][0] for run in sensed]
    # The unknowns are a, b and each run's c. A run that starts warmer than another is surely cooling.
    offset_stds = [
        np.hypot(PRIOR_STD.cooling_offset_k_s, PRIOR.cooling_per_s * (first_c - min(firsts_c)))
        for first_c in firsts_c
    ]
    information = np.diag(np.array([PRIOR_STD.heating_gain, PRIOR_STD.cooling_per_s, *offset_stds]) ** -2.0)
    weighted = information[:, :2] @ [PRIOR.heating_gain, PRIOR.cooling_per_s]
    parts = []
    for number, (run, first_c) in enumerate(zip(sensed, firsts_c, strict=True)):
        for design, hottest_c, mean_c in _stretches(run, first_c, circuit, bounds, cells):
            unknowns = [0, 1, 2 + number]
            precision = _precision(len(design))
            information[np.ix_(unknowns, unknowns)] += design.T @ precision @ design
            weighted[unknowns] += design.T @ precision @ hottest_c
            parts.append((unknowns, design, hottest_c, mean_c))
    if not parts:
        return None
    covariance = np.linalg.inv(information)
    values = covariance @ weighted
    residuals = [hottest_c - design @ values[unknowns] for unknowns, design, hottest_c, _ in parts]
    residual_k = np.concatenate([residual - np.median(residual) for residual in residuals])
    # A sensor that the model follows badly, as one on a busbar does, tells less than a sound one.
    misfit = max(float(np.mean(residual_k**2)) / SENSOR_STD_K**2, 1.0)
    prior_variance = np.array([PRIOR_STD.heating_gain, PRIOR_STD.cooling_per_s]) ** 2
    widening = min(misfit, max(float((prior_variance / np.diag(covariance)[:2]).min()), 1.0))
    rise_k, mean_rise_k = max((hot[-1] - hot[0], mean[-1] - mean[0]) for *_, hot, mean in parts)
    return Heating(
        gain=max(float(values[0]), 0.0),
        cooling_per_s=max(float(values[1]), LEAST_COOLING_PER_S),
        covariance=widening * covariance[:2, :2],
        mean_share=float(np.clip(mean_rise_k / rise_k, 0.0, 1.0))
        if rise_k > LEAST_RISE_K
        else USUAL_MEAN_SHARE,
        peak_k=float(np.quantile(residual_k, PEAK_QUANTILE)),
        rise_k=float(rise_k),
    )


def _stretches(
    run: Logged, first_c: float, circuit: Circuit, bounds: Bounds, cells: Cells
) -> Iterator[tuple[Array, Array, Array]]:
    """For each stretch of driving: the integrals that a, b and c multiply, and both temperatures."""
    dt_s = bounds.dt_s
    heat_w = np.zeros(len(run.current_a))
    current_a = np.where(run.sound, run.current_a, 0.0)
    scratch = (cells.mean.copy(), new_records(Shared), np.zeros(len(circuit.tau_s)))
    _logged_heat(circuit, *scratch, current_a, run.median_soc, run.mean_c, dt_s, heat_w)
    terms = np.column_stack([heat_w / bounds.heat_j_per_k, first_c - run.hottest_c, -np.ones(len(heat_w))])
    integrals = np.cumsum(np.nan_to_num(terms), axis=0) * dt_s
    for span in driving_spans(run, circuit.capacity_ah, dt_s):
        ticks = np.arange(span.start + round(SETTLING_S / dt_s), span.stop, max(round(INTERVAL_S / dt_s), 1))
        # After a jump or a silence, another sensor may be the hottest.
        breaks = ~(np.abs(np.diff(run.hottest_c[ticks])) < JUMP_K)
        breaks[MOST_INTERVALS::MOST_INTERVALS] = True
        for part in np.split(ticks, np.flatnonzero(breaks) + 1):
            if len(part) > 2:
                yield integrals[part] - integrals[part[0]], run.hottest_c[part], run.mean_c[part]


def _precision(count: int) -> Array:
    """The inverse covariance of a stretch's readings, whose starting temperature is unknown."""
    after_s = INTERVAL_S * np.arange(count)
    inverse = np.linalg.inv(SENSOR_STD_K**2 * np.eye(count) + DRIFT_K**2 * np.minimum.outer(after_s, after_s))
    level = inverse.sum(axis=0)
    return inverse - np.outer(level, level) / level.sum()


@lean_kernel
def _logged_heat(
    circuit: Circuit,
    mean_cell: Records,
    shared_state: Records,
    branch_a: Array,
    current_a: Array,
    soc: Array,
    mean_c: Array,
    dt_s: float,
    heat_w: Array,
) -> None:
    """The mean cell's heat under the logged current, by the same model as in the race."""
    mean: Cell = mean_cell[0]
    shared: Shared = shared_state[0]
    for t in range(len(current_a)):
        if np.isfinite(soc[t]):
            mean.soc = soc[t]
        mean.core_c = core_temperature(mean_c[t], shared.heat, circuit.core_k)
        apply_current(circuit, shared, branch_a, current_a[t], mean.core_c, dt_s)
        _, sag_v = cell_voltage(circuit, mean, 0.0, shared.hysteresis, current_a[t], branch_a)
        heat_w[t] = current_a[t] * sag_v
