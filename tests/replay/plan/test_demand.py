"""The fitted car and its laps, against cars that are driven afresh under each cap."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.plan.cars import STEP_S, drive_stint, random_car
from replay.plan.car import aligned, fit_car
from replay.plan.demand import Course, Setting, demand_of
from replay.plan.laps import select_laps
from replay.plan.stints import Stint

CAR = random_car(1009)
CAPS_W = np.array([80e3, 40e3, 25e3])
FULL_WH = 6000.0
NO_LIMIT_W = 1e9
LAG_S = 0.7


def stint_of(speed_m_s, power_w, lap=None):
    return Stint(STEP_S, power_w, speed_m_s, np.zeros(len(power_w), int) if lap is None else lap)


@pytest.fixture(scope="module")
def driven():
    return [stint_of(*each) for each in drive_stint(CAR, 5000, CAPS_W, np.random.default_rng(0))]


@pytest.fixture(scope="module")
def fitted(driven):
    """From a late and noisy speed."""
    logged = aligned(driven[0], -LAG_S)
    noise = np.random.default_rng(0).normal(0, 0.05, len(logged))
    logged = replace(logged, speed_m_s=np.abs(logged.speed_m_s + noise))
    car = fit_car([logged])
    return car, Course.of([aligned(logged, car.lag_s)])


def test_the_fit_finds_the_mass_and_the_speeds_lag(fitted):
    car, _ = fitted
    assert car.mass_kg == pytest.approx(CAR.mass_kg, rel=0.15)
    assert car.lag_s == pytest.approx(LAG_S, abs=0.25)


@pytest.mark.parametrize("which", [1, 2])
def test_a_cap_saves_and_costs_what_it_does_a_car_driven_under_it(driven, fitted, which):
    car, course = fitted
    demand = demand_of(course, car, Setting(CAPS_W[which], NO_LIMIT_W))
    truth = driven[which]
    assert demand.power_w @ demand.dt_s == pytest.approx(truth.power_w.sum() * STEP_S, rel=0.04)
    lost_s = truth.duration_s - driven[0].duration_s
    assert demand.dt_s.sum() - driven[0].duration_s == pytest.approx(lost_s, rel=0.25)


@pytest.mark.parametrize("which", [1, 2])
def test_clipping_the_power_is_a_lower_bound_on_the_energy(driven, fitted, which):
    clipped = demand_of(fitted[1], None, Setting(CAPS_W[which], NO_LIMIT_W))
    assert clipped.power_w @ clipped.dt_s < driven[which].power_w.sum() * STEP_S


def test_without_a_cap_the_demand_is_what_was_logged(fitted):
    car, course = fitted
    demand = demand_of(course, car, Setting(NO_LIMIT_W, NO_LIMIT_W))
    assert np.array_equal(demand.power_w, course.power_w)
    assert demand.dt_s == pytest.approx(STEP_S)


@given(st.floats(3e3, 70e3), st.floats(0.0, 30e3), st.booleans())
def test_a_lower_cap_is_kept_to_and_takes_less_energy_and_more_time(fitted, cap_w, regeneration_w, added):
    car, course = fitted
    low, high = (demand_of(course, car, Setting(w, regeneration_w, added)) for w in (cap_w, 1.1 * cap_w))
    assert -regeneration_w <= low.power_w.min() <= low.power_w.max() <= cap_w
    assert low.j_per_m < high.j_per_m
    assert low.s_per_m > high.s_per_m


def test_wheelspin_hardly_moves_the_mass(driven):
    logged = driven[0]
    spinning = (logged.power_w > 40e3) & (np.arange(len(logged)) // 100 % 5 == 0)
    car = fit_car([replace(logged, speed_m_s=logged.speed_m_s * np.where(spinning, 1.4, 1.0))])
    assert car.mass_kg == pytest.approx(fit_car([logged]).mass_kg, rel=0.15)


@pytest.mark.parametrize("kind", ["stuck", "another log's"])
def test_a_speed_that_does_not_follow_the_power_gives_no_car(driven, kind):
    logged = driven[0]
    speed_m_s = np.full(len(logged), 15.0) if kind == "stuck" else np.roll(logged.speed_m_s, 1234)
    assert fit_car([replace(logged, speed_m_s=speed_m_s)]) is None


def test_laps_under_a_lower_cap_do_not_flatter_a_higher_one(driven):
    selection = select_laps(driven, FULL_WH, 180.0)
    assert selection.peak_w > 70e3
    assert selection.duration_s == pytest.approx(driven[0].duration_s)
    assert selection.capped_s == pytest.approx(driven[1].duration_s + driven[2].duration_s)


def test_one_quick_minute_does_not_vouch_for_its_power(driven):
    selection = select_laps([driven[0][:600], driven[1]], FULL_WH, 180.0)
    assert selection.peak_w == pytest.approx(CAPS_W[1], rel=0.01)


def test_out_laps_in_laps_and_a_slow_lap_are_left_out(driven):
    lap = np.arange(len(driven[0])) // 400  # the stint ends within the last
    share = np.where(lap == 3, 0.7, 1.0)
    stint = stint_of(driven[0].speed_m_s * share, driven[0].power_w * share, lap)
    selection = select_laps([stint], FULL_WH, 120.0)
    assert selection.flying
    assert [each.lap[0] for each in selection.laps] == [n for n in range(1, lap[-1]) if n != 3]
