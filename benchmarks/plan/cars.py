"""Random cars on random tracks, which share no model with the planner.

The planner moves logged laps by a point mass with one efficiency. These cars are driven afresh for each cap,
with downforce, hills, a friction circle, copper and iron losses, and a driver who varies. Their cells are the
simulator's diffusion cells. Their heat passes from a core to a can, and is cooled more at speed.
"""

from dataclasses import dataclass

import numpy as np

from replay.simulate.cells import DiffusionCells, Spread
from stream.blocks import Array
from stream.config.pack import Pack

GRAVITY = 9.81
STEP_M = 2.0
STEP_S = 0.1
CELLS = 10  # stand for the whole pack, with their share of its power
RACE_KM = 22.0
DRIVER_CHANGE_S = 180.0
LIMIT_C = 60.0
STINT_GRIP_STD = 0.015  # between stints, as in the demo
CORNER_GRIP_STD = 0.04
PEDAL_STEPS = 3


@dataclass(frozen=True)
class Car:
    seed: int
    mass_kg: float
    drag_n_s2_m2: float
    downforce_n_s2_m2: float
    grip: float
    traction: float  # the share of the grip that the driven wheels have
    gear_efficiency: float
    copper_w_per_n2: float
    iron_w_s_m: float
    auxiliary_w: float
    regeneration_w: float
    radius_m: Array  # of each step of one lap
    slope: Array
    series: int
    parallel: int
    cells: Spread  # its SOC is relative to the pack's
    heat_j_per_k_ah: float
    cooling_w_per_k_ah: Array
    test_ambient_c: float
    race_ambient_c: float

    @property
    def share(self) -> float:
        return CELLS / self.series


def random_car(seed: int) -> Car:
    rng = np.random.default_rng([seed, 0])
    radius_m: list[float] = []
    while len(radius_m) * STEP_M < rng.uniform(800, 1300):
        radius_m += [np.inf] * round(rng.uniform(10, 85) / STEP_M)
        radius_m += [rng.uniform(6, 30)] * round(rng.uniform(18, 60) / STEP_M)
    around = np.linspace(0.0, 2 * np.pi, len(radius_m), endpoint=False)
    capacity = rng.uniform(0.92, 1.0) * rng.normal(1.0, 0.008, CELLS)
    resistance = rng.uniform(0.95, 1.5) * rng.normal(1.0, 0.03, CELLS)
    if rng.random() < 0.5:
        capacity[rng.integers(CELLS)] *= rng.uniform(0.88, 0.95)
    regenerates = rng.random() < 0.6
    parallel = int(rng.integers(4, 6))
    mass_kg = rng.uniform(240, 340)
    # A pack that is too small for the race flat out, as that is when a cap matters.
    pack_kwh = mass_kg * rng.uniform(0.0165, 0.021) * (1.0 if regenerates else 1.2)
    return Car(
        seed=seed,
        mass_kg=mass_kg,
        drag_n_s2_m2=rng.uniform(0.55, 1.1),
        downforce_n_s2_m2=rng.uniform(0.8, 2.4),
        grip=rng.uniform(1.15, 1.45),
        traction=rng.uniform(0.5, 0.75),
        gear_efficiency=rng.uniform(0.92, 0.97),
        copper_w_per_n2=rng.uniform(0.3e-3, 0.9e-3),
        iron_w_s_m=rng.uniform(10, 35),
        auxiliary_w=rng.uniform(100, 500),
        regeneration_w=rng.uniform(10e3, 30e3) if regenerates else 0.0,
        radius_m=np.array(radius_m),
        slope=rng.uniform(0.0, 0.03) * np.sin(around + rng.uniform(0, 2 * np.pi)),
        series=round(1000 * pack_kwh / (parallel * 3.0 * 3.65)),
        parallel=parallel,
        cells=Spread(capacity, resistance, rng.normal(0.0, 0.005, CELLS)),
        heat_j_per_k_ah=rng.uniform(20, 28),
        cooling_w_per_k_ah=rng.uniform(0.002, 0.04) * rng.uniform(0.85, 1.1, CELLS),
        test_ambient_c=rng.uniform(15, 28),
        race_ambient_c=rng.uniform(22, 40),
    )


def drive_stint(
    car: Car, length_m: float, caps_w: Array, rng: np.random.Generator
) -> list[tuple[Array, Array]]:
    """For each cap, the speed and the battery's power at each STEP_S, from rest to rest."""
    steps = round(length_m / STEP_M)
    radius_m = np.resize(car.radius_m, steps + 1)
    slope = np.resize(car.slope, steps + 1)
    corner = np.cumsum(np.r_[False, np.isinf(radius_m[:-1]) & np.isfinite(radius_m[1:])])
    grip = (
        car.grip * rng.normal(1.0, STINT_GRIP_STD) * rng.normal(1.0, CORNER_GRIP_STD, corner[-1] + 1)[corner]
    )
    lift = np.maximum(1.0 / radius_m - grip * car.downforce_n_s2_m2 / car.mass_kg, 1e-4)
    limit = np.sqrt(0.9 * grip * GRAVITY / lift)
    limit[[0, -1]] = 0.5
    inertia_kg = 1.07 * car.mass_kg

    def load_n(speed: Array) -> Array:
        return car.mass_kg * GRAVITY + car.downforce_n_s2_m2 * speed**2

    def resistance_n(speed: Array, at: int | Array) -> Array:
        sideways_n = car.mass_kg * speed**2 / radius_m[at]
        rolling_n = 0.018 * load_n(speed) + 0.04 * sideways_n**2 / load_n(speed)
        return car.drag_n_s2_m2 * speed**2 + rolling_n + car.mass_kg * GRAVITY * slope[at]

    for at in range(steps, 0, -1):
        brake_n = 0.7 * grip[at] * load_n(limit[at])
        limit[at - 1] = min(limit[at - 1], (limit[at] ** 2 + 2 * STEP_M * brake_n / inertia_kg) ** 0.5)
    speed = np.empty((steps + 1, len(caps_w)))
    speed[0] = limit[0]
    for at in range(steps):
        now = speed[at]
        spare_n = np.sqrt(
            np.maximum((grip[at] * load_n(now)) ** 2 - (car.mass_kg * now**2 / radius_m[at]) ** 2, 0)
        )
        linear = now / car.gear_efficiency
        spare_w = caps_w - car.auxiliary_w - car.iron_w_s_m * now
        motor_n = (np.sqrt(linear**2 + 4 * car.copper_w_per_n2 * spare_w) - linear) / (
            2 * car.copper_w_per_n2
        )
        force_n = np.minimum(car.traction * spare_n, motor_n) - resistance_n(now, at)
        speed[at + 1] = np.minimum(
            np.sqrt(np.maximum(now**2 + 2 * STEP_M * force_n / inertia_kg, 1)), limit[at + 1]
        )

    stints = []
    for each, cap_w in zip(speed.T, caps_w, strict=True):
        mean = 0.5 * (each[1:] + each[:-1])
        force_n = inertia_kg * np.diff(each**2) / (2 * STEP_M) + resistance_n(mean, np.arange(steps))
        motor_n = np.where(force_n > 0, force_n, 0.6 * force_n * (mean > 4) * (car.regeneration_w > 0))
        geared_w = motor_n * mean * car.gear_efficiency ** -np.sign(motor_n)
        losses_w = car.copper_w_per_n2 * motor_n**2 + car.iron_w_s_m * mean * (motor_n != 0) + car.auxiliary_w
        power_w = np.clip(geared_w + losses_w, -car.regeneration_w, cap_w)
        passed_s = np.r_[0.0, np.cumsum(STEP_M / mean)]
        time_s = np.arange(0.0, passed_s[-1], STEP_S)
        energy_j = np.interp(time_s, passed_s, np.r_[0.0, np.cumsum(power_w * STEP_M / mean)])
        smooth_w = np.convolve(np.diff(energy_j) / STEP_S, np.full(PEDAL_STEPS, 1 / PEDAL_STEPS), "same")
        stints.append((np.interp(time_s[1:], passed_s, each), smooth_w))
    return stints


class Batteries:
    """Copies of the car's pack side by side, each with its own load. Arrays are (copies, CELLS)."""

    def __init__(self, car: Car, pack: Pack, copies: int, pack_soc: float, ambient_c: float) -> None:
        spread = car.cells
        held = (0.5 + spread.soc) * spread.capacity
        soc = (held - held.min() + pack_soc * (held.min() + (spread.capacity - held).min())) / spread.capacity
        tiled = (np.tile(values, copies) for values in (spread.capacity, spread.resistance, soc))
        self._cells = DiffusionCells(pack, Spread(*tiled))
        self._car = car
        self._size_ah = pack.cell.capacity_ah * pack.size
        self._ceiling_v = pack.cell.voltage_max_v - 0.02
        self._ambient_c = ambient_c
        self._steps = 0
        self.core_c = np.full((copies, CELLS), ambient_c)
        self.can_c = self.core_c.copy()
        self.current_a = np.zeros(copies)
        self.voltage_v = self._cells.step(0.0, self.core_c.ravel(), STEP_S)[0].reshape(copies, CELLS)

    def step(self, power_w: Array, speed_m_s: Array, dt_s: float = STEP_S) -> None:
        car = self._car
        if self._steps % 50 == 0:
            self._ohm = self._cells.resistance_ohm(self.core_c.ravel()).reshape(self.core_c.shape)
        self._steps += 1
        unloaded_v = self.voltage_v + self.current_a[:, None] * self._ohm
        mean_v = unloaded_v.mean(axis=1)
        ohm = self._ohm.mean(axis=1)
        current_a = (mean_v - np.sqrt(np.maximum(mean_v**2 - 4 * ohm * power_w / car.series, 0))) / (2 * ohm)
        most_charge_a = np.minimum(((unloaded_v - self._ceiling_v) / self._ohm).max(axis=1), 0.0)
        self.current_a = np.maximum(current_a, most_charge_a)
        voltage_v, heat_w = self._cells.step(np.repeat(self.current_a, CELLS), self.core_c.ravel(), dt_s)
        self.voltage_v = voltage_v.reshape(self.core_c.shape)
        heat_j_per_k = car.heat_j_per_k_ah * self._size_ah
        through_w = (self.core_c - self.can_c) * (0.25 * self._size_ah)
        airflow = 0.25 + 0.75 * (speed_m_s[:, None] / 15.0) ** 0.6
        cooled_w = (self.can_c - self._ambient_c) * airflow * (car.cooling_w_per_k_ah * self._size_ah)
        self.core_c = self.core_c + (heat_w.reshape(through_w.shape) - through_w) * (
            dt_s / (0.8 * heat_j_per_k)
        )
        self.can_c = self.can_c + (through_w - cooled_w) * (dt_s / (0.2 * heat_j_per_k))
