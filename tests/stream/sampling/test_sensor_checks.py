import numpy as np
import pytest

from stream.blocks import Flag, Quantity
from tests.support.toy_car import racing, told, toy_car

CURRENT = Quantity.CURRENT
VOLTAGE = Quantity.CELL_VOLTAGE
TEMPERATURE = Quantity.TEMPERATURE
CURRENT_FAULT = ("current_sensor_fault", None, True)
THERMISTOR_FAULT = ("temperature_sensor_fault", None, True)


def parked(time_s):
    return 0.0


def cell_faults(*cells):
    return [("voltage_sensor_fault", cell, True) for cell in cells]


@pytest.mark.parametrize("sweep_s", [0.1, 2.35])
@pytest.mark.parametrize("reading_v", [0.0, 6.5535, np.nan])
def test_a_dead_sense_line_is_one_event_and_its_readings_are_never_used(reading_v, sweep_s):
    car = toy_car(sweep_s=sweep_s)
    car.value[car.of(VOLTAGE, 3, 10)] = reading_v
    ticks = car.sample()
    assert told(ticks) == cell_faults(4)
    assert np.isnan(ticks.voltage_v[101:, 3]).all()
    assert ticks.flags[-1].tolist() == [0, 0, 0, Flag.VOLTAGE_FAULT | Flag.STALE, 0, 0, 0, 0]


def test_a_flickering_line_is_one_event_which_ends_once_it_holds():
    car = toy_car(duration_s=120)
    chosen = car.of(VOLTAGE, 3, 10, 40)
    car.value[chosen] *= np.random.default_rng(1).random(chosen.sum()) < 0.5
    assert told(car.sample()) == [*cell_faults(4), ("voltage_sensor_fault", 4, False)]


def test_one_glitch_is_dropped_quietly():
    car = toy_car(parked)
    car.value[car.of(VOLTAGE, 3, 10, 10.1)] = 0.0
    car.value[car.of(VOLTAGE, 6, 20, 20.1)] = 2.9
    ticks = car.sample()
    assert told(ticks) == []
    assert np.nanmin(ticks.voltage_v) > 3.9


@pytest.mark.parametrize("current", [parked, racing])
def test_an_open_wire_that_moves_two_neighbours_oppositely_faults_both(current):
    car = toy_car(current)
    car.value[car.of(VOLTAGE, 3, 10)] -= 0.6
    car.value[car.of(VOLTAGE, 4, 10)] += 0.6
    ticks = car.sample()
    assert sorted(told(ticks)) == cell_faults(4, 5)
    assert np.isnan(ticks.voltage_v[105:, 3:5]).all()


def test_the_neighbour_of_a_dead_line_is_faulty_if_it_reads_wrong_too():
    car = toy_car(parked)
    car.value[car.of(VOLTAGE, 3, 10)] = 0.0
    car.value[car.of(VOLTAGE, 4, 10)] += 0.4
    assert sorted(told(car.sample())) == cell_faults(4, 5)


@pytest.mark.parametrize("current", [parked, racing])
def test_a_cell_that_really_falls_to_2_2_v_is_accepted(current):
    car = toy_car(current)
    chosen = car.of(VOLTAGE, 3, 10)
    car.value[chosen] += 2.2 - car.value[chosen].min()
    ticks = car.sample()
    assert told(ticks) == []
    assert np.nanmin(ticks.voltage_v[:, 3]) == pytest.approx(2.2)


@pytest.mark.parametrize("sweep_s", [0.1, 2.35])
def test_a_stuck_cell_is_found_under_load(sweep_s):
    car = toy_car(sweep_s=sweep_s)
    car.value[car.of(VOLTAGE, 3, 10)] = 3.9012
    ticks = car.sample()
    assert told(ticks) == cell_faults(4)
    assert np.isnan(ticks.latest_voltage_v[-1, 3])


def test_a_lone_cell_that_a_charger_holds_at_one_voltage_is_not_stuck():
    car = toy_car(lambda time_s: -10.0 * np.exp((10 - time_s) / 100) * (time_s >= 10), cells=1)
    car.value[car.of(VOLTAGE)] = np.where(car.time_s[car.of(VOLTAGE)] < 10, 4.121, 4.2)
    ticks = car.sample()
    assert told(ticks) == []
    assert ticks.latest_voltage_v[-1, 0] == 4.2


def test_cells_that_stand_still_at_rest_are_not_stuck():
    car = toy_car(parked, duration_s=120)
    car.value[car.of(VOLTAGE)] = 3.912
    car.value[car.of(CURRENT)] = 0.0
    assert told(car.sample()) == []


@pytest.mark.parametrize("placeholder_v", [3.5, 0.0])
def test_boot_placeholders_are_dropped_quietly_also_after_a_reboot(placeholder_v):
    car = toy_car(parked)
    car.drop((car.time_s > 28) & (car.time_s < 30))
    for begin_s in (0, 30):
        car.value[car.of(VOLTAGE, None, begin_s, begin_s + 1.5)] = placeholder_v
        car.value[car.of(TEMPERATURE, None, begin_s, begin_s + 1.5)] = 0.0
    ticks = car.sample()
    assert told(ticks) == []
    assert np.nanmin(ticks.latest_voltage_v) > 3.9
    assert ticks.temperature_c.min() > 24


def test_a_cell_that_really_reads_3_5_v_is_kept():
    car = toy_car(parked)
    car.value[car.of(VOLTAGE)] = 3.5
    assert (car.sample().voltage_v[40:] == 3.5).all()


@pytest.mark.parametrize("reading_c", [-100.0, -40.0, 555.35, np.nan, 25.0])
def test_a_dead_or_stuck_thermistor_is_one_event_and_is_left_out(reading_c):
    car = toy_car(duration_s=90)
    car.value[car.of(TEMPERATURE, 5, 10)] = reading_c
    ticks = car.sample()
    assert told(ticks) == [THERMISTOR_FAULT]
    assert "T6" in ticks.events[0].message
    assert np.nanmax(ticks.temperature_max_c) == pytest.approx(29 + 9, abs=0.3)
    assert ticks.temperature_c[-1, 0] == pytest.approx(27 + 9, abs=0.3)


@pytest.mark.parametrize("heating", [lambda time_s: 1.5 * time_s, lambda time_s: 45.0])
def test_a_cell_that_really_runs_hot_is_accepted(heating):
    car = toy_car(duration_s=50)
    chosen = car.of(TEMPERATURE, 2, 10)
    car.value[chosen] += heating(car.time_s[chosen] - 10)
    ticks = car.sample()
    assert told(ticks) == []
    assert ticks.temperature_max_c[-1] == car.value[chosen][-1] > 70


def test_a_clipped_current_is_one_event_and_its_plateaus_are_uncertain():
    car = toy_car(lambda time_s: 2 * racing(time_s / 2))
    car.value[car.of(CURRENT)] = np.minimum(car.value[car.of(CURRENT)], 25.0)
    ticks = car.sample()
    assert told(ticks) == [CURRENT_FAULT]
    assert "clipped at 25.0 A" in ticks.events[0].message
    late = ticks.time_s > 30
    assert ticks.current_std_a[late & np.isclose(ticks.current_a, 25)].max() > 5
    assert not ticks.current_std_a[late & (ticks.current_a < 20)].any()


def test_a_cyclers_exact_pulses_are_not_clipping():
    car = toy_car(lambda time_s: 36.0 * (time_s % 20 > 10))
    car.value[car.of(CURRENT)] = car.value[car.of(CURRENT)].round()
    assert told(car.sample()) == []


@pytest.mark.parametrize("begin_s", [0, 20])
@pytest.mark.parametrize("reading_a", [30.0, 90.0])
def test_a_large_current_in_a_parked_car_is_ignored(reading_a, begin_s):
    car = toy_car(parked)
    car.value[car.of(CURRENT, begin_s=begin_s)] += reading_a
    ticks = car.sample()
    assert told(ticks) == [CURRENT_FAULT]
    assert ticks.current_a.sum() * 0.1 / 3600 / 3.0 < 0.015
    assert not ticks.current_known[-1]


def test_a_phantom_current_that_goes_away_is_cleared():
    car = toy_car(lambda time_s: racing(time_s) * (time_s > 45))
    car.value[car.of(CURRENT, None, 10, 30)] += 60
    ticks = car.sample()
    assert told(ticks) == [CURRENT_FAULT, ("current_sensor_fault", None, False)]
    assert ticks.current_known[400:].all()


def test_an_offset_seen_with_the_contactors_open_is_subtracted():
    car = toy_car(lambda time_s: racing(time_s) * (time_s > 10))
    time_s = np.arange(0, 60, 0.1)
    car.add(Quantity.CONTACTOR, time_s, (time_s > 9).astype(float))
    true_a = car.sample().current_a
    car.value[car.of(CURRENT)] += 1.0
    ticks = car.sample()
    assert told(ticks) == [CURRENT_FAULT]
    np.testing.assert_allclose(ticks.current_a[50:], true_a[50:], atol=0.1)


def test_an_offset_is_found_from_voltages_that_never_fall():
    car = toy_car(parked, duration_s=400)
    car.value[car.of(CURRENT)] += 1.5
    ticks = car.sample()
    assert told(ticks) == [CURRENT_FAULT]
    assert abs(ticks.current_a[-100:].mean()) < 0.1


@pytest.mark.parametrize("current_a", [0.15, 3.0, 24.0, -3.0])
def test_a_real_constant_current_is_no_offset(current_a):
    duration_s = min(400, 1800 / abs(current_a))
    assert told(toy_car(lambda time_s: current_a, duration_s, sensors=0).sample()) == []


def test_a_reversed_current_is_reported_and_inverted():
    car = toy_car()
    true_a = car.sample().current_a
    car.value[car.of(CURRENT)] *= -1
    ticks = car.sample()
    assert told(ticks) == [CURRENT_FAULT]
    assert "positive" in ticks.events[0].message
    assert np.isinf(ticks.gap_s).sum() == 1
    np.testing.assert_allclose(ticks.current_a[50:], true_a[50:])


def test_a_current_stuck_at_zero_in_a_driving_car_is_unknown():
    car = toy_car()
    car.value[car.of(CURRENT, begin_s=20)] = 0.0
    ticks = car.sample()
    assert told(ticks) == [CURRENT_FAULT]
    assert not ticks.current_known[400:].any()


def test_two_current_sensors_may_differ_by_a_tenth_but_not_by_half():
    for gain, expected in ((0.9, []), (0.3, [CURRENT_FAULT])):
        car = toy_car()
        time_s = np.arange(0, 60, 0.05)
        car.add(Quantity.SECOND_CURRENT, time_s, gain * racing(time_s))
        assert told(car.sample()) == expected


def test_a_real_current_limit_is_not_clipping():
    car = toy_car(lambda time_s: np.minimum(2 * racing(time_s / 2), 25.0))
    car.value[car.of(CURRENT) & (car.value > 24.9)] = 25.0
    assert told(car.sample()) == []


def test_a_small_offset_during_a_long_stop_does_not_spoil_the_start():
    car = toy_car(lambda time_s: racing(time_s) * (time_s > 600), duration_s=620, sensors=0, delay_s=0.3)
    car.value[car.of(CURRENT)] += 0.08
    ticks = car.sample()
    assert told(ticks) == []
    assert ticks.current_confirmed[:6000].mean() > 0.99


def test_a_current_that_is_stuck_from_the_start_is_withdrawn_against_one_unchanging_voltage():
    car = toy_car(parked, cells=1, sensors=0, sweep_s=1.5)
    car.value[car.of(VOLTAGE)] = 3.78
    car.value[car.of(CURRENT)] = -30.0
    ticks = car.sample(table=True)
    assert told(ticks) == [CURRENT_FAULT]
    (found,) = np.flatnonzero(ticks.current_withdrawn)
    assert not ticks.current_confirmed[:found].any()
    assert ticks.true_charge_ah[found] == 0
    assert not ticks.current_a[found:].any()
    assert np.isfinite(ticks.voltage_v[found : found + 16]).any()  # for the estimator to start again from


@pytest.mark.parametrize("current_a", [3.0, -1.5])
def test_a_steady_current_from_the_start_is_confirmed_by_the_drift_of_the_voltages(current_a):
    ticks = toy_car(lambda time_s: current_a, 200).sample()
    assert told(ticks) == []
    assert ticks.current_confirmed[100:].all()


def test_a_charger_that_holds_the_voltage_is_no_false_current():
    car = toy_car(parked, duration_s=600, sensors=0)
    chosen = car.of(CURRENT)
    car.value[chosen] -= 3 * np.exp(-car.time_s[chosen] / 200)
    ticks = car.sample()
    assert told(ticks) == []
    assert not ticks.current_withdrawn.any()


def test_one_blip_while_the_voltages_rise_does_not_reverse_the_sensor():
    car = toy_car(lambda time_s: 1.0 * (time_s > 5) * (time_s < 10), sweep_s=2.35, cells=48)
    car.value[car.of(CURRENT)] = 0.0
    car.value[car.of(CURRENT, None, 10, 12.5)] = 1.0
    assert not any("reversed" in event.message for event in car.sample().events)


def test_a_bms_that_sends_only_constants_gives_no_voltage_however_long():
    car = toy_car(parked)
    car.value[car.of(VOLTAGE, end_s=40)] = 3.3
    car.value[car.of(TEMPERATURE, end_s=40)] = 0.0
    ticks = car.sample()
    assert told(ticks) == [("signal_lost", None, True), ("signal_lost", None, False)]
    assert np.isnan(ticks.latest_voltage_v[:400]).all()
    assert np.isnan(ticks.temperature_max_c[:400]).all()
    assert (ticks.latest_voltage_v[420:] > 3.9).all()


def test_placeholders_that_outlast_a_boot_are_withdrawn_when_the_cells_are_measured():
    car = toy_car(parked)
    car.value[car.of(VOLTAGE, end_s=20)] = 3.3
    ticks = car.sample()
    (found,) = np.flatnonzero(ticks.gap_s)
    assert found in (201, 202)
    assert (ticks.flags[found] & Flag.VOLTAGE_FAULT).all()
    assert (ticks.latest_voltage_v[210:] > 3.9).all()


def test_a_thermistor_that_is_left_out_gives_up_its_peak():
    car = toy_car(parked, duration_s=30)
    car.value[car.of(TEMPERATURE, 2, 5, 12)] = 90.0
    car.value[car.of(TEMPERATURE, 2, 12)] = -100.0
    ticks = car.sample()
    assert ticks.temperature_peak_c[110] == 90.0
    assert ticks.temperature_peak_c[-1] == pytest.approx(30 + 2.9, abs=0.2)


def test_a_thermistor_that_heats_up_and_then_fails_keeps_its_peak():
    car = toy_car(parked)
    chosen = car.of(TEMPERATURE, 2, 5, 45)
    car.value[chosen] += car.time_s[chosen] - 5
    car.value[car.of(TEMPERATURE, 2, 45)] = -100.0
    assert car.sample().temperature_peak_c[-1] == pytest.approx(car.value[chosen].max(), abs=1.5)


def test_a_current_that_rises_while_a_limit_holds_the_voltage_is_no_fault():
    car = toy_car(lambda time_s: 0.5 * (time_s > 5), cells=1, sensors=0)
    car.value[car.of(CURRENT, begin_s=40)] += 12
    ticks = car.sample(table=True)
    assert told(ticks) == []
    assert not ticks.current_withdrawn.any()
