"""The pack's resistance and each cell's against the median cell, pooled over the stretches of load."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from stream.blocks import Array, Integers, Mask
from stream.estimators.learned import REFERENCE_C
from stream.learning.curve import CellCurve
from stream.learning.evidence import Loads
from stream.learning.robust import median, outlier_weight, ratio, scatter
from stream.learning.trends import Figure, Series, by_run, fit_figure
from stream.models.circuit import SHORT_STEP_S

LOWEST_SOC = 0.15  # below, resistance climbs so steeply that it shows which cell is emptiest
# Over the cell file's. Less is a current that did not flow, and more is a sensor that missed most of it.
PLAUSIBLE = (0.1, 8.0)
LARGEST_PACK_STD = 0.1  # as a share: a stretch that is less sure is left out
LARGEST_STRETCH_STD = 0.2  # likewise, of its median cell
LARGEST_CELL_STD = 0.25  # likewise, of a cell's pooled figure

# Errors that no scatter within a stretch shows, as shares.
STEP_CORRELATION = 1.5  # neighbouring steps share a reading, so their scatter understates the error
CELL_RUN_STD = 0.01  # of a cell against the others: its temperature and SOC differ from run to run
CELL_COMMON_STD = 0.01  # and in all runs alike
PACK_RUN_STD = 0.04  # of the pack: the core's temperature, the size of the load, the voltage delay
PACK_COMMON_STD = 0.06  # the delay's estimate, and the shape of the response in its first second
CORRECTION_ERROR = 0.5  # of the cell file's dependence on SOC and temperature: joints have none
PER_KELVIN_STD = 0.004  # a further dependence, as the thermistors are not the cores
STRETCH_FREEDOM = 8.0  # a cell that is read every few seconds meets about this many large steps in a stretch
PASSES = 3
FEWEST_FOR_SCATTER = 8  # cells


@dataclass(frozen=True)
class Responses:
    """L stretches of load that can be trusted, in the order of their runs."""

    run: Integers  # (L,)
    loads: Loads
    expected_ohm: Array  # (L,) the cell file's at that SOC and temperature
    relative: Array  # (L, N) over the median cell's
    relative_std: Array  # (L, N)

    def take(self, rows: Mask) -> Self:
        arrays = {name: values[rows] for name, values in vars(self).items() if name != "loads"}
        return type(self)(loads=self.loads.take(rows), **arrays)

    def only(self, counted: Mask) -> Self:
        return replace(self, relative=np.where(counted, self.relative, np.nan))

    def by_run(self) -> Series:
        return by_run(self.run, self.relative, self.relative_std, CELL_RUN_STD)


@dataclass(frozen=True)
class CellResistances:
    relative: Array  # (N,) over the median cell's; NaN where no load shows it
    relative_std: Array  # (N,)
    freedom: Array  # (N,) the degrees of freedom of that standard deviation
    series: Series  # each run's


def find_responses(loads: Loads, run: Integers, curve: CellCurve) -> Responses:
    soc = curve.soc(loads.voltage_v + loads.current_a * loads.pack_ohm)
    expected_ohm = curve.step_ohm(soc, loads.temperature_c, np.full(len(loads), SHORT_STEP_S))
    share = loads.pack_ohm / expected_ohm
    sound = (share > PLAUSIBLE[0]) & (share < PLAUSIBLE[1]) & (soc >= LOWEST_SOC)
    sound &= loads.pack_std_ohm <= LARGEST_PACK_STD * loads.pack_ohm
    middle_ohm = median(loads.resistance_ohm)[:, None]
    relative = ratio(loads.resistance_ohm, middle_ohm)
    relative_std = np.maximum(STEP_CORRELATION * ratio(loads.resistance_std_ohm, middle_ohm), 1e-4)
    # With few readings of each cell there were few steps of current, and their timing decides the result.
    sound &= median(np.nan_to_num(relative_std, nan=np.inf)) <= LARGEST_STRETCH_STD
    return Responses(run, loads, expected_ohm, relative, relative_std).take(sound)


def fit_cell_resistances(responses: Responses) -> CellResistances:
    """A run whose cells scatter about the pooled figures by more than it claims is trusted that much less."""
    series = responses.by_run()
    known = np.isfinite(series.value)
    value = np.nan_to_num(series.value)
    std = series.std
    pooled = median(series.value, axis=0)
    for _ in range(PASSES):
        residual = series.value - pooled
        if value.shape[1] >= FEWEST_FOR_SCATTER:
            std = series.std * np.fmax(scatter(residual / series.std), 1.0)[:, None]
        weight = np.where(known, outlier_weight(residual / std) / std**2, 0.0)
        pooled = ratio((weight * value).sum(axis=0), weight.sum(axis=0))
    squares = (weight * np.nan_to_num(value - pooled) ** 2).sum(axis=0)
    misfit = np.maximum(squares / np.maximum(known.sum(axis=0) - 1, 1), 1.0)
    pooled_std = np.sqrt(ratio(misfit, weight.sum(axis=0)) + CELL_COMMON_STD**2)
    pooled = np.where(pooled_std <= LARGEST_CELL_STD, pooled, np.nan)
    pooled = ratio(pooled, median(pooled))
    precision = np.where(np.isfinite(responses.relative), responses.relative_std**-2.0, 0.0)
    stretches = ratio(precision.sum(axis=0) ** 2, (precision**2).sum(axis=0))
    return CellResistances(
        relative=pooled,
        relative_std=np.where(np.isnan(pooled), np.nan, pooled_std),
        freedom=STRETCH_FREEDOM * stretches,
        series=replace(series, std=std),
    )


def fit_pack_resistance(responses: Responses, time: Array, curve: CellCurve) -> Figure | None:
    """The median cell's, at the reference SOC and temperature. `time` is each stretch's."""
    if not len(responses.run):
        return None
    loads = responses.loads
    correction = curve.resistance_ohm / responses.expected_ohm
    middle_ohm = median(loads.resistance_ohm)
    ohm = np.where(
        np.isfinite(loads.resistance_ohm).all(axis=1) & (middle_ohm > 0), middle_ohm, loads.pack_ohm
    )
    # Slow ticks also see the relaxation within a tick.
    half = np.full(len(loads), 0.5)
    slow_ohm = curve.step_ohm(half, 0.0 * half + REFERENCE_C, np.maximum(loads.interval_s, SHORT_STEP_S))
    errors = np.column_stack(
        [
            CORRECTION_ERROR * np.log(correction),
            PER_KELVIN_STD * (loads.temperature_c - REFERENCE_C),
            np.log(slow_ohm / curve.resistance_ohm),
        ]
    )
    _, inverse, in_run = np.unique(responses.run, return_inverse=True, return_counts=True)
    std = np.sqrt((loads.pack_std_ohm / loads.pack_ohm) ** 2 + PACK_RUN_STD**2 * in_run[inverse])
    return fit_figure(responses.run, time, ohm * correction, std, errors, PACK_COMMON_STD)
