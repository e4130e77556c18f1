"""The energy left and its standard deviation, and which cell will reach cut-off first."""

from math import exp, hypot, sqrt

import numpy as np

from stream.blocks import Array, State
from stream.health.bounds import Bounds
from stream.health.cell_estimates import CellEstimates
from stream.health.cell_model import Cell, cell_voltage, present_v
from stream.health.energy.descent import STEP_SOC, Descender, Descent, Limiting
from stream.health.energy.loads import Loads, expected_loads
from stream.health.energy.resistance import UsualResistance, temper_scale, use_usual_resistance
from stream.health.energy.stopping import Stops, find_stops
from stream.health.energy.voltages import LoadedModel
from stream.health.load import exceeds_limit
from stream.health.memory import Memory, Run
from stream.health.thermal import Thermal
from stream.models.circuit import Circuit
from stream.records import UNKNOWN, Record, new_records, view

LARGEST_OFFSET_V = 0.05  # a larger model error comes from a reading paired with the wrong current
SLOPE_STEPS = 5  # the voltage's slope at cut-off is taken over these, to smooth the tables
LEAST_SLOPE_V = 1.0  # per unit of SOC; a flat curve would turn millivolts into large differences of charge
SMOOTHING_TAU_S = 20.0  # of the low-pass filter that keeps the forecast from jumping with each new peak

# The cell model's own error, as standard deviations.
LEFT_STD = 0.015  # of the energy left, for the error of the voltage
FULL_STD = 0.01  # of the full energy, for the place of the curve's knee
# The peaks to come are not the past ones. The first two are tuned by `benchmarks.answers energy --tuning`.
SPREAD_FACTOR = 1.25  # on the spread of the stopping point
LAST_PEAK_STD = 0.01  # of the full energy
STRANDED_STD = 0.4  # of the energy that the peaks leave in the pack, over the root of their number
ASSUMED_LOAD_STD = 0.08  # of the full energy, while the load is only assumed
ASSUMED_LOAD_STD_OF_LEFT = 0.4  # the most that this may be, as a share of the energy left
ASSUMED_LOAD_TAU_S = 30.0  # of driving; that error fades as the first straights show the peaks


class CutOff(Record):
    """What the last forecast found about the end of the discharge."""

    limiting_index: int = -1  # of the cell that will reach cut-off first; -1 before any forecast
    stranded_kwh: float = UNKNOWN  # the extra energy that the same mean power would get without peaks
    capping_gain_kwh: float = 0.0  # the extra energy with the peaks clipped at the power limit
    kwh_per_ah: float = UNKNOWN  # the pack's energy for each ampere-hour near cut-off


class EnergyForecast:
    def __init__(
        self, circuit: Circuit, bounds: Bounds, memory: Memory, thermal: Thermal, middle_v: float
    ) -> None:
        self._circuit = circuit
        self._bounds = bounds
        self._memory = memory
        self._full_wh = circuit.capacity_ah * middle_v  # of one cell
        self._run = view(Run, memory.run)
        self._mean = view(Cell, memory.mean_cell)
        self.state: State = {"cut_off": new_records(CutOff), "usual_resistance": new_records(UsualResistance)}
        self._usual = view(UsualResistance, self.state["usual_resistance"])
        self._cells = memory.cells.copy()
        self._mean_cell = memory.mean_cell.copy()
        self._model = LoadedModel(circuit)
        self._descender = Descender(self._model, bounds, thermal, self._mean_cell, middle_v)
        self.cut_off = view(CutOff, self.state["cut_off"])

    def update(self, now: CellEstimates, elapsed_s: float) -> Array:
        """Set the row's energy left. Return the charge, in Ah, that each cell can give before cut-off.

        `elapsed_s` is the time since the last forecast. Infinity discards that forecast.
        """
        load = self._run.load
        decay = exp(-elapsed_s / SMOOTHING_TAU_S)
        index = self.cut_off.limiting_index
        if not (decay and now.estimated[index]):
            index = int(np.where(now.estimated, now.soc * now.capacity_ah, np.inf).argmin())
        self._cells[:] = self._memory.cells
        self._mean_cell[:] = self._memory.mean_cell
        drawn_soc = self._run.row.charge_ah / self._circuit.capacity_ah
        use_usual_resistance(self._usual, self._mean, drawn_soc, self._cells, self._mean_cell)
        temper_scale(self._cells, now.file_short_ohm)
        temper_scale(self._mean_cell, float(now.file_short_ohm[now.estimated].mean()))
        loads = expected_loads(load, self._memory, float(now.soc[index]), self._full_wh)
        self._model.ceiling_a = loads.ceiling_a
        limiting = self._limiting(now, index)
        descent = self._descender.descend(limiting, loads)
        stops = find_stops(self._model, limiting.record, descent, loads)

        capacity_ah = now.capacity_ah[index]
        until_wh = _until_middle(descent.size_soc * capacity_ah * descent.delivered_v)
        steady_until_wh = _until_middle(descent.size_soc * capacity_ah * descent.usual_v)
        left_wh = float(stops.chance @ until_wh)
        stranded_wh = max(float(stops.steady_chance @ steady_until_wh) - left_wh, 0.0)
        end_v = float(stops.chance @ descent.usual_v)
        assumed_load_std_wh = min(ASSUMED_LOAD_STD * self._full_wh, ASSUMED_LOAD_STD_OF_LEFT * left_wh)
        std_wh = hypot(
            now.soc_std[index] * capacity_ah * end_v,
            left_wh * np.fmax(now.capacity_std_ah[index], 0.0) / capacity_ah,
            LEFT_STD * left_wh,
            FULL_STD * self._full_wh,
            SPREAD_FACTOR * sqrt(max(float(stops.chance @ until_wh**2) - left_wh**2, 0.0)),
            LAST_PEAK_STD * self._full_wh,
            STRANDED_STD * stranded_wh / sqrt(len(loads.peaks_w)),
            assumed_load_std_wh * exp(-load.driven_s / ASSUMED_LOAD_TAU_S),
        )
        capped_wh = left_wh
        if exceeds_limit(load):
            capped = loads.clipped(self._bounds.power_w / self._bounds.series)
            capped_wh = float(find_stops(self._model, limiting.record, descent, capped).chance @ until_wh)

        to_pack_kwh = self._bounds.series / 1000.0
        self._publish(left_wh * to_pack_kwh, std_wh * to_pack_kwh, decay)
        self.cut_off.stranded_kwh = stranded_wh * to_pack_kwh
        self.cut_off.capping_gain_kwh = (capped_wh - left_wh) * to_pack_kwh
        self.cut_off.kwh_per_ah = end_v * to_pack_kwh
        return self._compare_at_cut_off(now, index, descent, loads, stops)

    def _limiting(self, now: CellEstimates, index: int) -> Limiting:
        shared = self._run.shared
        rested_v, sag_v = cell_voltage(
            self._circuit, self._cells[index], 0.0, shared.hysteresis, shared.current_a, self._memory.branch_a
        )
        offset_v = present_v(view(Cell, self._cells, index), self._mean, shared) - rested_v + sag_v
        return Limiting(
            record=self._cells[index : index + 1],
            offset_v=min(max(offset_v, -LARGEST_OFFSET_V), LARGEST_OFFSET_V),
            core_rise_k=now.core_c[index] - now.temperature_c[index],
        )

    def _publish(self, left_kwh: float, std_kwh: float, decay: float) -> None:
        """Smooth the run's total at cut-off. Unlike the energy left it is constant, so this adds no lag."""
        row = self._run.row
        totals = self._run.totals
        empty_at_kwh = row.energy_kwh + left_kwh
        smoothing_kwh = 0.0
        if decay and self._run.load.driven_s:
            smoothing_kwh = decay * (totals.empty_at_kwh - empty_at_kwh)
        totals.empty_at_kwh = empty_at_kwh + smoothing_kwh
        row.energy_left_kwh = max(totals.empty_at_kwh - row.energy_kwh, 0.0)
        row.energy_left_std_kwh = hypot(std_kwh, smoothing_kwh)

    def _compare_at_cut_off(
        self, now: CellEstimates, index: int, descent: Descent, loads: Loads, stops: Stops
    ) -> Array:
        """Apply the last peak to every cell. Choose the next limiting cell, and return each usable charge."""
        end_soc = float(stops.chance @ descent.soc)
        at = int(stops.chance.argmax())

        def in_last_peak_v(soc: Array | float) -> Array:
            voltages_v = (descent.at_cut_off_v[at], descent.usual_v[at])
            points = self._model.evaluate(self._cells, soc, descent.rise_k[at], loads.envelope_w, *voltages_v)
            return points["rested_v"] - points["sag_v"]

        each_soc = now.soc - (descent.start_soc - end_soc) * now.capacity_ah[index] / now.capacity_ah
        self.cut_off.limiting_index = int(np.where(now.estimated, in_last_peak_v(each_soc), np.inf).argmin())

        # A cell that sags further than the limiting one at the same SOC stops at a higher SOC.
        each_v = in_last_peak_v(end_soc)
        limiting_v = descent.rested_v - stops.peak_sag_v
        above = max(at - SLOPE_STEPS, 0)
        span_soc = max(descent.soc[above] - descent.soc[at], STEP_SOC)
        slope_v = max((limiting_v[above] - limiting_v[at]) / span_soc, LEAST_SLOPE_V)
        stop_soc = np.maximum(end_soc + (each_v[index] - each_v) / slope_v, min(end_soc, 0.0))
        return (now.soc - stop_soc) * now.capacity_ah


def _until_middle(step_wh: Array) -> Array:
    """The energy given up to the middle of each step."""
    return step_wh.cumsum() - 0.5 * step_wh
