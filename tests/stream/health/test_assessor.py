"""The pack's figures, and what holds for every answer."""

import json
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from stream.blocks import Estimates
from stream.errors import InputError
from tests.support.bench_pack import OHM, assessor_for, rows_of, run_of, with_state

pytestmark = pytest.mark.xdist_group("health")
NAN = np.nan


def eventful_run():
    time_s = np.arange(1500) / 10
    current_a = np.where(time_s % 50 < 40, 12 + 15 * np.sin(time_s), 0.0)
    ticks, estimates = run_of(
        current_a, [0.6, 0.6, 0.5, 0.6, 0.61, 0.6], temperature_c=50 + time_s / 10, speed_m_s=time_s * 0 + 15
    )
    ticks.gap_s[700] = np.inf
    estimates.soc[:30] = NAN
    estimates.soc[:200, 1] = NAN
    return ticks, estimates


def test_pack_soc_follows_the_limiting_cells():
    answer = assessor_for(3).step(*run_of([0.0], [0.5, 0.4, 0.9], capacity_ah=[2.0, 3.0, 3.0])).pack
    assert answer["soc"][0] == pytest.approx(1.0 / (1.0 + 0.3))  # cell 1 gives 1 Ah, and cell 3 takes 0.3
    assert (answer["soc_min"][0], answer["soc_max"][0], answer["weakest_cell"][0]) == (0.4, 0.9, 1)


def test_totals_are_the_integrals_of_current_and_power():
    assessor = assessor_for(4)
    assessor.step(*run_of([6.0] * 600 + [-3.0] * 600, [0.8] * 4))
    summary = assessor.summary()
    out_wh = 4 * 0.1 * (3.96 - 0.02 - 0.12)
    back_wh = 4 * 0.05 * (3.92 + 0.01 + 0.06)
    assert summary["charge_ah"] == pytest.approx(0.05)
    assert 1000 * summary["energy_kwh"] == pytest.approx(out_wh - back_wh, rel=1e-3)
    assert 1000 * summary["energy"]["regenerated_kwh"] == pytest.approx(back_wh, rel=1e-3)


def test_a_reading_from_before_the_load_does_not_overstate_the_power():
    ticks, estimates = run_of([0.0] * 10 + [30.0] * 5, [0.8] * 4)
    fresh_v = ticks.voltage_v.copy()
    fresh_v[10:] = NAN
    latest_v = ticks.voltage_v.copy()
    latest_v[10:] = latest_v[9]
    answer = (
        assessor_for(4).step(replace(ticks, voltage_v=fresh_v, latest_voltage_v=latest_v), estimates).pack
    )
    assert answer["voltage_v"][-1] == pytest.approx(4 * 3.96)
    assert 1000 * answer["power_kw"][-1] == pytest.approx(4 * (3.96 - 30 * OHM) * 30, rel=1e-6)


def test_before_any_estimate_the_answers_are_unknown():
    assessor = assessor_for(4)
    json.dumps(assessor.summary(), allow_nan=False)
    ticks, _ = run_of([5.0] * 20, [0.8] * 4)
    answer = assessor.step(ticks, Estimates(np.full((20, 4), NAN))).pack
    for name in (
        "soc",
        "energy_left_kwh",
        "finish_margin_kwh",
        "discharge_limit_2s_a",
        "charge_limit_10s_kw",
    ):
        assert np.isnan(answer[name]).all()
    assert not answer["weakest_cell"].any()
    assert "no cell has an estimate" in assessor.summary()["missing"]["energy_left"]


def test_soc_alone_gives_limits_and_energy_but_no_interval_and_no_named_cell():
    assessor = assessor_for(4)
    ticks, estimates = run_of([6.0] * 900, [0.8, 0.8, 0.6, 0.8])
    answer = assessor.step(ticks, Estimates(estimates.soc))
    assert np.isfinite(answer.pack["energy_left_kwh"] + answer.pack["discharge_limit_10s_a"]).all()
    assert np.isnan(answer.pack["energy_left_std_kwh"]).all()
    assert answer.events == ()
    assert assessor.summary()["weakest_cells"][0] == 3
    assert {"energy_left", "cells"} <= assessor.summary()["missing"].keys()


def test_a_short_run_without_an_interval_says_both():
    assessor = assessor_for(4)
    ticks, estimates = run_of([6.0] * 50, [0.8] * 4)
    assessor.step(ticks, Estimates(estimates.soc))
    lacks = assessor.summary()["missing"]["energy_left"]
    assert "rests on 5 s of driving" in lacks and "has no interval" in lacks


def test_a_representative_cell_stands_for_the_whole_series():
    run = run_of([6.0] * 600, [0.8])
    one = assessor_for(1).step(*run).pack
    many = assessor_for(100, representative="lowest cell")
    answer = many.step(*run).pack
    for name in ("voltage_v", "power_kw", "energy_left_kwh", "discharge_limit_2s_kw"):
        np.testing.assert_allclose(answer[name], 100 * one[name])
    assert "only its lowest cell" in many.summary()["missing"]["cells"]
    assert many.summary()["rules"]["highest_cell_voltage"]["kept"] is None


@settings(max_examples=8)
@example(list(range(250, 262)))  # around an update of the slow loop, which takes two ticks
@given(st.lists(st.integers(1, 1499), min_size=1, max_size=8, unique=True))
def test_neither_block_cuts_nor_a_stored_state_change_anything(cuts):
    ticks, estimates = eventful_run()
    options = {"speed": True, "race": {"distance_km": 20}}
    whole_assessor = assessor_for(**options)
    assessor = assessor_for(**options)
    parts = []
    whole = whole_assessor.step(ticks, estimates)
    for first, last in pairwise([0, *sorted(cuts), 1500]):
        assessor = with_state(assessor_for(**options), assessor.state)
        parts.append(
            assessor.step(rows_of(ticks, slice(first, last)), rows_of(estimates, slice(first, last)))
        )
    for name, values in whole.pack.items():
        np.testing.assert_array_equal(np.concatenate([part.pack[name] for part in parts]), values, name)
    np.testing.assert_array_equal(np.concatenate([part.flags for part in parts]), whole.flags)
    assert sum((part.events for part in parts), ()) == whole.events
    assert {"weak_cell", "over_temperature", "finish_at_risk"} <= {event.kind for event in whole.events}
    assert assessor.summary() == whole_assessor.summary()


def test_the_answers_carry_on_after_a_gap_of_unknown_length():
    answer = assessor_for(speed=True, race={"distance_km": 20}).step(*eventful_run()).pack
    for name in ("energy_left_kwh", "finish_margin_kwh", "temperature_forecast_c", "discharge_limit_2s_kw"):
        assert np.isfinite(answer[name][700:]).all(), name


@pytest.mark.parametrize("rate_hz", [0.01, 1, 50])
def test_the_answers_do_not_depend_on_the_tick_rate(rate_hz):
    current_a = 1.0 if rate_hz < 1 else 6.0
    seconds = 1800 / current_a / 1.5
    run = run_of([current_a] * round(seconds * rate_hz), [0.9] * 4, dt_s=1 / rate_hz)
    answer = assessor_for(4, rate_hz=rate_hz).step(*run).pack
    soc, end_soc = 0.9 - 1 / 9, current_a * OHM / 1.2
    expected_wh = 4 * 3.0 * (soc - end_soc) * (3.0 + 0.6 * (soc - end_soc))
    assert 1000 * answer["energy_left_kwh"][-1] == pytest.approx(expected_wh, rel=0.05)


@settings(max_examples=25)
@given(st.floats(-0.3, 1.3), st.floats(-2000, 2000), st.floats(-40, 120), st.floats(1e-5, 1.0))
def test_wild_estimates_give_no_error_and_no_negative_answer(soc, current_a, temperature_c, ohm):
    assessor = assessor_for(4, race={"duration_s": 100})
    ticks, estimates = run_of([current_a] * 500, [0.5] * 4, ohm=ohm, temperature_c=temperature_c)
    estimates.soc[:] = soc
    answer = assessor.step(ticks, estimates).pack
    for name in ("energy_left_kwh", "discharge_limit_2s_a", "discharge_limit_10s_kw", "charge_limit_2s_kw"):
        assert (answer[name] >= 0).all(), name
    assert 0 <= answer["soc"][-1] <= 1
    assert "nan" not in json.dumps(assessor.summary(), allow_nan=False).lower().replace("balanc", "")


def test_voltage_limits_the_wrong_way_round_are_refused():
    with pytest.raises(InputError, match=r"cell_min_v \(4.3 V\) must lie below cell_max_v"):
        assessor_for(limits={"cell_min_v": 4.3})
