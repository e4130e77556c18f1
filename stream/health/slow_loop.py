"""The work that is done every few seconds: the forecasts and the comparison of cells.

Its updates fall on fixed ticks of the run, so the results do not depend on where the blocks are cut.
An update takes two ticks, to keep each short: first the energy left, and then all that follows from it.
After a start or a gap it takes one, so that no answer is missing.
"""

from math import inf, isfinite

import numpy as np

from stream.blocks import Array, Estimates, Flag, Integers, Layout, State, Ticks
from stream.columns import Cause
from stream.config.pack import Pack
from stream.health.advice import advise_driver, forecast_laps
from stream.health.alarms import check_forecasts
from stream.health.bounds import resolve_bounds
from stream.health.cell_estimates import CellEstimates
from stream.health.cell_model import load_estimates
from stream.health.checkpoint import Counted, SavedFields, restore_counts
from stream.health.energy.forecast import EnergyForecast
from stream.health.fast_loop import BAD_CURRENT, slow_loop_is_due
from stream.health.findings import FEWEST_CELLS, FINDING_FLAGS, Findings
from stream.health.finish import Finish, forecast_capped, forecast_finish, forecast_temperature
from stream.health.laps.counter import LapCounter
from stream.health.load import IDLE_C_RATE, STOP_S, UNDER_WAY_S, count_withdrawn_time
from stream.health.memory import Run, forget_recent_current, new_memory, state_of
from stream.health.outlook import judge_outlook
from stream.health.pace import pace_of
from stream.health.thermal import Thermal
from stream.health.totals import count_lost_current
from stream.models.circuit import build_circuit
from stream.records import UNKNOWN, Record, new_records, view

INTERVAL_S = 10.0  # forecasts move slowly, and an update costs as much as many ticks
FIRST_INTERVAL_S = 0.5  # it doubles from here, because estimates move quickly after a start or a gap
LEAST_INTERVAL_TICKS = 20  # keeps months of slow data quick to replay
# Started under load, an estimator takes this long to separate resistance from SOC. One that states the
# uncertainty of each cell's difference from its pack allows for most of that itself.
CONVERGENCE_S = 60.0
STATED_CONVERGENCE_S = 25.0
SWITCHED_OFF_S = 2.0  # a power cut after less standing than this is a glitch on the track
SAME_SENSOR_K = 0.5  # a cell this close to the hottest reading is taken to be at that sensor
LOST_C_RATE = 1.0  # the standard deviation of a current that flowed and was not measured
UNTRUSTED_FLAGS = BAD_CURRENT | Flag.VOLTAGE_FAULT.value | Flag.RESET.value


class Comparison(Record):
    """Whether the cells could be compared at the last update."""

    start_tick: int = 0  # of the run, or after its last gap: the estimates start afresh there
    start_driven_s: float = 0.0  # `Load.driven_s` then
    converged: bool = False  # the estimates have had time to settle; at rest they need none
    sensors_sound: bool = False


class SecondHalf(Record):
    """Of the last update."""

    is_due: bool = False
    observed_s: float = 0.0  # the time that it adds to the alarms' timers


class SlowLoop:
    """Owns the memory of both loops, and updates the slow answers."""

    def __init__(self, pack: Pack, layout: Layout) -> None:
        self.layout = layout
        self.circuit = build_circuit(pack.cell, pack.size)
        self.bounds = resolve_bounds(pack, layout)
        self.memory = new_memory(self.circuit, self.bounds, layout.cells)
        self.run = view(Run, self.memory.run)
        middle_v = float(np.interp(0.5, pack.cell.ocv.soc, pack.cell.ocv.voltage_v))
        self.full_kwh = self.circuit.capacity_ah * middle_v * self.bounds.series / 1000.0
        self.has_sensor = np.array(layout.sensor_of_cell or [-1] * layout.cells)[: layout.cells] >= 0
        self.findings = Findings(self.bounds, layout.cells)
        self.thermal = Thermal()
        self.energy = EnergyForecast(self.circuit, self.bounds, self.memory, self.thermal, middle_v)
        self.laps = LapCounter(self.bounds, self.memory.run["lap_timer"], self.memory.waypoints, self.run.row)
        self.state: State = {
            **state_of(self.memory),
            **self.findings.state,
            **self.thermal.state,
            **self.energy.state,
            **self.laps.state,
            "finish": new_records(Finish),
            "comparison": new_records(Comparison),
            "second_half": new_records(SecondHalf),
        }
        self.finish = view(Finish, self.state["finish"])
        self.comparison = view(Comparison, self.state["comparison"])
        self._second_half = view(SecondHalf, self.state["second_half"])
        self.counted = view(Counted, self.memory.checkpoint.counted)
        self._learned = SavedFields(
            {
                **self.thermal.state,
                **self.findings.learned,
                "finish": self.state["finish"],
                "usual_resistance": self.state["usual_resistance"],
                "finish_at_risk": self.memory.run["pack_alarms"]["finish_at_risk"],
                "overheating_forecast": self.memory.run["pack_alarms"]["overheating_forecast"],
            }
        )
        self.state |= self._learned.state
        self._longest_ticks = max(round(INTERVAL_S / self.bounds.dt_s), LEAST_INTERVAL_TICKS)

    @property
    def is_due(self) -> bool:
        return slow_loop_is_due(self.run)

    def update(self, ticks: Ticks, estimates: Estimates, soc: Array, t: int) -> None:
        """Update the slow answers at tick `t` of a block. `soc` is NaN for the cells that are left out."""
        if self.counted.unconfirmed and not self.counted.slow_loop_saved:
            self._learned.save()
            self.counted.slow_loop_saved = True
        run = self.run
        interval = run.interval
        second = self._second_half
        now = CellEstimates(
            self.circuit, estimates, t, soc, ticks.temperature_c[t], run.shared.heat, self.memory.branch_a
        )
        if not (second.is_due and interval.length_ticks):
            # While the intervals are still growing, estimates move too fast for a forecast to be smoothed.
            steady = interval.length_ticks == self._longest_ticks
            self._forecast_energy(now, ticks.gap_s[t], steady)
            self._begin_interval()
            if steady:
                second.is_due = True
                interval.due_tick = interval.start_tick + 1
                return
        second.is_due = False
        interval.due_tick = interval.start_tick + interval.length_ticks
        self._forecast_race()
        check_forecasts(self.bounds, run.row, self.finish.finished, run.pack_alarms, second.observed_s)
        if self.layout.cells > 1:
            self._compare_cells(now, ticks.flags[t], ticks.latest_voltage_v[t], second.observed_s)

    def take_back(self, true_charge_ah: float) -> None:
        """Return to the latest confirmed tick, and count what really flowed since. NaN if that is unknown."""
        run = self.run
        memory = self.memory
        counted = self.counted
        span_s = 0.0
        if counted.unconfirmed:
            span_s = (run.totals.ticks - counted.totals.ticks) * self.bounds.dt_s
            restore_counts(memory.checkpoint, memory.run, memory.power_moments, memory.peaks_w)
            run.totals.unknown_current_s = counted.totals.unknown_current_s + span_s
            c_rate = true_charge_ah * 3600.0 / span_s / self.circuit.capacity_ah
            run.totals.unchecked_load_s += span_s if c_rate > IDLE_C_RATE else 0.0
            count_withdrawn_time(run.load, c_rate, run.load.travelled_m - counted.load.travelled_m, span_s)
            if counted.slow_loop_saved:
                self._learned.restore()
            self.laps.take_back(span_s)
            counted.unconfirmed = False
        if isfinite(true_charge_ah):
            run.row.charge_ah += true_charge_ah
            run.totals.pending_ah += true_charge_ah
        else:
            count_lost_current(run.totals, LOST_C_RATE * self.circuit.capacity_ah, span_s)
        forget_recent_current(memory)

    def _forecast_energy(self, now: CellEstimates, gap_s: float, steady: bool) -> None:
        run = self.run
        memory = self.memory
        dt_s = self.bounds.dt_s
        elapsed_s = (run.totals.ticks - run.interval.start_tick) * dt_s
        if gap_s > 0.0:
            self.comparison.start_tick = run.totals.ticks
            self.comparison.start_driven_s = run.load.driven_s
        if gap_s == inf and run.load.pause_s >= SWITCHED_OFF_S and run.load.driven_s > UNDER_WAY_S:
            self.finish.switched_off = True
        load_estimates(self.circuit, now, memory.cells, memory.mean_cell, run.shared, memory.branch_a)
        self._update_heat_budget(now, elapsed_s)
        self.energy.update(now, elapsed_s if steady else inf)
        # The first update after a start or a gap adds no time to the alarms' timers.
        self._second_half.observed_s = min(elapsed_s, run.interval.length_ticks * dt_s)

    def _forecast_race(self) -> None:
        bounds = self.bounds
        load = self.run.load
        row = self.run.row
        finish = self.finish
        pace = pace_of(bounds, load, row.energy_kwh, self.laps)
        heating_k_s = load.recent_heat_j / max(load.recent_s, bounds.dt_s) / bounds.heat_j_per_k
        race_laps = self.laps.race_laps if isfinite(bounds.laps) else UNKNOWN
        forecast_finish(bounds, load, pace, race_laps, finish, row)
        forecast_capped(bounds, load, finish, self.energy.cut_off.capping_gain_kwh, row)
        forecast_temperature(self.thermal, heating_k_s, finish.driving_left_s, row)
        row.finish_outlook = judge_outlook(load, finish, row, self.run.totals.under_voltage_s)
        forecast_laps(bounds, pace, finish, self.thermal, heating_k_s, row)
        advise_driver(bounds, pace, finish, self.thermal, heating_k_s, row)

    def _update_heat_budget(self, now: CellEstimates, elapsed_s: float) -> None:
        budget = self.run.heat_budget
        interval = self.run.interval
        hottest_c = self.run.row.temperature_max_c
        budget.hottest_cell = 0
        if isfinite(hottest_c):
            heating_k_s = interval.heat_j / elapsed_s / self.bounds.heat_j_per_k
            self.thermal.update(hottest_c, heating_k_s, not interval.car_stopped, elapsed_s)
            budget.cooling_k_s = max(self.thermal.cooling_k_s, 0.0)
            index = int(np.where(self.has_sensor, now.temperature_c, -np.inf).argmax())
            if self.has_sensor[index] and now.temperature_c[index] > hottest_c - SAME_SENSOR_K:
                budget.hottest_cell = index + 1
        # The learned gain may tighten the limits, but never loosen them.
        budget.heat_j_per_k = self.bounds.heat_j_per_k / max(self.thermal.heating_gain, 1.0)

    def _compare_cells(
        self, now: CellEstimates, sensor_flags: Integers, voltage_v: Array, observed_s: float
    ) -> None:
        run = self.run
        findings = self.findings
        comparison = self.comparison
        loaded = run.load.driven_s > comparison.start_driven_s
        wait_s = CONVERGENCE_S if np.isnan(now.soc_relative_std).all() else STATED_CONVERGENCE_S
        converged = not loaded or (run.totals.ticks - comparison.start_tick) * self.bounds.dt_s >= wait_s
        sound = sensor_flags & UNTRUSTED_FLAGS == 0
        trusted = sound & converged
        comparison.converged = converged and observed_s > 0.0
        comparison.sensors_sound = int(sound.sum()) >= FEWEST_CELLS
        resting = not run.load.driven_s or run.load.pause_s >= STOP_S
        findings.withdraw(sensor_flags & Flag.VOLTAGE_FAULT.value != 0)
        rested_v = np.where(sound & resting, voltage_v, np.nan)
        findings.update(now, self.energy.usable_ah, trusted, rested_v, observed_s)
        flags = self.memory.cell_flags
        flags[:] = flags & ~FINDING_FLAGS | findings.flags

        kwh_per_ah = self.energy.cut_off.kwh_per_ah
        run.row.balancing_gain_kwh = findings.balancing_gain_ah() * kwh_per_ah
        if suspects := findings.ranked(findings.confirmed):
            index, cause = suspects[0]
            _, replacing_ah = findings.gains_ah(index)
            run.row.suspect_cell = index + 1
            run.row.suspect_cause = cause
            run.row.replacement_gain_kwh = replacing_ah * kwh_per_ah
        else:
            run.row.suspect_cell = 0
            run.row.suspect_cause = Cause.NONE
            run.row.replacement_gain_kwh = UNKNOWN

    def _begin_interval(self) -> None:
        interval = self.run.interval
        shortest_ticks = max(round(FIRST_INTERVAL_S / self.bounds.dt_s), 1)
        interval.length_ticks = min(max(2 * interval.length_ticks, shortest_ticks), self._longest_ticks)
        interval.start_tick = self.run.totals.ticks
        interval.heat_j = 0.0
        interval.car_stopped = False
