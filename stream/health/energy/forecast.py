"""The energy left and its standard deviation, and which cell will reach cut-off first."""

from math import exp, hypot

import numpy as np

from stream.blocks import State
from stream.health.bounds import Bounds
from stream.health.cell_estimates import CellEstimates
from stream.health.cell_model import Cell, cell_voltage, present_v
from stream.health.energy.cold import sag_std
from stream.health.energy.descent import MOST_STEPS, Start, count_steps, descend, expected_warming
from stream.health.energy.loads import Loads, expected_loads
from stream.health.energy.resistance import UsualResistance, temper_scale, use_usual_resistance
from stream.health.energy.stopping import find_stop
from stream.health.energy.usable import apply_last_peak, slope_at_cut_off_v
from stream.health.energy.voltages import Step
from stream.health.load import exceeds_limit
from stream.health.memory import Memory, Run
from stream.health.thermal import Thermal
from stream.models.circuit import Circuit
from stream.records import UNKNOWN, Record, Records, new_records, view

LARGEST_OFFSET_V = 0.05  # a larger model error comes from a reading paired with the wrong current
SMOOTHING_TAU_S = 20.0  # of the low-pass filter that keeps the forecast from jumping with each new peak

# The cell model's own error, as standard deviations.
LEFT_STD = 0.015  # of the energy left, for the error of the voltage
FULL_STD = 0.01  # of the full energy, for the place of the curve's knee
# The load's, beyond what the scenarios cover.
LAST_PEAK_STD = 0.01  # of the full energy: the last peak may fall anywhere within a lap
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
        self._thermal = thermal
        self._full_wh = circuit.capacity_ah * middle_v  # of one cell
        self._run = view(Run, memory.run)
        self._mean = view(Cell, memory.mean_cell)
        self.usable_ah = np.full(len(memory.cells), UNKNOWN)  # what each cell can give before cut-off
        self.state: State = {
            "cut_off": new_records(CutOff),
            "usable_ah": self.usable_ah,
            "usual_resistance": new_records(UsualResistance),
        }
        self._usual = view(UsualResistance, self.state["usual_resistance"])
        self._cells = new_records(Cell, len(memory.cells) + 1)
        self._limiting_cell = new_records(Cell)
        self._limiting = view(Cell, self._limiting_cell)
        self._file_short_ohm = np.zeros(len(self._cells))
        self._steps = new_records(Step, MOST_STEPS)
        self._branch_a = np.zeros((MOST_STEPS, len(circuit.tau_s)))
        self.cut_off = view(CutOff, self.state["cut_off"])

    def update(self, now: CellEstimates, elapsed_s: float) -> None:
        """Set the row's energy left, `cut_off` and `usable_ah`.

        `elapsed_s` is the time since the last forecast. Infinity discards that forecast.
        """
        circuit = self._circuit
        load = self._run.load
        decay = exp(-elapsed_s / SMOOTHING_TAU_S)
        index = self.cut_off.limiting_index
        if not (decay and now.estimated[index]):
            index = int(np.where(now.estimated, now.soc * now.capacity_ah, np.inf).argmin())
        self._copy_usual_cells(now)
        cell = self._cells[index]
        soc = now.soc.item(index)
        capacity_ah = now.capacity_ah.item(index)
        loads = expected_loads(load, self._memory, soc, self._full_wh)
        warming = expected_warming(self._thermal, self._bounds)

        steps = self._steps[: count_steps(soc)]
        count, steady_wh = descend(
            circuit, cell, self._cells[-1], self._start(index), warming, loads, steps, self._branch_a
        )
        steps = steps[:count]
        model_std = sag_std(self._thermal.temperature_c)
        left_wh, spread_wh, end_ah = find_stop(circuit, cell, loads, steps, self._branch_a, model_std)
        capped_wh = left_wh
        if exceeds_limit(load):
            capped = loads.capped(self._bounds.power_w / self._bounds.series)
            capped_wh, _, _ = find_stop(circuit, cell, capped, steps, self._branch_a, model_std)

        at = min(int(steps["drawn_ah"].searchsorted(end_ah)), count - 1)
        end_v = steps["usual_v"].item(at)
        assumed_load_std_wh = min(ASSUMED_LOAD_STD * self._full_wh, ASSUMED_LOAD_STD_OF_LEFT * left_wh)
        std_wh = hypot(
            now.soc_std.item(index) * capacity_ah * end_v,
            left_wh * max(0.0, now.capacity_std_ah.item(index)) / capacity_ah,  # NaN counts as 0
            LEFT_STD * left_wh,
            FULL_STD * self._full_wh,
            spread_wh,
            LAST_PEAK_STD * self._full_wh,
            assumed_load_std_wh * exp(-load.driven_s / ASSUMED_LOAD_TAU_S),
        )

        to_pack_kwh = self._bounds.series / 1000.0
        self._publish(left_wh * to_pack_kwh, std_wh * to_pack_kwh, decay)
        self.cut_off.stranded_kwh = max(steady_wh - left_wh, 0.0) * to_pack_kwh
        self.cut_off.capping_gain_kwh = (capped_wh - left_wh) * to_pack_kwh
        self.cut_off.kwh_per_ah = end_v * to_pack_kwh
        self._compare_at_cut_off(now, index, loads, steps, at, end_ah)

    def _copy_usual_cells(self, now: CellEstimates) -> None:
        """Fill `_cells` with each cell and then their mean, at the resistance that is expected to last."""
        # As bytes, which NumPy copies many times faster than fields.
        present = (self._memory.cells.view(np.uint8), self._memory.mean_cell.view(np.uint8))
        np.concatenate(present, out=self._cells.view(np.uint8))
        drawn_soc = self._run.row.charge_ah / self._circuit.capacity_ah
        use_usual_resistance(self._usual, self._mean, drawn_soc, self._cells)
        file_ohm = now.file_short_ohm
        self._file_short_ohm[:-1] = file_ohm
        self._file_short_ohm[-1] = file_ohm @ now.estimated / np.count_nonzero(now.estimated)
        temper_scale(self._cells, self._file_short_ohm)

    def _start(self, index: int) -> Start:
        shared = self._run.shared
        branch_a = self._memory.branch_a
        rested_v, sag_v = cell_voltage(
            self._circuit, self._cells[index], 0.0, shared.hysteresis, shared.current_a, branch_a
        )
        self._limiting_cell[0] = self._cells[index]
        offset_v = present_v(self._limiting, self._mean, shared) - rested_v + sag_v
        return Start(
            min_v=self._bounds.min_v,
            usual_v=max(rested_v, self._bounds.min_v),
            offset_v=min(max(offset_v, -LARGEST_OFFSET_V), LARGEST_OFFSET_V),
            heat=shared.heat,
            branch_a=branch_a,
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
        self, now: CellEstimates, index: int, loads: Loads, steps: Records, at: int, end_ah: float
    ) -> None:
        """Apply the last peak to every cell. Set each one's usable charge, and the next limiting cell."""
        capacity_ah = now.capacity_ah.item(index)
        end_soc = now.soc.item(index) - end_ah / capacity_ah
        slope_v = slope_at_cut_off_v(steps, at, capacity_ah)
        each_v = np.empty(len(now.soc))
        self.cut_off.limiting_index = apply_last_peak(
            self._circuit, self._cells, loads, steps[at], self._branch_a[at], end_ah, end_soc, each_v
        )
        # A cell that sags further than the limiting one at the same SOC stops at a higher SOC.
        stop_soc = np.maximum(end_soc + (each_v[index] - each_v) / slope_v, min(end_soc, 0.0))
        np.multiply(now.soc - stop_soc, now.capacity_ah, out=self.usable_ah)
