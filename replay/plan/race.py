"""One race: the laps' demand for power, met by the live answers' cell and thermal models.

It is driven on past the flag and past cut-off, so that both the margin and its uncertainty can be read off.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from replay.plan.cells import Cells
from replay.plan.demand import Demand
from replay.plan.heating import warm
from stream.blocks import Array
from stream.compiled import equation, lean_kernel
from stream.health.bounds import Bounds
from stream.health.cell_model import Cell, Shared, apply_current, cell_voltage
from stream.models.circuit import Circuit, core_temperature
from stream.records import Record, Records, new_records

PERIOD_S = 5.0
PERIODS_BETWEEN_SEARCHES = 4  # for the lowest and the fullest cell
OVERRUN_V = 0.3  # below cut-off: further than any likely error of the model
LOWEST_SOC = -0.03
SPARE_PERIODS = 1.5  # over those that the pack's full charge would last at its highest voltage
LONGEST_RACE_S = 12 * 3600.0  # bounds the work where regeneration returns nearly all
STANDING_COOLING_SHARE = 0.25  # of the cooling while driving; the fans are usually off at the driver change


class Conditions(NamedTuple):
    ambient_c: float
    heating_k_per_j: float  # of the hottest sensor, for the mean cell's heat; 0 without a thermal model
    cooling_per_s: float
    mean_share: float  # the mean cell's rise over the hottest sensor's
    stop_at_m: float  # the driver change
    stop_s: float


class Period(Record):
    """A few seconds of driving."""

    duration_s: float = 0.0
    heat_j: float = 0.0  # made by the mean cell
    stop_s: float = 0.0  # the car stands for this long after it
    end_m: float = 0.0
    hottest_c: float = 0.0  # at its end
    # The moment of its lowest cell voltage.
    lowest_v: float = np.inf
    lowest_cell: int = 0  # counts from 0
    sag_v: float = 0.0
    current_a: float = 0.0
    distance_m: float = 0.0
    energy_j: float = 0.0  # the pack's, since the start
    drawn_ah: float = 0.0


def run_race(
    circuit: Circuit, bounds: Bounds, cells: Cells, demand: Demand, conditions: Conditions
) -> Records:
    """Return its `Period` records."""
    full_j = 3600.0 * cells.mean["capacity_ah"].item() * bounds.max_v * bounds.series
    mean_w = max(demand.j_per_m / demand.s_per_m, full_j / LONGEST_RACE_S)
    count = ceil(SPARE_PERIODS * full_j / mean_w / PERIOD_S)
    periods = new_records(Period, count)
    scratch = (cells.each.copy(), cells.mean.copy(), new_records(Shared), np.zeros(len(circuit.tau_s)))
    return periods[: _race(circuit, bounds, *scratch, demand, conditions, periods)]


@lean_kernel
def _race(
    circuit: Circuit,
    bounds: Bounds,
    cells: Records,
    mean_cell: Records,
    shared_state: Records,
    branch_a: Array,
    demand: Demand,
    conditions: Conditions,
    periods: Records,
) -> int:
    """Fill the periods, and return how many."""
    mean: Cell = mean_cell[0]
    shared: Shared = shared_state[0]
    hottest_c = conditions.ambient_c
    stop_s = conditions.stop_s
    distance_m = 0.0
    energy_j = 0.0
    peak_a = 0.0
    lowest = 0
    fullest = 0
    t = 0
    for p in range(len(periods)):
        period: Period = periods[p]
        mean_c = conditions.ambient_c + conditions.mean_share * (hottest_c - conditions.ambient_c)
        mean.core_c = core_temperature(mean_c, shared.heat, circuit.core_k)
        for i in range(len(cells)):
            cells[i].core_c = mean.core_c
        if p % PERIODS_BETWEEN_SEARCHES == 0:
            lowest, fullest = _extreme_cells(circuit, cells, shared, branch_a, peak_a)
        shared.model_v = _voltage(circuit, mean, shared, branch_a, shared.current_a)

        while period.duration_s < PERIOD_S:
            dt_s = demand.dt_s[t]
            current_a = _current_for(demand.power_w[t] / bounds.series, mean, shared, bounds.min_v)
            if current_a < 0.0:  # the friction brakes take what would overcharge a cell
                room_v = bounds.max_v - _voltage(circuit, cells[fullest], shared, branch_a, shared.current_a)
                current_a = min(
                    max(current_a, shared.current_a - room_v / cells[fullest].resistance_ohm), 0.0
                )
            apply_current(circuit, shared, branch_a, current_a, mean.core_c, dt_s)
            rested_v, sag_v = cell_voltage(
                circuit, mean, shared.drawn_ah, shared.hysteresis, current_a, branch_a
            )
            shared.model_v = rested_v - sag_v
            distance_m += demand.step_m[t]
            energy_j += current_a * shared.model_v * bounds.series * dt_s
            peak_a = max(peak_a, current_a)
            period.duration_s += dt_s
            period.heat_j += current_a * sag_v * dt_s
            lowest_v = _voltage(circuit, cells[lowest], shared, branch_a, current_a)
            if lowest_v < period.lowest_v:
                period.lowest_v = lowest_v
                period.lowest_cell = lowest
                period.sag_v = sag_v
                period.current_a = current_a
                period.distance_m = distance_m
                period.energy_j = energy_j
                period.drawn_ah = shared.drawn_ah
            t = (t + 1) % len(demand.dt_s)

        heating_k_s = conditions.heating_k_per_j * period.heat_j / period.duration_s
        hottest_c = warm(
            hottest_c, conditions.ambient_c, heating_k_s, conditions.cooling_per_s, period.duration_s
        )
        period.end_m = distance_m
        period.hottest_c = hottest_c
        if stop_s > 0.0 and distance_m >= conditions.stop_at_m:
            apply_current(circuit, shared, branch_a, 0.0, mean.core_c, stop_s)
            cooling_per_s = STANDING_COOLING_SHARE * conditions.cooling_per_s
            hottest_c = warm(hottest_c, conditions.ambient_c, 0.0, cooling_per_s, stop_s)
            period.stop_s = stop_s
            stop_s = 0.0
        lowest_soc = cells[lowest].soc - shared.drawn_ah / cells[lowest].capacity_ah
        if period.lowest_v < bounds.min_v - OVERRUN_V or lowest_soc < LOWEST_SOC:
            return p + 1
    return len(periods)


@equation
def _voltage(circuit: Circuit, cell: Cell, shared: Shared, branch_a: Array, current_a: float) -> float:
    rested_v, sag_v = cell_voltage(circuit, cell, shared.drawn_ah, shared.hysteresis, current_a, branch_a)
    return rested_v - sag_v


@equation
def _extreme_cells(
    circuit: Circuit, cells: Records, shared: Shared, branch_a: Array, peak_a: float
) -> tuple[int, int]:
    """The cell that is lowest under the peak current, and the one that is highest without current."""
    lowest = 0
    fullest = 0
    lowest_v = np.inf
    highest_v = -np.inf
    for i in range(len(cells)):
        unloaded_v = _voltage(circuit, cells[i], shared, branch_a, 0.0)
        loaded_v = unloaded_v - peak_a * cells[i].resistance_ohm
        if loaded_v < lowest_v:
            lowest_v = loaded_v
            lowest = i
        if unloaded_v > highest_v:
            highest_v = unloaded_v
            fullest = i
    return lowest, fullest


@equation
def _current_for(power_w: float, mean: Cell, shared: Shared, min_v: float) -> float:
    """Solve P = I (E - R I). Past cut-off, where the voltage collapses, the current rises no further."""
    ohm = mean.resistance_ohm
    unloaded_v = shared.model_v + ohm * shared.current_a
    loaded_v = 0.5 * (unloaded_v + np.sqrt(max(unloaded_v**2 - 4.0 * ohm * power_w, 0.0)))
    return power_w / max(loaded_v, min_v - OVERRUN_V)
