"""Simulated cycles that change their kind of load at random, spliced from the tuning cycles' power."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.protocol import CELLS, Trial, read_cycle
from replay.evaluate.single_cell import single_cell_pack
from replay.simulate.cells import Cells, DiffusionCells, Spread
from stream.blocks import Array
from stream.config.pack import Pack
from stream.models import circuit as model

PIECE_S = (100, 700)  # the range of a piece's length
LONGEST_S = 30_000
HEAT_J_PER_K = 60.0
COOLING_W_PER_K = 0.15
# The Panasonic's cycles draw this share of the Samsung's power, by their peaks on US06.
POWER_SHARES = {"samsung-30t": 1.0, "panasonic-18650pf": 0.4}


class CircuitCells:
    """The cell file's own circuit. Against it, only the forecast of the load can err."""

    def __init__(self, pack: Pack, spread: Spread) -> None:
        self._circuit = model.build_circuit(pack.cell)
        self.soc = spread.soc.copy()
        self.capacity_ah = np.full(1, pack.cell.capacity_ah)
        self._branch_a = np.zeros(len(self._circuit.tau_s))
        self._hysteresis = 1.0
        self._heat = 0.0

    def step(self, current_a: float, temperature_c: Array, dt_s: float) -> tuple[Array, Array]:
        circuit = self._circuit
        moved = model.soc_change(current_a, dt_s, circuit.capacity_ah, circuit.efficiency)
        self.soc += moved
        self._branch_a = model.relax(self._branch_a, current_a, circuit.tau_s, dt_s)
        self._hysteresis = model.advance_hysteresis(self._hysteresis, moved, circuit.hysteresis_rate)
        self._heat = model.advance_heat(
            self._heat, current_a / circuit.capacity_ah, temperature_c.item(), dt_s
        )
        core_c = model.core_temperature(temperature_c.item(), self._heat, circuit.core_k)
        soc = self.soc.item()
        voltage_v = model.terminal_voltage(circuit, soc, core_c, current_a, self._branch_a, self._hysteresis)
        return np.full(1, voltage_v), np.full(1, current_a * (model.ocv(circuit, soc, core_c) - voltage_v))

    def resistance_ohm(self, temperature_c: Array) -> Array:
        ohm = model.step_resistance(self._circuit, self.soc.item(), temperature_c.item(), model.SHORT_STEP_S)
        return np.full(1, ohm)


class SimulatedCell(NamedTuple):
    name: str  # of its cell file
    model: Callable[[Pack, Spread], Cells]
    ambient_c: int


SIMULATED_CELLS = {
    "the simulator's Samsung at 25 °C": SimulatedCell("samsung-30t", DiffusionCells, 25),
    "the Samsung's circuit at 0 °C": SimulatedCell("samsung-30t", CircuitCells, 0),
    "the Panasonic's circuit at 25 °C": SimulatedCell("panasonic-18650pf", CircuitCells, 25),
}


def power_profiles_w(data: Path) -> list[Array]:
    """Each of the Samsung's tuning cycles at 25 °C, with a value for each second."""
    cell = CELLS["samsung-30t"]
    trials = [read_cycle(cell, path) for path in cell.cycles(data, False) if path.parent.name == "25C"]
    seconds = [np.arange(0.0, trial.time_s[trial.current_a > 0.1][-1]) for trial in trials]
    return [
        np.interp(time_s, trial.time_s, trial.voltage_v * trial.current_a)
        for time_s, trial in zip(seconds, trials, strict=True)
    ]


def mixed_cycle(cell: SimulatedCell, profiles_w: list[Array], seed: int) -> Trial:
    """From full to cut-off, at 1 Hz."""
    rng = np.random.default_rng([seed, 19])
    pieces = []
    while sum(map(len, pieces)) < LONGEST_S:
        profile = profiles_w[rng.integers(len(profiles_w))]
        pieces.append(np.roll(profile, -rng.integers(len(profile)))[: rng.integers(*PIECE_S)])
    pack = single_cell_pack(cell.name)
    spread = Spread(np.ones(1), np.ones(1), np.full(1, 0.99))
    cells = cell.model(pack, spread)
    temperature_c = np.full(1, float(cell.ambient_c))
    current_a = 0.0
    voltage_v = cells.step(0.0, temperature_c, 1.0)[0].item()
    rows = []
    for power_w in np.concatenate([np.zeros(10), *pieces]) * POWER_SHARES[cell.name]:
        ohm = cells.resistance_ohm(temperature_c).item()
        unloaded_v = voltage_v + ohm * current_a
        current_a = (unloaded_v - max(unloaded_v**2 - 4.0 * ohm * power_w, 0.0) ** 0.5) / (2.0 * ohm)
        current_a = max(current_a, min((unloaded_v - pack.cell.voltage_max_v) / ohm, 0.0))
        voltages_v, heat_w = cells.step(current_a, temperature_c, 1.0)
        voltage_v = voltages_v.item()
        temperature_c += (heat_w - COOLING_W_PER_K * (temperature_c - cell.ambient_c)) / HEAT_J_PER_K
        rows.append((current_a, voltage_v, temperature_c.item(), cells.soc.item()))
        if voltage_v <= pack.cell.voltage_min_v:
            break
    columns = (np.arange(float(len(rows))), *np.array(rows).T)
    return Trial(cell.name, f"mix {seed}", cell.ambient_c, "key-on", *columns, pack.cell.capacity_ah)
