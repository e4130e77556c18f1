"""The forecasts in laps, the driver's number, the outlook, and which forecasts are of use."""

from dataclasses import replace

import numpy as np
import pytest

from stream.columns import Outlook, PaceCall, PackRow
from stream.health.finish import Finish
from stream.health.load import Load
from stream.health.outlook import judge_outlook
from stream.health.usefulness import is_useful
from stream.records import new_records, view
from tests.support.bench_pack import assessor_for, run_of
from tests.support.race_track import OVAL, laps_found, laps_of, race, received

pytestmark = pytest.mark.xdist_group("health")
LAP_M = len(OVAL)
RUN = laps_of(OVAL, 12)
TO_EMPTY = laps_of(OVAL, 60)


def at_lap(run, laps):
    return int(np.searchsorted(run.metre, laps * LAP_M))


def test_the_laps_left_are_those_that_the_pack_then_gives():
    assessor, ticks, estimates = race(TO_EMPTY, signal=TO_EMPTY.metre // LAP_M)
    last_lap = TO_EMPTY.metre[np.argmax(ticks.voltage_v.min(axis=1) < 3.0)] / LAP_M
    answer = assessor.step(ticks, estimates).pack
    assert 40 < last_lap < 59
    for lap in (30, 40):
        tick = at_lap(TO_EMPTY, lap)
        assert answer["lap"][tick + 5] == lap + 1
        assert abs(answer["laps_left"][tick] - (last_lap - lap)) < 2 * answer["laps_left_std"][tick] < 6


@pytest.mark.parametrize(
    "length", [{"laps": 80}, {"distance_km": 80 * LAP_M / 1000}], ids=["laps", "distance"]
)
def test_the_budget_just_reaches_the_flag_and_the_advice_is_the_way_there(length):
    assessor, ticks, estimates = race(RUN, received(RUN.place), **length)
    answer = {name: values[at_lap(RUN, 10)] for name, values in assessor.step(ticks, estimates).pack.items()}
    assert answer["laps_to_go"] == pytest.approx(70, abs=0.4)
    assert 70 * answer["lap_budget_kwh"] == pytest.approx(answer["energy_left_kwh"], rel=0.01)
    assert answer["pace_advice"] == pytest.approx(answer["lap_budget_kwh"] / answer["lap_energy_kwh"] - 1)
    assert answer["pace_call"] == PaceCall.SAVE
    assert assessor.summary()["laps"]["table"][-1]["budget_kwh"] == pytest.approx(
        answer["lap_budget_kwh"], 0.02
    )


@pytest.mark.parametrize(("laps", "call"), [(20, PaceCall.PUSH), (44, PaceCall.HOLD), (60, PaceCall.SAVE)])
def test_the_driver_is_told_to_push_only_with_energy_beyond_the_interval(laps, call):
    assessor, ticks, estimates = race(RUN, signal=RUN.metre // LAP_M, laps=laps)
    answer = {name: values[at_lap(RUN, 11)] for name, values in assessor.step(ticks, estimates).pack.items()}
    assert answer["pace_call"] == call
    if call == PaceCall.HOLD:
        assert 0 <= answer["pace_advice"] <= 0.03


def test_a_driver_who_pushes_as_told_finishes_even_at_the_low_end_of_the_interval():
    assessor, ticks, estimates = race(RUN, signal=RUN.metre // LAP_M, laps=32)
    answer = {name: values[at_lap(RUN, 11)] for name, values in assessor.step(ticks, estimates).pack.items()}
    assert answer["pace_call"] == PaceCall.PUSH
    advised_kwh = (1 + answer["pace_advice"]) * answer["lap_energy_kwh"] * answer["laps_to_go"]
    assert answer["energy_left_std_kwh"] > 0.01 * advised_kwh
    least_kwh = answer["energy_left_kwh"] - 2 * answer["energy_left_std_kwh"]
    assert advised_kwh == pytest.approx(least_kwh, rel=0.005)


@pytest.mark.parametrize(
    ("under_voltage_s", "margin_kwh", "outlook"),
    [(0.0, -0.2, Outlook.MARGINAL), (5.0, -0.2, Outlook.FALLS_SHORT), (5.0, 0.2, Outlook.MARGINAL)],
)
def test_a_shortfall_is_not_too_close_to_call_once_a_cell_has_passed_cut_off(
    under_voltage_s, margin_kwh, outlook
):
    load, finish, row = (view(kind, new_records(kind, 1)) for kind in (Load, Finish, PackRow))
    row.race_progress, row.energy_forecast_kwh = 0.9, 3.8
    row.finish_margin_kwh, row.finish_margin_std_kwh = margin_kwh, 0.26
    assert judge_outlook(load, finish, row, under_voltage_s) == outlook


def test_a_race_in_laps_ends_at_its_last_crossing_even_without_a_speed():
    assessor, ticks, estimates = race(RUN, signal=RUN.metre // LAP_M, speed=False, laps=10)
    answer = assessor.step(ticks, estimates).pack
    assert answer["race_progress"][at_lap(RUN, 5)] == pytest.approx(0.5, abs=0.03)
    assert 0 <= np.argmax(answer["finish_outlook"] == Outlook.FINISHED) - at_lap(RUN, 10) <= 100  # one update
    assert laps_found(assessor)["lap"][-1] == 11


def test_heat_that_comes_before_the_flag_is_counted_in_laps_and_slows_the_driver():
    time_s = np.arange(6000) / 10
    temperature_c = 30 + 45 * (1 - np.exp(-time_s / 900))  # 60 °C comes at 989 s
    run = run_of([13.0] * 6000, [1.0] * 6, temperature_c=temperature_c, speed_m_s=np.full(6000, 10.0))
    run = run[0], replace(run[1], soc=np.full((6000, 6), 0.9), capacity_ah=np.full((6000, 6), 30.0))
    answer = assessor_for(speed=True, race={"laps": 30, "lap_km": 0.5}).step(*run).pack
    assert answer["laps_until_hot"][-1] == pytest.approx((989 - 600) / 50, abs=1.5)
    assert answer["finish_margin_kwh"][-1] > 0
    assert answer["pace_call"][-1] == PaceCall.SAVE


def drive_for(spans_s, soc=0.95, **settings):
    """Drive at 2C and 10 m/s, and stand, in turn."""
    driving = np.repeat(1.0 - np.arange(len(spans_s)) % 2, np.multiply(spans_s, 10))
    assessor = assessor_for(speed=True, **settings)
    assessor.step(*run_of(6.0 * driving, [soc] * 6, speed_m_s=10 * driving))
    return assessor.summary()


@pytest.mark.parametrize(
    ("spans_s", "soc", "reason"),
    [
        ([100], 0.95, "covered only"),
        ([400], 0.5, "began at 50% SOC"),
        ([80, 20] * 5, 0.95, "stopped 4 times"),
        ([400, 1300], 0.95, "stood for 2"),
    ],
)
def test_a_test_run_is_not_headlined_as_a_lost_race(spans_s, soc, reason):
    summary = drive_for(spans_s, soc, race={"distance_km": 22})
    assert summary["finish"]["margin_kwh"] < 0
    assert summary["finish"]["outlook"] == "not a race"
    assert reason in summary["finish"]["not_a_race_because"]
    assert not any("will not finish" in sentence for sentence in summary["verdict"])


def test_a_low_start_is_a_race_if_it_is_enough():
    assert drive_for([200], 0.5, race={"distance_km": 4})["finish"]["outlook"] == "finishes"


def test_a_power_limit_that_the_car_exceeds_changes_no_forecast_but_adds_a_clipped_one():
    current_a = np.tile([12.0] * 50 + [3.0] * 150, 20)
    finishes = {}
    for limit_kw in (0.4, 0.2, 0.1):
        assessor = assessor_for(race={"duration_s": 1400, "stop_s": 0}, limits={"power_kw": limit_kw})
        power_kw = assessor.step(*run_of(current_a, [0.95] * 6)).pack["power_kw"]
        summary = assessor.summary()
        finish = finishes[limit_kw] = summary["finish"]
        assert any("`packlens plan`" in sentence for sentence in summary["verdict"]) == (limit_kw < 0.4)
        if limit_kw < 0.4:
            clipped_kwh = np.maximum(power_kw - limit_kw, 0).mean() * 1000 / 3600
            most_kwh = (
                clipped_kwh + summary["energy"]["left_without_peaks_kwh"] - summary["energy"]["left_kwh"]
            )
            assert clipped_kwh < finish["capped_margin_kwh"] - finish["margin_kwh"] < most_kwh
    assert finishes[0.4]["capped_margin_kwh"] is None
    assert finishes[0.4]["margin_kwh"] == finishes[0.1]["margin_kwh"]


def test_a_standing_car_whose_pumps_draw_a_little_is_not_driving():
    assessor = assessor_for(speed=True)
    assessor.step(*run_of([0.5] * 600, [0.9] * 6, speed_m_s=np.zeros(600)))
    assert assessor.summary()["finish"]["driven_s"] == 0


MARGIN = {"energy_forecast_kwh": 5.0, "finish_margin_std_kwh": 1.0}


@pytest.mark.parametrize(
    ("column", "row", "useful"),
    [
        (
            "temperature_forecast_c",
            {"temperature_forecast_c": 65.0, "temperature_forecast_std_c": 26.0},
            False,
        ),
        ("temperature_forecast_c", {"temperature_forecast_c": 65.0, "temperature_forecast_std_c": 2.0}, True),
        ("finish_margin_kwh", {**MARGIN, "finish_margin_kwh": 0.5}, False),
        ("finish_margin_kwh", {**MARGIN, "finish_margin_kwh": -3.0}, True),
        ("laps_left", {"laps_left": 10.0, "laps_left_std": 6.0}, False),
        ("laps_left", {"laps_left": 1.0, "laps_left_std": 0.8}, True),
        ("laps_left", {"laps_left": 10.0, "laps_left_std": None}, True),
        ("soc", {"soc": None}, False),
    ],
)
def test_a_forecast_is_hidden_while_its_interval_is_useless(column, row, useful):
    assert is_useful(column, row) == useful
