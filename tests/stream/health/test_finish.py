"""The energy left and the finish."""

import numpy as np
import pytest

from tests.support.bench_pack import assessor_for, events_of, rows_of, run_of

pytestmark = pytest.mark.xdist_group("health")
CELLS = 6


def at_power(watts, soc=0.95):
    """The current that draws these watts from each resistor cell, tick by tick."""
    current_a = []
    for power_w in watts:
        rested_v = 3.0 + 1.2 * soc
        current_a.append((rested_v - (rested_v**2 - 0.08 * power_w) ** 0.5) / 0.04)
        soc -= current_a[-1] / 36000 / 3.0
    return np.array(current_a)


def endurance(power_w, **options):
    """Two stints of 300 s at 10 m/s, with 30 s on the grid, 180 s between them and 30 s after."""
    driving = np.repeat([0.0, 1.0, 0.0, 1.0, 0.0], [300, 3000, 1800, 3000, 300])
    return run_of(at_power(power_w * driving), [0.95] * CELLS, **{"speed_m_s": 10 * driving, **options})


def test_energy_left_ends_where_the_peaks_take_the_weakest_cell_to_cut_off():
    current_a = at_power(np.tile([45.0] * 30 + [10.0] * 170, 130))
    ticks, estimates = run_of(current_a, [0.95, 0.95, 0.85, 0.95, 0.95, 0.95])
    end = int(np.argmax(ticks.voltage_v.min(axis=1) < 3.0))
    drawn_kwh = np.cumsum(ticks.voltage_v.sum(axis=1) * current_a) / 36e6
    answer = assessor_for().step(ticks, estimates).pack
    rows = slice(end // 5, end)
    error_kwh = answer["energy_left_kwh"][rows] - (drawn_kwh[end] - drawn_kwh[rows])
    assert estimates.soc[end, 2] > 0.2  # so the peaks do strand energy
    assert np.abs(error_kwh).max() < 0.03 * drawn_kwh[end]
    assert (np.abs(error_kwh) < 2 * answer["energy_left_std_kwh"][rows]).all()


def laps_at(*stints):
    """The power of 20 s laps, each with one 3 s peak. A stint is (laps, watts in the peak)."""
    return np.concatenate([np.tile([peak_w] * 30 + [10.0] * 170, laps) for laps, peak_w in stints])


@pytest.mark.parametrize(
    "stints",
    [[(20, 60.0), (18, 25.0), (90, 25.0)], [(12, 60.0), (26, 25.0), (90, 60.0)]],
    ids=["stays gentle", "turns hard again"],
)
def test_once_the_peaks_have_changed_the_interval_covers_either_kind(stints):
    current_a = at_power(laps_at(*stints))
    ticks, estimates = run_of(current_a, [0.95])
    end = int(np.argmax(ticks.voltage_v < 3.0))
    now = 38 * 200
    answer = assessor_for(1).step(rows_of(ticks, slice(now)), rows_of(estimates, slice(now))).pack
    left_kwh = (ticks.voltage_v[:, 0] * current_a)[now:end].sum() / 36e6
    assert abs(answer["energy_left_kwh"][-1] - left_kwh) < 2 * answer["energy_left_std_kwh"][-1]


def test_the_energy_left_and_the_forecasts_that_follow_from_it_are_renewed_in_different_ticks():
    answer = assessor_for(race={"duration_s": 600}).step(*run_of([6.0] * 900, [0.9] * CELLS)).pack
    energy, finish = (
        np.flatnonzero(np.diff(answer[name][600:])) for name in ("energy_left_std_kwh", "finish_margin_kwh")
    )
    assert np.diff(energy).tolist() == [100, 100]
    assert finish.tolist() == (energy + 1).tolist()


@pytest.mark.parametrize("race", [{"distance_km": 6}, {"duration_s": 780, "stop_s": 180}])
def test_the_forecast_is_right_and_the_driver_change_does_not_move_it(race):
    assessor = assessor_for(speed=True, race=race)
    answer = assessor.step(*endurance(20.0))
    forecast_wh = 1000 * answer.pack["energy_forecast_kwh"]
    assert np.isnan(forecast_wh[:700]).all()
    np.testing.assert_allclose(forecast_wh[900:], CELLS * 20 * 600 / 3600, rtol=0.01)
    for name in ("finish_margin_kwh", "target_power_kw", "race_progress"):
        np.testing.assert_allclose(answer.pack[name][3400:5100], answer.pack[name][3400], rtol=0.005)
    assert answer.pack["race_progress"][4000] == pytest.approx(0.5, abs=0.01)
    assert answer.events == ()
    assert assessor.summary()["verdict"][0].startswith("The car finished with")


def test_a_driver_change_with_the_power_off_counts_towards_the_duration():
    ticks, estimates = endurance(20.0)
    ticks.gap_s[5000] = np.inf
    on = np.r_[:3400, 5000 : len(ticks)]
    assessor = assessor_for(race={"duration_s": 780, "stop_s": 180})
    answer = assessor.step(rows_of(ticks, on), rows_of(estimates, on)).pack
    np.testing.assert_allclose(1000 * answer["energy_forecast_kwh"][900:], 20.0, rtol=0.01)


def test_an_odometer_serves_as_well_as_a_speed_and_may_restart():
    ticks, _ = endurance(20.0)
    odometer_m = 123_456 + np.cumsum(ticks.speed_m_s) / 10
    odometer_m[4000:] -= odometer_m[4000]
    run = endurance(20.0, speed_m_s=odometer_m * np.nan, distance_m=odometer_m)
    answer = assessor_for(speed=True, race={"distance_km": 6}).step(*run).pack
    assert answer["distance_km"][-1] == pytest.approx(6.0, abs=0.002)
    assert 1000 * answer["energy_forecast_kwh"][6000] == pytest.approx(20.0, rel=0.01)


def test_too_fast_a_pace_is_called_and_the_target_power_would_just_arrive():
    assessor = assessor_for(speed=True, race={"distance_km": 20})
    answer = assessor.step(*endurance(20.0))
    assert events_of(answer) == [("finish_at_risk", "warning", None)]
    finish = assessor.summary()["finish"]
    assert finish["outlook"] == "falls short"
    assert finish["target_power_kw"] * 1400 / 3600 == pytest.approx(
        answer.pack["energy_left_kwh"][-1], rel=0.01
    )
    assert assessor.summary()["verdict"][0].startswith("The car will not finish")


def test_a_pack_that_cooled_before_the_start_is_still_forecast_to_level_off():
    time_s = np.arange(2400.0) - 1800
    cooling_c = 5 + 25 * np.exp(-(time_s + 1800) / 300)
    temperature_c = np.where(time_s < 0, cooling_c, 5 + 20 * (1 - np.exp(-time_s / 400)))
    run = run_of(13.0 * (time_s >= 0), [1.0] * CELLS, temperature_c=temperature_c, capacity_ah=30.0, dt_s=1.0)
    answer = assessor_for(race={"duration_s": 1500, "stop_s": 0}, rate_hz=1).step(*run).pack
    assert answer["temperature_forecast_c"][-1] == pytest.approx(5 + 20 * (1 - np.exp(-1500 / 400)), abs=2)


def test_the_temperature_forecast_learns_the_cooling_and_warns_before_the_limit():
    time_s = np.arange(5000) / 10
    temperature_c = 30 + 45 * (1 - np.exp(-time_s / 900))  # 13 A make 3.4 W: 0.05 K/s at 70 J/K
    run = run_of([13.0] * 5000, [1.0] * CELLS, temperature_c=temperature_c, capacity_ah=30.0)
    answer = assessor_for(race={"duration_s": 1500, "stop_s": 0}).step(*run)
    assert answer.pack["temperature_forecast_c"][-1] == pytest.approx(
        30 + 45 * (1 - np.exp(-1500 / 900)), abs=1.5
    )
    assert events_of(answer) == [("overheating_forecast", "warning", None)]
    assert temperature_c[-1] < 50


@pytest.mark.parametrize(
    ("options", "signals", "remedy"),
    [
        ({}, {}, "set [race] distance_km or duration_s"),
        ({"race": {"distance_km": 22}}, {}, "set [signals] speed or distance"),
        ({"race": {"distance_km": 22}, "speed": True}, {}, "no speed or distance has arrived"),
        ({"race": {"distance_km": 22}, "speed": True}, {"speed_m_s": np.zeros(900)}, "the car hardly moves"),
    ],
)
def test_a_finish_that_cannot_be_forecast_says_what_is_missing(options, signals, remedy):
    assessor = assessor_for(**options)
    unknown = np.full(900, np.nan)
    run = run_of(
        [6.0] * 900, [0.9] * CELLS, temperature_max_c=unknown, temperature_known=unknown > 0, **signals
    )
    answer = assessor.step(*run).pack
    assert np.isnan(answer["finish_margin_kwh"]).all()
    assert np.isfinite(answer["energy_left_kwh"] + answer["discharge_limit_2s_kw"]).all()
    assert remedy in assessor.summary()["missing"]["finish"]
    assert "set [signals] temperature" in assessor.summary()["missing"]["temperature"]


def test_a_charger_is_not_driving():
    assessor = assessor_for(race={"duration_s": 600})
    assessor.step(*run_of([-3.0] * 1200, [0.3] * CELLS))
    assert "there were 0 s" in assessor.summary()["missing"]["finish"]


def test_a_car_that_keeps_to_a_current_is_not_forecast_to_draw_more_as_its_voltage_falls():
    current_a = np.tile([24.0] * 30 + [3.0] * 170, 60)
    ticks, estimates = run_of(current_a, [0.95] * CELLS)
    end = int(np.argmax(ticks.voltage_v.min(axis=1) < 3.0))
    drawn_kwh = np.cumsum(ticks.voltage_v.sum(axis=1) * current_a) / 36e6
    left_kwh = assessor_for().step(ticks, estimates).pack["energy_left_kwh"]
    assert left_kwh[end // 2] == pytest.approx(
        drawn_kwh[end] - drawn_kwh[end // 2], abs=0.02 * drawn_kwh[end]
    )
