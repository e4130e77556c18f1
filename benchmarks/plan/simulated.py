"""A simulated test day for the planner, and the races that would really follow."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.plan.cars import CELLS, DRIVER_CHANGE_S, LIMIT_C, RACE_KM, STEP_S, Batteries, Car, drive_stint
from stream.blocks import Array
from stream.config.pack import Pack, load_pack

RULES_W = 80e3
START_SOC = 0.97
START_SOC_STD = 0.005  # of the true charge at the race's start
CUT_OFF_V = 2.8
TEST_STINTS_KM = (5.0, 5.0)
RESTS_S = (30.0, 240.0, 240.0)
TRIED_CAPS_W = np.geomspace(8e3, RULES_W, 48)  # 5% apart; the best cap is interpolated between two

PACK_FILE = """name = "simulated"
series = {cells}
parallel = {parallel}
cell = "samsung-30t"

[signals]
time = "time_s"
current = "current_a"
cell_voltage = "v{{cell}}"
temperature = "t{{sensor}}"
temperature_map = "in order"
speed = {{ signal = "speed", unit = "m/s" }}

[limits]
cell_min_v = {cut_off_v}
power_kw = {power_kw}
"""


@dataclass(frozen=True)
class Races:
    """One for each cap. The caps are the whole car's."""

    caps_w: Array
    lowest_v: Array  # until the flag
    hottest_c: Array
    energy_kwh: Array
    driving_s: Array

    @property
    def finished(self) -> Array:
        return (self.lowest_v > CUT_OFF_V) & (self.hottest_c <= LIMIT_C)

    def limited_by(self) -> str:
        """What ends the race just above the best cap."""
        above = np.flatnonzero(self.caps_w > self.best_cap_w())
        if not above.size:
            return "the rules"
        return "heat" if self.hottest_c[above[self.caps_w[above].argmin()]] > LIMIT_C else "cut-off"

    def best_cap_w(self) -> float:
        """The highest that finishes, between the caps that were tried. NaN if none does."""
        order = np.argsort(self.caps_w)
        caps_w = self.caps_w[order]
        if not (finished := np.flatnonzero(self.finished[order])).size:
            return np.nan
        last = finished[-1]
        if last == len(caps_w) - 1:
            return float(caps_w[-1])
        spares = (self.lowest_v[order] - CUT_OFF_V, LIMIT_C - self.hottest_c[order])
        share = min(spare[last] / (spare[last] - spare[last + 1]) for spare in spares if spare[last + 1] <= 0)
        return float(caps_w[last] + share * (caps_w[last + 1] - caps_w[last]))


def write_pack(car: Car, folder: Path) -> Pack:
    power_kw = RULES_W * car.share / 1000
    text = PACK_FILE.format(cells=CELLS, parallel=car.parallel, cut_off_v=CUT_OFF_V, power_kw=power_kw)
    (folder / "pack.toml").write_text(text, "utf-8")
    return load_pack(folder / "pack.toml")


def log_test_day(car: Car, pack: Pack, stints_km: tuple[float, ...] = TEST_STINTS_KM) -> dict[str, Array]:
    """Stints flat out between rests, as sensors with noise, lag and errors of gain log them."""
    rng = np.random.default_rng([car.seed, 1])
    parts = [np.zeros((2, round(RESTS_S[0] / STEP_S)))]
    for km, rest_s in zip(stints_km, RESTS_S[1:], strict=False):
        parts.append(np.array(drive_stint(car, 1000 * km, np.array([RULES_W]), rng)[0]))
        parts.append(np.zeros((2, round(rest_s / STEP_S))))
    speed_m_s, power_w = np.concatenate(parts, axis=1)
    battery = Batteries(car, pack, 1, rng.uniform(0.88, 0.97), car.test_ambient_c)
    count = len(power_w)
    current_a = np.empty(count)
    voltage_v = np.empty((count, CELLS))
    can_c = np.empty((count, CELLS))
    for t in range(count):
        battery.step(power_w[t : t + 1], speed_m_s[t : t + 1])
        current_a[t] = battery.current_a[0]
        voltage_v[t] = battery.voltage_v[0]
        can_c[t] = battery.can_c[0]
    time_s = STEP_S * np.arange(count)
    late_m_s = np.interp(time_s - rng.uniform(0.0, 0.8), time_s, speed_m_s) * rng.normal(1.0, 0.01)
    voltage_v = np.round(voltage_v + rng.normal(0.0, 0.001, voltage_v.shape), 3)
    can_c = np.round(can_c + rng.normal(0.0, 0.15, can_c.shape), 1)
    return {
        "time_s": time_s,
        "current_a": current_a * rng.normal(1.0, 0.01) + rng.normal(0.0, 0.05) + rng.normal(0.0, 0.2, count),
        "speed": late_m_s + rng.normal(0.0, 0.1, count) * (late_m_s > 0),
        **{f"v{cell + 1}": voltage_v[:, cell] for cell in range(CELLS)},
        **{f"t{cell + 1}": can_c[:, cell] for cell in range(CELLS)},
    }


def write_log(path: Path, columns: dict[str, Array]) -> Path:
    pq.write_table(pa.table(columns), path)
    return path


def race(car: Car, pack: Pack, caps_w: Array, distance_km: float = RACE_KM, soc: float = START_SOC) -> Races:
    """The same two drivers race under each cap."""
    rng = np.random.default_rng([car.seed, 2])
    stints = [drive_stint(car, 500 * distance_km, caps_w, rng) for _ in range(2)]
    stop = np.zeros((2, round(DRIVER_CHANGE_S / STEP_S)))
    drives = [np.concatenate([first, stop, second], axis=1) for first, second in zip(*stints, strict=True)]
    steps = np.array([drive.shape[1] for drive in drives])
    speed_m_s, power_w = np.stack(
        [np.pad(drive, ((0, 0), (0, steps.max() - drive.shape[1]))) for drive in drives], -1
    )
    battery = Batteries(car, pack, len(caps_w), rng.normal(soc, START_SOC_STD), car.race_ambient_c)
    lowest_v = np.full(len(caps_w), np.inf)
    hottest_c = np.full(len(caps_w), -np.inf)
    for t in range(steps.max()):
        # A car is driven a little past cut-off, so that the best cap can be interpolated.
        battery.step(power_w[t] * (lowest_v > CUT_OFF_V - 0.4), speed_m_s[t])
        np.minimum(lowest_v, battery.voltage_v.min(axis=1), out=lowest_v, where=t < steps)
        np.maximum(hottest_c, battery.can_c.max(axis=1), out=hottest_c, where=t < steps)
    return Races(
        caps_w, lowest_v, hottest_c, power_w.sum(axis=0) * STEP_S / 3.6e6, steps * STEP_S - DRIVER_CHANGE_S
    )
