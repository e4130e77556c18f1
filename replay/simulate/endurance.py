"""A simulated endurance: the car's demand for power, met by a pack of unequal cells that warm up."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from replay.simulate.car import Drive, drive_endurance
from replay.simulate.cells import CellModel, Cells, DiffusionCells, Spread
from replay.simulate.track import positions_m
from stream.blocks import Array
from stream.config.pack import Pack

STEP_S = 0.1
CAR_CELLS = 140  # the car is built for this many cells; a shorter pack gets its share of the power
HEAT_J_PER_K_AH = 24.0  # 70 g of cell for each 3 Ah
COOLING_W_PER_K_AH = 0.022  # with the fans running; a third of it without
REGENERATION_CEILING_V = 0.03  # below the cells' limit: the BMS hands the rest to the friction brakes
RESISTANCE_EVERY = 10  # steps between two evaluations of the true resistance


@dataclass(frozen=True)
class Fault:
    """What is wrong with one cell."""

    capacity: float = 1.0  # a factor
    resistance: float = 1.0  # a factor
    cooling: float = 1.0  # a factor
    soc: float = 0.0  # added at the start


FAULTS = {
    "weak": Fault(capacity=0.90, resistance=1.06),
    "low_capacity": Fault(capacity=0.92),
    "high_resistance": Fault(resistance=1.30),
    "unbalanced": Fault(soc=-0.07),
    "hot": Fault(cooling=0.45),
}


@dataclass(frozen=True)
class Scenario:
    """One endurance. The same seed gives the same car, cells and noise, whatever the fault."""

    seed: int = 1
    fault: Fault | None = FAULTS["weak"]
    faulty_cell: int | None = None  # counts from 1; drawn from the seed if absent
    more_faults: Mapping[int, Fault] = field(default_factory=dict)  # by cell
    duration_s: float | None = None  # cuts the run short
    distance_km: float = 22.0
    stops_s: tuple[float, float, float] = (20.0, 180.0, 60.0)  # on the grid, changing drivers, after the flag
    pace: float = 1.0  # the share of the usual grip that the drivers use
    soc: float = 0.97
    ambient_c: float = 30.0
    cells: CellModel = field(default=DiffusionCells)


@dataclass(frozen=True)
class Truth:
    """What really happened. Row k is the state at `time_s[k]`, and the step that begins then."""

    time_s: Array  # (T,)
    current_a: Array  # (T,) held through the step
    speed_m_s: Array  # (T,)
    contactor_closed: Array  # (T,) 1 or 0
    voltage_v: Array  # (T, N) at the end of the step
    soc: Array  # (T, N)
    capacity_ah: Array  # (T, N)
    resistance_ohm: Array  # (T, N)
    temperature_c: Array  # (T, N)
    faulty_cell: int | None  # counts from 1
    retired_s: float | None  # when a cell reached cut-off and stopped the car
    position_m: Array | None = None  # (T, 2) east and north of the grid; None for a pack on a bench


@dataclass
class Battery:
    """The cells in their box. A deep copy can try a current without disturbing the run."""

    cells: Cells
    temperature_c: Array  # (N,)
    cooling_w_per_k: Array  # (N,)
    heat_j_per_k: float
    ambient_c: float

    def step(self, current_a: float, fans: bool = True) -> Array:
        """Hold a current for one step, and return the cells' voltages at its end."""
        voltage_v, heat_w = self.cells.step(current_a, self.temperature_c, STEP_S)
        cooled_w = (self.temperature_c - self.ambient_c) * self.cooling_w_per_k * (1.0 if fans else 1 / 3)
        self.temperature_c = self.temperature_c + (heat_w - cooled_w) * (STEP_S / self.heat_j_per_k)
        return voltage_v


def build_battery(pack: Pack, scenario: Scenario) -> tuple[Battery, int | None]:
    """Build the scenario's pack, a season old and freshly balanced. Return it with its faulty cell."""
    rng = np.random.default_rng([scenario.seed, 0])
    count = pack.settings.series
    capacity = rng.normal(0.975, 0.006, count)
    resistance = rng.normal(1.05, 0.03, count)
    soc = scenario.soc + rng.normal(0.0, 0.003, count)
    # The air warms on its way along each segment of 20 cells.
    cooling = rng.normal(1.0, 0.03, count) * (1.08 - 0.16 * (np.arange(count) % 20) / 19)
    cell = scenario.faulty_cell or int(rng.integers(count)) + 1
    faults = {**scenario.more_faults, **({cell: scenario.fault} if scenario.fault else {})}
    for number, fault in faults.items():
        capacity[number - 1] = np.median(capacity) * fault.capacity
        resistance[number - 1] = np.median(resistance) * fault.resistance
        cooling[number - 1] *= fault.cooling
        soc[number - 1] += fault.soc
    size_ah = pack.cell.capacity_ah * pack.size
    battery = Battery(
        scenario.cells(pack, Spread(capacity, resistance, np.minimum(soc, 1.0))),
        np.full(count, scenario.ambient_c),
        COOLING_W_PER_K_AH * size_ah * cooling,
        HEAT_J_PER_K_AH * size_ah,
        scenario.ambient_c,
    )
    return battery, cell if scenario.fault else None


def simulate(pack: Pack, scenario: Scenario) -> Truth:
    """Drive the scenario with the pack's cells."""
    rng = np.random.default_rng([scenario.seed, 1])
    drive = drive_endurance(scenario.distance_km, scenario.stops_s, scenario.pace, STEP_S, rng)
    steps = len(drive.power_w)
    if scenario.duration_s is not None:
        steps = min(steps, max(round(scenario.duration_s / STEP_S), 1))
    battery, faulty_cell = build_battery(pack, scenario)
    truth = _run(
        pack, battery, Drive(*(column[:steps].copy() for column in vars(drive).values())), faulty_cell
    )
    last_step = steps if truth.retired_s is None else round(truth.retired_s / STEP_S) - 1
    return replace(truth, position_m=positions_m(drive, STEP_S)[np.minimum(np.arange(steps), last_step)])


def _run(pack: Pack, battery: Battery, drive: Drive, faulty_cell: int | None) -> Truth:
    steps = len(drive.power_w)
    cells = battery.cells
    current_a = np.zeros(steps)
    voltage_v, soc, capacity_ah, resistance_ohm, temperature_c = np.empty((5, steps, len(cells.soc)))
    ceiling_v = pack.cell.voltage_max_v - REGENERATION_CEILING_V
    last_a = 0.0
    last_v = battery.step(0.0)
    retired_s = None
    for k in range(steps):
        if k % RESISTANCE_EVERY == 0:
            ohm = cells.resistance_ohm(battery.temperature_c)
            mean_ohm = float(ohm.mean())
        soc[k] = cells.soc
        capacity_ah[k] = cells.capacity_ah
        resistance_ohm[k] = ohm
        temperature_c[k] = battery.temperature_c
        unloaded_v = last_v + last_a * ohm
        last_a = _current_for(drive.power_w[k] / CAR_CELLS, unloaded_v.sum() / len(ohm), mean_ohm)
        if last_a < 0.0:
            last_a = min(max(last_a, float(((unloaded_v - ceiling_v) / ohm).max())), 0.0)
        current_a[k] = last_a
        last_v = battery.step(last_a, fans=drive.contactor_closed[k] > 0)
        voltage_v[k] = last_v
        if retired_s is None and last_v.min() < pack.cell.voltage_min_v:
            retired_s = (k + 1) * STEP_S
            for column in vars(drive).values():
                column[k + 1 :] = 0.0
    return Truth(
        np.arange(steps) / round(1 / STEP_S), current_a, drive.speed_m_s, drive.contactor_closed,
        voltage_v, soc, capacity_ah, resistance_ohm, temperature_c, faulty_cell, retired_s,
    )  # fmt: skip


def _current_for(power_w: float, unloaded_v: float, ohm: float) -> float:
    """Solve P = I (E - R I), or draw the most power that there is."""
    return float(unloaded_v - max(unloaded_v**2 - 4.0 * ohm * power_w, 0.0) ** 0.5) / (2.0 * ohm)
