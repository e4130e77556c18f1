"""The limiting cell's way down to empty: its steps, how warm it is at each, and the voltages there."""

from math import ceil, isfinite
from typing import NamedTuple

import numpy as np

from stream.blocks import Array
from stream.health.bounds import Bounds
from stream.health.cell_model import Cell
from stream.health.energy.loads import Loads
from stream.health.energy.voltages import LoadedModel
from stream.health.load import PEAK_SPAN_SOC
from stream.health.thermal import Thermal
from stream.records import Records, view

STEP_SOC = PEAK_SPAN_SOC  # so that the cell meets one peak in each step
HIGHEST_SOC = 1.1  # bounds the number of steps when an estimate is wild
LOWEST_STEP = -5  # the steps go this far below empty, where a cut-off below the OCV curve's end lies
ROUNDING_STEPS = 1e-6  # an SOC this close above an edge adds no step
OFFSET_FADE_SOC = 0.1  # the present model error fades by 1/e over this: it says little of a lower SOC
MOST_HEAT_GROWTH = 4.0  # as a factor; beyond it, the cell is past cut-off anyway
KEPT_HEAT_GROWTH = 0.5  # the warming lowers the resistance, which takes back the rest; tuned on cold cycles
TINY_V = 1e-9  # avoids dividing by zero


class Limiting(NamedTuple):
    """The cell that will reach cut-off first."""

    record: Records  # (1,) Cell
    offset_v: float  # how far its readings lie above its model
    core_rise_k: float  # above its sensor


class Descent(NamedTuple):
    """Each array has one value for each step, at its middle."""

    start_soc: float
    soc: Array
    size_soc: Array  # the first step is a partial one
    rise_k: Array  # the forecast warming
    usual_v: Array  # the mean cell's, under the mean load
    delivered_v: Array  # the mean cell's, less the run's losses
    at_cut_off_v: Array  # the mean cell's, when the limiting cell is at cut-off
    rested_v: Array  # the limiting cell's, like all that follow
    headroom_v: Array  # how far it may sag
    steady_sag_v: Array  # under the mean load


class Descender:
    def __init__(
        self, model: LoadedModel, bounds: Bounds, thermal: Thermal, mean_cell: Records, middle_v: float
    ) -> None:
        self._model = model
        self._bounds = bounds
        self._thermal = thermal
        self._mean_cell = mean_cell
        self._mean = view(Cell, mean_cell)
        self._middle_v = middle_v

    def descend(self, limiting: Limiting, loads: Loads) -> Descent:
        min_v = self._bounds.min_v
        capacity_ah = limiting.record["capacity_ah"].item()
        edges = _edges(limiting.record["soc"].item())
        size_soc = edges[:-1] - edges[1:]
        soc = edges[1:] + 0.5 * size_soc
        mean_soc = self._mean.soc - (edges[0] - soc) * capacity_ah / self._mean.capacity_ah
        rise_k = self._warming_k(mean_soc, size_soc * capacity_ah, limiting.core_rise_k, loads)
        mean_rested_v, usual_v, loss_v = self._mean_voltages(mean_soc, rise_k, loads)
        own = self._model.evaluate(limiting.record, soc, rise_k, loads.steady_w, usual_v, usual_v)
        offset_share = np.exp((soc - edges[0]) / OFFSET_FADE_SOC)
        return Descent(
            start_soc=edges[0],
            soc=soc,
            size_soc=size_soc,
            rise_k=rise_k,
            usual_v=usual_v,
            delivered_v=np.maximum(mean_rested_v - loss_v + offset_share * self._mean.level_v, min_v),
            at_cut_off_v=min_v + np.maximum(mean_rested_v - own["rested_v"], 0.0),
            rested_v=own["rested_v"],
            headroom_v=own["rested_v"] + offset_share * limiting.offset_v - min_v,
            steady_sag_v=own["sag_v"],
        )

    def _mean_voltages(self, soc: Array, rise_k: Array, loads: Loads) -> tuple[Array, Array, Array]:
        """The mean cell at rest and under the mean load, and what the run's losses take from its voltage."""
        mean = (self._mean_cell, soc, rise_k)
        steady = self._model.evaluate(*mean, loads.steady_w, self._middle_v, self._middle_v)
        usual_v = np.maximum(steady["rested_v"] - steady["sag_v"], self._bounds.min_v)
        loss_v = self._model.evaluate(*mean, loads.equal_loss_w, usual_v, usual_v)["sag_v"]
        return steady["rested_v"], usual_v, loss_v

    def _warming_k(self, mean_soc: Array, step_ah: Array, core_rise_k: float, loads: Loads) -> Array:
        """The cells' forecast rise. It ends at their temperature limit, where the car would have to stop.

        The same power makes more heat near empty, where the current and the resistance are higher.
        """
        thermal = self._thermal
        if not isfinite(thermal.temperature_c):
            return np.zeros(len(step_ah))
        spare_k = max(self._bounds.temperature_c - thermal.temperature_c, 0.0)
        heating_k_s = loads.heat_w / self._bounds.heat_j_per_k
        step_s = 3600.0 * step_ah * self._middle_v / loads.steady_w[0]
        steady_rise_k = np.minimum(thermal.rise_k(heating_k_s, step_s.cumsum() - 0.5 * step_s), spare_k)
        _, usual_v, loss_v = self._mean_voltages(mean_soc, steady_rise_k, loads)
        lost_share = np.maximum(loss_v, TINY_V) / usual_v
        growth = np.minimum(lost_share / lost_share[0], MOST_HEAT_GROWTH)
        more_k_s = KEPT_HEAT_GROWTH * (growth - 1.0) * heating_k_s
        rise_k = steady_rise_k + thermal.added_rise_k(more_k_s, step_s)
        return np.minimum(rise_k, spare_k) + core_rise_k * ((usual_v[0] / usual_v) ** 2 - 1.0)


def _edges(soc: float) -> Array:
    """The steps lie on a fixed grid, so that the forecast does not jitter as the SOC moves along it."""
    top = max(ceil(min(soc, HIGHEST_SOC) / STEP_SOC - ROUNDING_STEPS), LOWEST_STEP + 1)
    edges = STEP_SOC * np.arange(top, LOWEST_STEP - 1, -1.0)
    edges[0] = max(soc, edges[1])
    return edges
