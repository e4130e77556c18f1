"""What the logged laps would ask of the battery under another cap, regeneration limit or pace.

The car follows the logged speed along the track. Where the cap holds it back, it falls short of the logged
kinetic energy. The driver then stays on the throttle until the two meet again, usually in the next braking
zone. So the corners keep their speed, and without a cap the result is exactly what was logged.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import label, maximum_filter1d, uniform_filter1d

from replay.plan.car import EFFICIENCY, LEAST_SPEED_M_S, Car, battery_power, driving_power
from replay.plan.stints import Stint, odd_ticks
from stream.blocks import Array
from stream.compiled import lean_kernel
from stream.learning.robust import ratio

CRAWLING_M_S = 0.5  # keeps the time of a step finite
OVERLAP_S = 0.5  # the filters of speed and power blur the change between throttle and brake this much
SMOOTHING_S = 0.5  # of the speed, whose noise would pass for braking
ONSET_S = 0.2  # a filtered speed shows the full braking this long after it began
MOTORS_BRAKING_SHARE = 0.5  # for regeneration that was not logged; the friction brakes take the rest


class Setting(NamedTuple):
    """What the team sets in the car. Both are at the battery's terminals."""

    cap_w: float
    regeneration_w: float
    added_regeneration: bool = False  # the car logged none, so its braking is taken to give some


class Demand(NamedTuple):
    """Each array is (T,): one step for each logged tick."""

    power_w: Array
    dt_s: Array
    step_m: Array

    @property
    def j_per_m(self) -> float:
        return float(self.power_w @ self.dt_s / self.step_m.sum())

    @property
    def s_per_m(self) -> float:
        return float(self.dt_s.sum() / self.step_m.sum())

    @property
    def heat_per_m(self) -> float:
        """In proportion to the cells' heat."""
        return float(self.power_w**2 @ self.dt_s / self.step_m.sum())


class _PointMass(NamedTuple):
    inertia_kg: float
    drag_per_m: float
    rolling_m_s2: float
    loss_s: float
    force_n: float


@dataclass(frozen=True)
class Course:
    """The chosen laps, end to end. Each array is (T,)."""

    dt_s: float
    power_w: Array
    speed_m_s: Array
    gain_m2_s2: Array  # of v²/2 in the tick; taken within each lap, so that a join is no jump

    @classmethod
    def of(cls, laps: Sequence[Stint]) -> "Course":
        speeds = [uniform_filter1d(lap.speed_m_s, odd_ticks(SMOOTHING_S, lap.dt_s)) for lap in laps]
        return cls(
            laps[0].dt_s,
            np.concatenate([lap.power_w for lap in laps]),
            np.concatenate(speeds),
            np.concatenate([np.diff(0.5 * speed**2, prepend=0.5 * speed[0] ** 2) for speed in speeds]),
        )


def demand_of(course: Course, car: Car | None, setting: Setting, pace: float = 1.0) -> Demand:
    """`pace` multiplies the speed, and so its square the forces. Without a car, the power is only clipped."""
    demand = Demand(
        pace**3 * course.power_w,
        np.full(len(course.power_w), course.dt_s / pace),
        course.speed_m_s * course.dt_s,
    )
    if car is not None:
        mass = _PointMass(
            float(car.inertia_kg),
            float(car.drag_per_m),
            float(car.rolling_m_s2),
            float(car.loss_s),
            pace**2 * car.force_n,
        )
        speed_m_s = np.maximum(pace * course.speed_m_s, CRAWLING_M_S)
        braked = pace**2 * _braked_m2_s2(course, car)
        _drive(mass, float(setting.cap_w), setting.added_regeneration, speed_m_s, braked, demand)
    else:  # less goes into the car, so less can come back
        drawn_w = np.maximum(demand.power_w, 0.0)
        demand.power_w[demand.power_w < 0.0] *= np.minimum(drawn_w, setting.cap_w).sum() / drawn_w.sum()
    np.clip(demand.power_w, -setting.regeneration_w, setting.cap_w, out=demand.power_w)
    return demand


def _braked_m2_s2(course: Course, car: Car) -> Array:
    """What the brakes took from v²/2 in each tick: whatever the power and the resistances do not explain.

    Taken tick by tick, a tenth of a second between speed and power would move a cap's saving by several
    percent. So it is summed over each corner, and spread over the ticks that slow down off the throttle.
    """
    dt_s = course.dt_s
    ticks = np.arange(len(course.power_w))
    speed_m_s = np.maximum(course.speed_m_s, CRAWLING_M_S)
    gain = np.interp(ticks - car.late_s / dt_s, ticks, course.gain_m2_s2)
    slowed = -gain - (car.drag_per_m * speed_m_s**2 + car.rolling_m_s2) * speed_m_s * dt_s
    driven = driving_power(np.maximum(course.power_w, 0.0) / car.inertia_kg, speed_m_s, car.loss_s) * dt_s

    window = 2 * round(OVERLAP_S / dt_s) + 1
    off_power = course.power_w <= car.under_power_w
    corner, _ = label(maximum_filter1d(off_power, window))
    lifted = off_power | (course.power_w < 0.5 * maximum_filter1d(course.power_w, window))
    ahead = round(ONSET_S / dt_s)
    sharpened = maximum_filter1d(slowed, ahead + 1, origin=-((ahead + 1) // 2))
    weight = np.maximum(sharpened, 0.0) * (lifted & (corner > 0))
    total = np.maximum(np.bincount(corner, slowed + driven), 0.0)
    return weight * np.nan_to_num(ratio(total, np.bincount(corner, weight).astype(float)))[corner]


@lean_kernel
def _drive(
    car: _PointMass,
    cap_w: float,
    add_regeneration: bool,
    logged_m_s: Array,
    braked_m2_s2: Array,
    demand: Demand,
) -> None:
    """Turn the logged power and time of each step in `demand` into those under the cap.

    Energies are for each unit of mass.
    """
    shortfall = 0.0  # of v²/2
    corner_m_s = 0.0  # the lowest logged speed since the shortfall began
    for t in range(len(logged_m_s)):
        logged_w = demand.power_w[t]
        logged_s = demand.dt_s[t]
        step_m = logged_m_s[t] * logged_s
        # The car is never slower than it left the corner, unless the cap cannot hold that speed.
        # Otherwise a GPS speed that falls without braking would bring it to a halt.
        corner_m_s = min(corner_m_s, logged_m_s[t]) if shortfall > 0.0 else logged_m_s[t]
        held_m_s = cap_w / car.inertia_kg / (car.drag_per_m * corner_m_s**2 + car.rolling_m_s2)
        least_m_s = max(min(corner_m_s, held_m_s), CRAWLING_M_S)
        shortfall = min(shortfall, 0.5 * (logged_m_s[t] ** 2 - least_m_s**2))
        speed_m_s = np.sqrt(logged_m_s[t] ** 2 - 2.0 * shortfall)
        dt_s = step_m / speed_m_s
        power_w = logged_w
        braked = braked_m2_s2[t]

        if shortfall > 0.0 or logged_w > cap_w:
            driven = driving_power(max(logged_w, 0.0) / car.inertia_kg, logged_m_s[t], car.loss_s) * logged_s
            saved_drag = 2.0 * car.drag_per_m * shortfall * step_m
            needed = driven - braked + shortfall - saved_drag
            most_w = min(cap_w, max(car.force_n * speed_m_s, logged_w))
            most = driving_power(most_w / car.inertia_kg, speed_m_s, car.loss_s) * dt_s
            shortfall = max(needed - most, 0.0)
            power_w = car.inertia_kg * battery_power(
                min(max(needed, 0.0), most) / dt_s, speed_m_s, car.loss_s
            )
            if needed < 0.0 < braked:
                power_w = min(logged_w, 0.0) * min(-needed / braked, 1.0)
            braked = -needed
        if add_regeneration and speed_m_s > LEAST_SPEED_M_S:
            power_w -= MOTORS_BRAKING_SHARE * EFFICIENCY**2 * car.inertia_kg * max(braked, 0.0) / dt_s
        demand.power_w[t] = power_w
        demand.dt_s[t] = dt_s
