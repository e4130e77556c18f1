from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stream.blocks import BATTERY_QUANTITIES, Flag, Quantity
from stream.sampling.sampler import NO_READINGS, Sampler
from tests.support.made_up import made_up_pack
from tests.support.toy_car import joined, racing, told, toy_car

CURRENT = Quantity.CURRENT
VOLTAGE = Quantity.CELL_VOLTAGE


def assert_same(a, b):
    assert a.events == b.events
    for name, values in vars(a).items():
        if name != "events":
            np.testing.assert_array_equal(values, getattr(b, name), name)


def test_charge_comes_from_every_current_sample_not_from_those_on_ticks():
    car = toy_car(duration_s=5)
    chosen = car.of(CURRENT)
    car.value[chosen] = np.resize([0.0, 4.0], chosen.sum())  # 0 A on each tick, 4 A between
    np.testing.assert_allclose(car.sample().current_a[1:-1], 2.0)


@pytest.mark.parametrize("sweep_s", [0.1, 2.35])
def test_each_reading_is_given_once_and_held_for_display(sweep_s):
    car = toy_car(sweep_s=sweep_s)
    ticks = car.sample()
    np.testing.assert_array_equal(
        ticks.voltage_v[:, 3][np.isfinite(ticks.voltage_v[:, 3])], car.value[car.of(VOLTAGE, 3)]
    )
    assert np.isfinite(ticks.latest_voltage_v[30:]).all()
    assert not ticks.flags[30:].any()
    assert told(ticks) == []


@pytest.mark.parametrize(("sweep_s", "delay_s"), [(0.1, 0.0), (0.1, 0.06), (2.35, 0.12), (2.35, 0.26)])
def test_the_delay_is_found_and_each_voltage_is_paired_with_its_own_current(sweep_s, delay_s):
    ticks = toy_car(sweep_s=sweep_s, delay_s=delay_s, cells=24).sample()
    assert ticks.delay_s[-1] == pytest.approx(delay_s, abs=0.02)
    read = np.isfinite(ticks.voltage_v) & (ticks.time_s[:, None] > 30)
    arrived_s = ticks.time_s[:, None] - ticks.voltage_age_s + ticks.delay_s[:, None]
    error_a = (ticks.paired_current_a - racing(arrived_s - delay_s))[read]
    assert np.sqrt(np.mean(error_a**2)) < 0.3  # unpaired, it is 0.9 to 3.6 A


def test_a_delay_in_the_pack_file_is_kept():
    assert set(toy_car(delay_s=0.2).sample(sensors={"voltage_delay_s": 0.05}).delay_s) == {0.05}


def test_unseen_and_stale_cells_are_null_and_flagged_and_silence_is_no_sensor_fault():
    car = toy_car()
    car.drop(car.of(VOLTAGE, 0) | car.of(VOLTAGE, 5, 20, 40))
    ticks = car.sample()
    assert np.isnan(ticks.latest_voltage_v[:, 0]).all()
    assert set(ticks.flags[1:, 0]) == {Flag.UNSEEN}
    assert np.isnan(ticks.latest_voltage_v[215:400, 5]).all()
    assert set(ticks.flags[215:400, 5]) == {Flag.STALE}
    assert told(ticks) == [("signal_lost", 1, True), ("signal_lost", 6, True), ("signal_lost", 6, False)]


def test_a_silent_bus_is_one_event_and_its_current_is_unknown():
    car = toy_car()
    car.drop((car.time_s > 20) & (car.time_s < 50))
    ticks = car.sample()
    assert told(ticks) == [("signal_lost", None, True), ("signal_lost", None, False)]
    assert not ticks.current_known[215:500].any()
    assert (ticks.current_a[215:500] == 0).all()
    assert (ticks.current_std_a[215:500] >= 3).all()


def test_the_second_current_stands_in_for_a_silent_first():
    car = toy_car()
    time_s = np.arange(0, 60, 0.05)
    car.add(Quantity.SECOND_CURRENT, time_s, racing(time_s))
    car.drop(car.of(CURRENT, begin_s=20))
    ticks = car.sample()
    np.testing.assert_allclose(ticks.current_a[220:590], racing(ticks.time_s[220:590] - 0.075), atol=0.1)
    assert told(ticks) == [("signal_lost", None, True)]


def test_a_table_holds_a_steady_current_when_its_rows_slow_down():
    car = toy_car(lambda time_s: 1.5, duration_s=301)
    car.drop((car.time_s > 10) & (car.time_s % 60 > 0.1))
    ticks = car.sample(table=True)
    assert ticks.current_a[1:3001].sum() * 0.1 == pytest.approx(1.5 * 300, rel=0.02)
    assert told(ticks) == []


def test_a_value_that_a_table_fills_forward_is_not_a_new_reading():
    car = toy_car()
    chosen = car.of(VOLTAGE, 2)
    car.value[chosen] = np.repeat(car.value[chosen][::20], 20)
    ticks = car.sample(table=True)
    given_again = np.isfinite(ticks.voltage_v[:, 2])
    assert given_again.sum() < 0.35 * len(ticks)
    assert told(ticks) == []


def test_nothing_from_before_a_jump_holds_after_it():
    car = toy_car(sweep_s=2.0)
    car.time_s[car.time_s >= 30] += 46 * 86_400
    ticks = car.sample()
    (jump,) = np.flatnonzero(ticks.gap_s)
    assert len(ticks) in (601, 602)
    assert ticks.gap_s[jump] == pytest.approx(46 * 86_400, abs=1)
    assert np.isnan(ticks.latest_voltage_v[jump]).all()
    assert told(ticks) == [("clock_jump", None, True)]


def test_the_callers_clock_finishes_ticks_without_frames():
    car = toy_car(duration_s=2)
    sampler = car.sampler()
    before = sum(map(len, car.blocks(sampler)))
    assert before + sum(map(len, sampler.feed(np.zeros(0), NO_READINGS, until_s=1000.05))) == 10_001


def test_mapped_cells_take_their_own_sensor_and_the_others_the_median():
    car = toy_car(cells=3, sensors=5, duration_s=3)
    layout = replace(car.sampler().layout, sensor_of_cell=(4, -1, 0))
    ticks = joined(list(car.blocks(Sampler(made_up_pack(series=3), layout, False))))
    np.testing.assert_allclose(ticks.temperature_c[5], [29, 27, 25], atol=0.2)
    assert ticks.temperature_max_c[5] == pytest.approx(29, abs=0.2)


def test_contactor_and_balancing_reach_the_ticks():
    car = toy_car(lambda time_s: 0.0, duration_s=4)
    time_s = np.arange(0, 4, 0.5)
    car.add(Quantity.CONTACTOR, time_s, (time_s >= 2).astype(float))
    car.add(Quantity.BALANCING, time_s, (time_s < 1).astype(float), index=2)
    ticks = car.sample(sensors={"bleed_current_a": 0.25})
    assert ticks.contactor_open[[5, 19, 21]].tolist() == [True, True, False]
    assert ticks.bleed_a[5].tolist() == [0, 0, 0.25, 0, 0, 0, 0, 0]
    assert not ticks.bleed_a[11:].any()


def corrupted_car(seed):
    car = toy_car(duration_s=20, sweep_s=0.4, delay_s=0.1, seed=seed)
    random = np.random.default_rng(seed)
    corrupted = random.random(len(car.value)) < 0.03
    car.value[corrupted] = random.choice([np.nan, np.inf, -1e30, 0, 3.5, 6.5535], corrupted.sum())
    car.time_s[random.integers(len(car.time_s)) :] += random.choice([-15, 8, 1e6])
    return car


@settings(max_examples=15)
@given(st.integers(0, 1000), st.lists(st.integers(0, 900), max_size=30))
def test_ticks_are_finite_and_the_same_wherever_corrupted_blocks_are_cut(seed, cuts):
    car = corrupted_car(seed)
    ticks = car.sample()
    assert_same(ticks, car.sample(sorted(cuts)))
    for values in (
        ticks.current_a,
        ticks.current_std_a,
        ticks.paired_current_a,
        ticks.paired_std_a,
        ticks.temperature_c,
    ):
        assert np.isfinite(values).all()


def test_copied_state_carries_on_exactly():
    car = corrupted_car(1)
    rest = corrupted_car(1)
    whole = car.sample()
    first = car.sampler()
    second = car.sampler()
    late = np.arange(len(car.time_s)) >= 500
    car.drop(late)
    rest.drop(~late)
    blocks = list(car.blocks(first))
    for key, values in second.state.items():
        values[...] = first.state[key]
    assert_same(whole, joined([*blocks, *rest.blocks(second), *second.finish()]))


def test_a_voltage_measured_before_the_first_current_sample_has_an_uncertain_current():
    ticks = toy_car(lambda time_s: 12.0, duration_s=2).sample(sensors={"voltage_delay_s": 0.15})
    assert ticks.paired_std_a[1].min() > 12
    assert ticks.paired_std_a[5:].max() < 0.1


@pytest.mark.parametrize("quantity", list(Quantity)[:BATTERY_QUANTITIES])
def test_every_quantity_of_the_battery_that_falls_silent_is_reported(quantity):
    car = toy_car(duration_s=30)
    if not car.of(quantity).any():
        time_s = np.arange(0, 30, 0.1)
        car.add(quantity, time_s, racing(time_s) if quantity == Quantity.SECOND_CURRENT else 1.0)
    car.drop(car.of(quantity, begin_s=10))
    assert told(car.sample()) == [("signal_lost", None, True)]


@pytest.mark.parametrize("same_run", [True, False])
def test_resuming_keeps_the_delay_and_in_the_same_run_the_time(same_run):
    car = toy_car(duration_s=20, delay_s=0.2)
    first = car.sampler()
    before = joined(list(car.blocks(first)))
    second = car.sampler()
    second.resume(first.state_to_resume(), same_run, gap_s=90.0)
    after = joined(list(car.blocks(second)))
    assert after.delay_s[0] == pytest.approx(0.2, abs=0.02)
    assert after.gap_s[0] == 90.0
    assert after.time_s[0] == pytest.approx(before.time_s[-1] + 0.1 if same_run else 0.0)


def test_ticks_longer_than_the_log_cover_only_the_log():
    ticks = toy_car(lambda time_s: 11.0, duration_s=10).sample(rate_hz=0.001)
    assert told(ticks) == []
    assert ticks.current_a @ ticks.covered_s == pytest.approx(11 * 10, rel=0.01)


def test_a_table_that_stops_at_rest_is_only_information():
    car = toy_car(lambda time_s: racing(time_s) * (time_s < 19.8))
    car.drop((car.time_s > 20) & (car.time_s < 50))
    assert [event.severity for event in car.sample(table=True).events] == ["info", "cleared"]


def test_each_thermistor_is_given_with_its_fault_and_silence_is_timed():
    car = toy_car()
    car.value[car.of(Quantity.TEMPERATURE, 1, 20, np.inf)] = -100.0
    car.drop(car.of(CURRENT, 0, 50, 53) | ((car.quantity == VOLTAGE) & (abs(car.time_s - 51.5) < 1.5)))
    ticks = car.sample()
    assert np.isfinite(ticks.sensor_temperature_c[150]).all()
    assert np.flatnonzero(np.isnan(ticks.sensor_temperature_c[450])).tolist() == [1]
    assert np.flatnonzero(ticks.sensor_faulty[450]).tolist() == [1]
    assert np.nanmax(ticks.sensor_temperature_c[450]) == ticks.temperature_max_c[450]
    assert ticks.silent_s[520] == pytest.approx(2.0, abs=0.06)
