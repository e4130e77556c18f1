"""What the logs show of the car on the track, or why they do not show enough."""

from dataclasses import dataclass, replace
from enum import Enum
from math import ceil, hypot, sqrt

import numpy as np

from replay.plan.car import Car, aligned, fit_car
from replay.plan.demand import Course
from replay.plan.laps import GENTLEST_C_RATE, SLOWEST_M_S, Selection, select_laps
from replay.plan.reading import TestDay
from replay.plan.request import Request
from replay.plan.speed_unit import KMH_PER_M_S, WRONG_UNIT_REMEDY, evidence_of_wrong_unit
from replay.plan.stints import Stint, find_stints, has_speed_signal
from stream.blocks import Quantity
from stream.health.bounds import DRIVER_CHANGE_S, SHORTEST_ENDURANCE_S
from stream.health.finish import PACE_STD
from stream.health.load import IDLE_C_RATE
from stream.run_time import format_run_time

NEEDED_S = 180.0  # three laps or so: the fewest that show how laps scatter
LONGEST_TICK_S = 1.0  # a longer one hides the peaks
USUAL_SPEED_KMH = 50.0  # an endurance course is laid out for about this
DRIVERS_STD = PACE_STD / sqrt(2)  # the live forecast's allowance for another driver, for each of two
LEAST_REGENERATION_SHARE = 0.005  # of the energy drawn; less is a sensor's offset or noise


class Distance(Enum):
    """Where the length of the logged laps comes from, and its standard deviation as a share."""

    SPEED = "speed", 0.01
    DOUBTFUL_SPEED = "doubtful speed", 0.08
    LAP_LENGTH = "lap length", 0.01
    GIVEN_SPEED = "given speed", 0.03
    RACE_DURATION = "race duration", 0.05
    USUAL_SPEED = "usual speed", 0.12

    def __init__(self, label: str, std: float) -> None:
        self.label = label
        self.std = std


class CannotPlanError(Exception):
    """The logs show too little to plan from. Its arguments are sentences that say what is needed."""


@dataclass(frozen=True)
class Driving:
    selection: Selection  # every lap has a speed, if only a constant one
    course: Course
    car: Car | None
    distance: Distance
    speed_problem: str | None  # why there is no car, as a clause
    regeneration_w: float  # the logged peak; 0 if there was none
    pace_std: float  # of the energy for each kilometre without a cap, as a share

    @property
    def logged_m(self) -> float:
        return float(self.course.speed_m_s.sum() * self.course.dt_s)

    @property
    def mean_speed_kmh(self) -> float:
        return KMH_PER_M_S * float(self.course.speed_m_s.mean())

    @property
    def lap_m(self) -> float | None:
        return self.logged_m / len(self.selection.laps) if self.selection.flying else None


def study_driving(day: TestDay, request: Request, capacity_ah: float, full_wh: float) -> Driving:
    """`capacity_ah` and `full_wh` are the pack's nominal ones."""
    if day.pack.dt_s > LONGEST_TICK_S:
        raise CannotPlanError(
            f"rate_hz = {day.pack.settings.rate_hz:g} hides the peaks of power.",
            "A plan needs the current at least once a second, and rate_hz of 1 or more.",
        )
    stints = [stint for run in day.runs for stint in find_stints(run, capacity_ah, day.pack.dt_s)]
    timed = [stint for stint in stints if stint.has_speed]
    car = None
    distance = Distance.SPEED
    if sum(stint.duration_s for stint in timed) >= NEEDED_S:
        loaded = [stint for stint in timed if stint.power_w.mean() >= GENTLEST_C_RATE * full_wh]
        counted = not any(map(has_speed_signal, day.runs))
        car = fit_car(loaded) if loaded and not counted else None
        if evidence := evidence_of_wrong_unit(day.runs, loaded, car, full_wh):
            raise CannotPlanError(f"The speed cannot be right: {evidence}.", WRONG_UNIT_REMEDY)
        stints = [aligned(stint, car.lag_s) for stint in timed] if car else timed
        problem = None
        if counted:
            problem = "an odometer is too coarse to give the speed"
        elif car is None:
            problem = "the speed does not follow the power, as if it were slow, noisy or spinning"
            distance = Distance.DOUBTFUL_SPEED
    else:
        stints = [replace(stint, speed_m_s=np.full(len(stint), np.nan)) for stint in stints]
        named = day.layout.quantities & {Quantity.SPEED, Quantity.DISTANCE}
        problem = "the speed was missing or zero" if named else "the pack file names no [signals] speed"
    selection = select_laps(stints, full_wh, NEEDED_S)
    if selection.duration_s < NEEDED_S:
        raise CannotPlanError(*_too_little(day, selection, capacity_ah, full_wh))
    if not selection.laps[0].has_speed:
        selection, distance = _with_constant_speed(selection, day, request)
    course = Course.of(selection.mixed())
    regenerated_w = np.maximum(-course.power_w, 0.0)
    regenerates = regenerated_w.sum() > LEAST_REGENERATION_SHARE * course.power_w.sum()
    regeneration_w = float(regenerated_w.max()) if regenerates else 0.0
    return Driving(selection, course, car, distance, problem, regeneration_w, _pace_std(selection.laps))


def _too_little(day: TestDay, selection: Selection, capacity_ah: float, full_wh: float) -> list[str]:
    had_s = selection.duration_s
    missing_s = 10 * ceil((NEEDED_S - had_s) / 10)
    found = f"only {format_run_time(had_s)} of" if had_s else "no"
    sentences = [
        f"The logs hold {found} driving at race pace, and a plan needs {NEEDED_S / 60:.0f} minutes.",
        f"Drive at least {format_run_time(missing_s)} more, or about {ceil(missing_s / 60)} flying "
        f"lap{'s' * (missing_s > 60)}. Ten laps from a rested pack, with a rest after them, make a good "
        "plan.",
    ]
    if selection.gentle_s:
        sentences.append(
            f"{format_run_time(selection.gentle_s)} was charging or too gentle to count: under "
            f"{GENTLEST_C_RATE * full_wh / 1000:.2g} kW or {KMH_PER_M_S * SLOWEST_M_S:.0f} km/h on average."
        )
    if selection.slow_s:
        sentences.append(f"{format_run_time(selection.slow_s)} was far slower than the rest.")
    unsound = sum(
        (~run.sound & (np.abs(run.current_a) > IDLE_C_RATE * capacity_ah)).sum() for run in day.runs
    )
    if (unsound_s := unsound * day.pack.dt_s) >= 0.1 * NEEDED_S:
        sentences.append(
            f"For {format_run_time(unsound_s)} the current was faulty or missing. Mend that first."
        )
    return sentences


def _with_constant_speed(selection: Selection, day: TestDay, request: Request) -> tuple[Selection, Distance]:
    race = day.pack.settings.race
    race_km = race.distance_km or request.distance_km
    if request.mean_speed_kmh:
        distance = Distance.GIVEN_SPEED
        speed_m_s = request.mean_speed_kmh / KMH_PER_M_S
    elif selection.flying and race.lap_km:
        distance = Distance.LAP_LENGTH
        speed_m_s = 1000.0 * race.lap_km * len(selection.laps) / selection.duration_s
    elif race.duration_s and race_km:
        distance = Distance.RACE_DURATION
        speed_m_s = 1000.0 * race_km / (race.duration_s - driver_change_s(race.stop_s, race.duration_s))
    else:
        distance = Distance.USUAL_SPEED
        speed_m_s = USUAL_SPEED_KMH / KMH_PER_M_S
    laps = [replace(lap, speed_m_s=np.full(len(lap), speed_m_s)) for lap in selection.laps]
    return replace(selection, laps=laps), distance


def driver_change_s(given_s: float | None, duration_s: float) -> float:
    if given_s is not None:
        return given_s
    return DRIVER_CHANGE_S if duration_s >= SHORTEST_ENDURANCE_S else 0.0


def _pace_std(laps: list[Stint]) -> float:
    """The race's drivers, the laps' scatter, and their drift over the day."""
    energy = np.array([lap.power_w.sum() for lap in laps])
    length = np.array([lap.speed_m_s.sum() for lap in laps])
    if len(laps) < 2:
        return DRIVERS_STD
    mean = energy.sum() / length.sum()
    scatter = float(np.std(energy / length, ddof=1)) / mean / sqrt(len(laps))
    half = len(laps) // 2
    drift = (
        0.5 * (energy[half:].sum() / length[half:].sum() - energy[:half].sum() / length[:half].sum()) / mean
    )
    return hypot(DRIVERS_STD, max(scatter, abs(drift)))
