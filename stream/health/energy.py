"""The energy left until the first cell reaches cut-off under this run's kind of load.

The limiting cell's discharge is simulated in steps of 1% of its capacity. At each step it meets one of the
run's recent peaks, and stops if that pulls it below cut-off. This is done for each peak that may come first.
Each step gives energy at the mean cell's voltage, less the run's losses.
Together these give the distribution of the energy left.
"""

from math import ceil, exp, hypot, isfinite, sqrt
from typing import NamedTuple

import numpy as np

from stream.blocks import Array, State
from stream.compiled import lean_kernel
from stream.health.bounds import Bounds
from stream.health.cell_estimates import CellEstimates
from stream.health.cell_model import Cell, cell_voltage, present_v
from stream.health.load import PEAK_SPAN_SOC, PEAKS, exceeds_limit
from stream.health.memory import Memory, Run
from stream.health.thermal import Thermal
from stream.models.circuit import Circuit
from stream.records import UNKNOWN, Record, Records, dtype_of, new_records, view

# The load.
ASSUMED_C_RATE = 1.0  # a mild load, until the car has driven
ASSUMED_S = 2.0  # the weight of that assumption, as driving time; real driving soon outweighs it
LEAST_NET_SHARE = 0.1  # of the RMS power; as the mean power nears zero, the loss per Ah would be infinite
LEAST_PEAKS = 8  # used even with the pack empty: two laps or so
FAST_BRANCH_S = 10.0  # a faster branch sees the sagged voltage of a peak, a slower one the usual voltage
DISCHARGED_HYSTERESIS = -1.0  # the state after a long discharge

# The steps.
STEP_SOC = PEAK_SPAN_SOC  # so that the cell meets one peak in each step
HIGHEST_SOC = 1.1  # bounds the number of steps when an estimate is wild
LOWEST_STEP = -5  # the steps go this far below empty, where a cut-off below the OCV curve's end lies
ROUNDING_STEPS = 1e-6  # an SOC this close above an edge adds no step
CUT_OFF_BLUR_V = 0.03  # for the model's error: a peak that comes this near to cut-off may reach it
OFFSET_FADE_SOC = 0.1  # the present model error fades by 1/e over this: it says little of a lower SOC
LARGEST_OFFSET_V = 0.05  # a larger model error comes from a reading paired with the wrong current
RESISTANCE_MEMORY_SOC = 0.2  # longer than a local error of the cell file, shorter than the pack's warming
PRESENT_WEIGHT_SOC = 0.002  # of the present resistance in that mean, so that it counts alone at first
SLOPE_STEPS = 5  # the voltage's slope at cut-off is taken over these, to smooth the tables
LEAST_SLOPE_V = 1.0  # per unit of SOC; a flat curve would turn millivolts into large differences of charge
TINY_V = 1e-9  # avoids dividing by zero
SMOOTHING_TAU_S = 20.0  # of the low-pass filter that keeps the forecast from jumping with each new peak

# The model's own error, as standard deviations.
LEFT_STD = 0.015  # of the energy left, for the error of the voltage
FULL_STD = 0.01  # of the full energy, for the place of the curve's knee
STRANDED_STD = 0.2  # of the energy that the peaks leave in the pack: the peaks to come may differ
ASSUMED_LOAD_STD = 0.08  # of the full energy, while the load is only assumed
ASSUMED_LOAD_STD_OF_LEFT = 0.4  # the most that this may be, as a share of the energy left
ASSUMED_LOAD_TAU_S = 30.0  # of driving; that error fades as the first straights show the peaks


class CutOff(Record):
    """What the last forecast found about the end of the discharge."""

    limiting_index: int = -1  # of the cell that will reach cut-off first; -1 before any forecast
    stranded_kwh: float = UNKNOWN  # the extra energy that the same mean power would get without peaks
    capping_gain_kwh: float = 0.0  # the extra energy with the peaks clipped at the power limit
    kwh_per_ah: float = UNKNOWN  # the pack's energy for each ampere-hour near cut-off


class UsualResistance(Record):
    """Sums of the mean cell's `scale` and `extra_ohm` over the charge drawn, which fade with it."""

    weight_soc: float = 0.0
    scale: float = 0.0
    extra_ohm: float = 0.0
    last_soc: float = UNKNOWN  # the run's `charge_ah` at the last forecast, over the capacity


class _Point(Record):
    """One evaluation of the cell model. The last two fields are its results."""

    soc: float
    rise_k: float  # above the cell's present temperature
    loaded_v: float  # the mean cell's voltage under this load, which converts power to current
    usual_v: float  # the same under the mean load, for the slow branches
    rested_v: float
    sag_v: float


class _Loads(NamedTuple):
    """Powers for each cell, laid out as in `load.update_lagged_power`."""

    steady_w: Array  # (1 + B,) the mean
    equal_loss_w: Array  # (1 + B,) the one load that has the run's losses for each ampere-hour
    envelope_w: Array  # (1 + B,) the largest of the peaks
    peaks_w: Array  # (peaks, 1 + B)


class _Steps(NamedTuple):
    """The limiting cell's way down. Each array has one value for each step, at its middle."""

    start_soc: float
    soc: Array
    size_soc: Array  # the first step is a partial one
    mean_soc: Array  # the mean cell's
    rise_k: Array  # the forecast warming


class _Voltages(NamedTuple):
    """One value for each step."""

    usual_v: Array  # the mean cell's, under the mean load
    delivered_v: Array  # the mean cell's, less the run's losses
    at_cut_off_v: Array  # the mean cell's, when the limiting cell is at cut-off
    rested_v: Array  # the limiting cell's
    headroom_v: Array  # how far the limiting cell may sag
    steady_sag_v: Array  # the limiting cell's, under the mean load
    peak_sag_v: Array  # the limiting cell's, under the envelope of the peaks


@lean_kernel
def _evaluate_points(
    circuit: Circuit, cells: Records, points: Records, power_w: Array, scratch: Records, branch_a: Array
) -> None:
    """Fill in each `_Point`. `cells` and `power_w` each have a single row, or one for each point."""
    for j in range(len(points)):
        point: _Point = points[j]
        load_w = power_w[j % len(power_w)]
        scratch[0] = cells[j % len(cells)]
        cell: Cell = scratch[0]
        cell.soc = point.soc
        cell.core_c += point.rise_k
        for k in range(len(branch_a)):
            branch_v = point.loaded_v if circuit.tau_s[k] < FAST_BRANCH_S else point.usual_v
            branch_a[k] = load_w[1 + k] / branch_v
        current_a = load_w[0] / point.loaded_v
        point.rested_v, point.sag_v = cell_voltage(
            circuit, cell, 0.0, DISCHARGED_HYSTERESIS, current_a, branch_a
        )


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
        self._scratch_cell = new_records(Cell)
        self.state: State = {"cut_off": new_records(CutOff), "usual_resistance": new_records(UsualResistance)}
        self._usual = view(UsualResistance, self.state["usual_resistance"])
        self._cells = memory.cells.copy()
        self._mean_cell = memory.mean_cell.copy()
        self.cut_off = view(CutOff, self.state["cut_off"])

    def update(self, now: CellEstimates, elapsed_s: float) -> Array:
        """Set the row's energy left. Return the charge, in Ah, that each cell can give before cut-off.

        `elapsed_s` is the time since the last forecast. Infinity discards that forecast.
        """
        decay = exp(-elapsed_s / SMOOTHING_TAU_S)
        limiting = self.cut_off.limiting_index
        if not (decay and now.estimated[limiting]):
            limiting = int(np.where(now.estimated, now.soc * now.capacity_ah, np.inf).argmin())
        self._use_usual_resistance()
        cell = view(Cell, self._cells, limiting)
        loads = self._loads(cell)
        steps = self._steps(cell, loads)
        voltages = self._voltages(limiting, cell, steps, loads)
        stops, steady_stops = self._stop_chances(limiting, steps, voltages, loads)

        step_ah = steps.size_soc * cell.capacity_ah
        until_wh = _until_middle(step_ah * voltages.delivered_v)
        left_wh = float(stops @ until_wh)
        stranded_wh = max(float(steady_stops @ _until_middle(step_ah * voltages.usual_v)) - left_wh, 0.0)
        end_v = float(stops @ voltages.usual_v)
        assumed_load_std_wh = min(ASSUMED_LOAD_STD * self._full_wh, ASSUMED_LOAD_STD_OF_LEFT * left_wh)
        std_wh = hypot(
            sqrt(max(float(stops @ until_wh**2) - left_wh**2, 0.0)),
            now.soc_std[limiting] * cell.capacity_ah * end_v,
            left_wh * np.fmax(now.capacity_std_ah[limiting], 0.0) / cell.capacity_ah,
            LEFT_STD * left_wh,
            STRANDED_STD * stranded_wh,
            FULL_STD * self._full_wh,
            assumed_load_std_wh * exp(-self._run.load.driven_s / ASSUMED_LOAD_TAU_S),
        )
        to_pack_kwh = self._bounds.series / 1000.0
        self._publish(left_wh * to_pack_kwh, std_wh * to_pack_kwh, decay)
        self.cut_off.stranded_kwh = stranded_wh * to_pack_kwh
        self.cut_off.capping_gain_kwh = 0.0
        if exceeds_limit(self._run.load):
            capped = _Loads(*(np.minimum(each, self._bounds.power_w / self._bounds.series) for each in loads))
            capped_stops, _ = self._stop_chances(
                limiting, steps, self._voltages(limiting, cell, steps, capped), capped
            )
            self.cut_off.capping_gain_kwh = (float(capped_stops @ until_wh) - left_wh) * to_pack_kwh
        self.cut_off.kwh_per_ah = end_v * to_pack_kwh
        return self._compare_at_cut_off(now, limiting, steps, voltages, loads, stops)

    def _use_usual_resistance(self) -> None:
        """Copy the cells, with the pack's resistance as it has been on average.

        An estimator books a local error of the OCV curve as resistance, which would not last to cut-off.
        """
        usual = self._usual
        mean = self._mean
        drawn_soc = self._run.row.charge_ah / self._circuit.capacity_ah
        moved_soc = np.fmax(abs(drawn_soc - usual.last_soc), 0.0)
        usual.last_soc = drawn_soc
        decay = exp(-moved_soc / RESISTANCE_MEMORY_SOC)
        usual.weight_soc = decay * usual.weight_soc + moved_soc
        self._cells[:] = self._memory.cells
        self._mean_cell[:] = self._memory.mean_cell
        for name in ("scale", "extra_ohm"):
            present = getattr(mean, name)
            total = decay * getattr(usual, name) + moved_soc * present
            setattr(usual, name, total)
            change = (total - usual.weight_soc * present) / (usual.weight_soc + PRESENT_WEIGHT_SOC)
            self._cells[name] += change
            self._mean_cell[name] += change

    def _loads(self, cell: Cell) -> _Loads:
        load = self._run.load
        moments = self._memory.power_moments
        assumed_w = ASSUMED_C_RATE * self._full_wh
        least_j = LEAST_NET_SHARE * sqrt(moments[0] * load.recent_s)
        energy_j = max(load.recent_energy_j, least_j) + ASSUMED_S * assumed_w
        steady_w = np.full(len(moments), energy_j / (load.recent_s + ASSUMED_S))
        # The near future resembles the near past, so look back only a little further than ahead.
        spans = min(max(int(cell.soc / PEAK_SPAN_SOC), 0) + LEAST_PEAKS, PEAKS, load.span + 1)
        peaks_w = self._memory.peaks_w[np.arange(load.span + 1 - spans, load.span + 1) % PEAKS]
        equal_loss_w = (moments + ASSUMED_S * assumed_w**2) / energy_j
        return _Loads(steady_w, equal_loss_w, np.maximum(peaks_w.max(axis=0), steady_w), peaks_w)

    def _steps(self, cell: Cell, loads: _Loads) -> _Steps:
        """The steps lie on a fixed grid, so that the forecast does not jitter as the SOC moves along it."""
        top = max(ceil(min(cell.soc, HIGHEST_SOC) / STEP_SOC - ROUNDING_STEPS), LOWEST_STEP + 1)
        edges = STEP_SOC * np.arange(top, LOWEST_STEP - 1, -1.0)
        edges[0] = max(cell.soc, edges[1])
        size_soc = edges[:-1] - edges[1:]
        soc = edges[1:] + 0.5 * size_soc
        drawn_ah = (edges[0] - soc) * cell.capacity_ah
        mean_soc = self._mean.soc - drawn_ah / self._mean.capacity_ah
        s_per_ah = 3600.0 * self._full_wh / self._circuit.capacity_ah / loads.steady_w[0]
        return _Steps(edges[0], soc, size_soc, mean_soc, self._warming_k(drawn_ah * s_per_ah))

    def _warming_k(self, after_s: Array) -> Array:
        """The cells' forecast rise. It ends at their temperature limit, where the car would have to stop."""
        thermal = self._thermal
        if not isfinite(thermal.temperature_c):
            return np.zeros(len(after_s))
        load = self._run.load
        heating_k_s = load.recent_heat_j / (load.recent_s + ASSUMED_S) / self._bounds.heat_j_per_k
        spare_k = max(self._bounds.temperature_c - thermal.temperature_c, 0.0)
        return np.minimum(thermal.rise_k(heating_k_s, after_s), spare_k)

    def _voltages(self, limiting: int, cell: Cell, steps: _Steps, loads: _Loads) -> _Voltages:
        min_v = self._bounds.min_v
        middle_v = self._full_wh / self._circuit.capacity_ah
        offset_share = np.exp((steps.soc - steps.start_soc) / OFFSET_FADE_SOC)

        mean = (self._mean_cell, steps.mean_soc, steps.rise_k)
        mean_rested_v, mean_sag_v = self._evaluate(*mean, loads.steady_w, middle_v, middle_v)
        usual_v = np.maximum(mean_rested_v - mean_sag_v, min_v)
        _, loss_v = self._evaluate(*mean, loads.equal_loss_w, usual_v, usual_v)
        delivered_v = np.maximum(mean_rested_v - loss_v + offset_share * self._mean.level_v, min_v)

        own = (self._cells[limiting : limiting + 1], steps.soc, steps.rise_k)
        rested_v, steady_sag_v = self._evaluate(*own, loads.steady_w, usual_v, usual_v)
        at_cut_off_v = min_v + np.maximum(mean_rested_v - rested_v, 0.0)
        _, peak_sag_v = self._evaluate(*own, loads.envelope_w, at_cut_off_v, usual_v)
        headroom_v = rested_v + offset_share * self._offset_v(limiting, cell) - min_v
        return _Voltages(usual_v, delivered_v, at_cut_off_v, rested_v, headroom_v, steady_sag_v, peak_sag_v)

    def _offset_v(self, index: int, cell: Cell) -> float:
        """How far the cell's readings lie above its model."""
        memory = self._memory
        shared = self._run.shared
        rested_v, sag_v = cell_voltage(
            self._circuit, self._cells[index], 0.0, shared.hysteresis, shared.current_a, memory.branch_a
        )
        offset_v = present_v(cell, self._mean, shared) - rested_v + sag_v
        return min(max(offset_v, -LARGEST_OFFSET_V), LARGEST_OFFSET_V)

    def _stop_chances(
        self, limiting: int, steps: _Steps, voltages: _Voltages, loads: _Loads
    ) -> tuple[Array, Array]:
        """The chance that the run ends in each step: with its peaks, and under its mean load alone."""
        # To save time, the single peaks are evaluated only at the step where their envelope reaches cut-off.
        # At every other step, each is taken to cause the same share of the envelope's sag.
        at = int((voltages.peak_sag_v > voltages.headroom_v).argmax())
        _, each_sag_v = self._evaluate(
            self._cells[limiting : limiting + 1],
            steps.soc[at],
            steps.rise_k[at],
            loads.peaks_w,
            voltages.at_cut_off_v[at],
            voltages.usual_v[at],
        )
        shares = each_sag_v / max(voltages.peak_sag_v[at], TINY_V)
        # Hard laps come in runs. So the peaks return in their own order, once for each that may come first.
        order = (np.arange(len(steps.soc))[:, None] + np.arange(len(shares))) % len(shares)
        below_cut_off_v = voltages.peak_sag_v[:, None] * shares[order] - voltages.headroom_v[:, None]
        peak_hazard = _cut_off_chance(below_cut_off_v) * np.minimum(steps.size_soc / STEP_SOC, 1.0)[:, None]
        steady_hazard = _cut_off_chance(voltages.steady_sag_v - voltages.headroom_v)
        steady_hazard[-1] = 1.0  # so that the chances add up to 1
        stops = _first_stop(np.maximum(peak_hazard, steady_hazard[:, None])).sum(axis=1) / len(shares)
        return stops, _first_stop(steady_hazard)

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
        self,
        now: CellEstimates,
        limiting: int,
        steps: _Steps,
        voltages: _Voltages,
        loads: _Loads,
        stops: Array,
    ) -> Array:
        """Apply the last peak to every cell. Choose the next limiting cell, and return each usable charge."""
        cells = self._cells
        end_soc = float(stops @ steps.soc)
        at = int(stops.argmax())
        last_peak = (steps.rise_k[at], loads.envelope_w, voltages.at_cut_off_v[at], voltages.usual_v[at])
        each_soc = now.soc - (steps.start_soc - end_soc) * now.capacity_ah[limiting] / now.capacity_ah
        rested_v, sag_v = self._evaluate(cells, each_soc, *last_peak)
        self.cut_off.limiting_index = int(np.where(now.estimated, rested_v - sag_v, np.inf).argmin())

        # A cell that sags further than the limiting one at the same SOC stops at a higher SOC.
        rested_v, sag_v = self._evaluate(cells, end_soc, *last_peak)
        each_v = rested_v - sag_v
        limiting_v = voltages.rested_v - voltages.peak_sag_v
        above = max(at - SLOPE_STEPS, 0)
        span_soc = max(steps.soc[above] - steps.soc[at], STEP_SOC)
        slope_v = max((limiting_v[above] - limiting_v[at]) / span_soc, LEAST_SLOPE_V)
        stop_soc = np.maximum(end_soc + (each_v[limiting] - each_v) / slope_v, min(end_soc, 0.0))
        return (now.soc - stop_soc) * now.capacity_ah

    def _evaluate(
        self,
        cells: Records,
        soc: Array | float,
        rise_k: Array | float,
        power_w: Array,
        loaded_v: Array | float,
        usual_v: Array | float,
    ) -> tuple[Array, Array]:
        """The rested voltage and the sag, for many SOCs, many cells or many loads. See `_Point`."""
        power_w = power_w.reshape(-1, power_w.shape[-1])
        points = np.empty(max(np.size(soc), len(cells), len(power_w)), dtype_of(_Point))
        points["soc"] = soc
        points["rise_k"] = rise_k
        points["loaded_v"] = loaded_v
        points["usual_v"] = usual_v
        _evaluate_points(self._circuit, cells, points, power_w, self._scratch_cell, self._memory.scratch_a)
        return points["rested_v"], points["sag_v"]


def _cut_off_chance(below_cut_off_v: Array) -> Array:
    return np.minimum(np.maximum(0.5 + below_cut_off_v * (0.5 / CUT_OFF_BLUR_V), 0.0), 1.0)


def _first_stop(hazard: Array) -> Array:
    """The chance that the run ends in each step. `hazard` is that chance once the step has been reached."""
    stops = hazard.copy()
    stops[1:] *= (1.0 - hazard[:-1]).cumprod(axis=0)
    return stops


def _until_middle(step_wh: Array) -> Array:
    """The energy given up to the middle of each step."""
    return step_wh.cumsum() - 0.5 * step_wh
