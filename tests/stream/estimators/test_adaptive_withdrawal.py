"""The adaptive estimator takes back what a false current or a false voltage taught it."""

from dataclasses import replace

import numpy as np
import pytest

from stream.blocks import Flag
from tests.stream.estimators.made_up_drives import CELLS, DT_S, drive, laps, new, one, steady
from tests.support.toy_car import sliced

pytestmark = pytest.mark.xdist_group("adaptive")


def tick(time_s):
    return round(time_s / DT_S)


def with_false_current(ticks, start_s, stop_s, false_a, charge_known=True):
    """The sensor reads `false_a` for a while, and the sampler then withdraws it."""
    index = np.arange(len(ticks))
    false = (index >= tick(start_s)) & (index < tick(stop_s))
    true_ah = ticks.current_a[false].sum() * DT_S / 3600 if charge_known else np.nan
    current_a = np.where(false, false_a, ticks.current_a)
    return replace(
        ticks,
        current_a=current_a,
        paired_current_a=np.tile(current_a[:, None], CELLS),
        current_confirmed=~false,
        current_withdrawn=index == tick(stop_s),
        true_charge_ah=np.full(len(ticks), true_ah),
    )


@pytest.mark.parametrize("false_a", [0.05, 2.0, 90.0])
def test_a_false_current_in_a_parked_car_is_taken_back_and_the_drive_before_it_is_kept(false_a):
    run = drive(steady(10), laps(1200), steady(800), capacity=one(2, 0.8, 0.9), resistance=1.2)
    found = new().step(with_false_current(run.ticks, 1400, 1900, false_a))
    sound = new().step(run.ticks)
    after = slice(tick(1900), None)
    np.testing.assert_allclose(found.soc[after], run.soc[after], atol=0.005)
    np.testing.assert_allclose(found.capacity_ah[-1], sound.capacity_ah[-1], rtol=0.005)
    np.testing.assert_allclose(found.resistance_ohm[-1], sound.resistance_ohm[-1], rtol=0.005)
    assert found.capacity_std_ah[-1, 0] < 0.5 * found.capacity_std_ah[0, 0]
    assert found.shared["current_bias_a"][-1] == pytest.approx(0.0, abs=0.01)


@pytest.mark.parametrize("charge_known", [True, False])
def test_a_missed_current_is_made_up_for(charge_known):
    run = drive(steady(10), laps(900), resistance=1.2)
    found = new().step(with_false_current(run.ticks, 400, 460, 0.0, charge_known))
    after = slice(tick(470), None)
    error = np.abs(found.soc - run.soc)[after]
    assert (error < 2 * found.soc_std[after]).all()
    assert error.max() < (0.01 if charge_known else 0.025)
    np.testing.assert_allclose(found.capacity_ah[-1], 3.0, rtol=0.03)


def test_a_current_that_was_false_from_the_start_teaches_nothing():
    run = drive(steady(200), soc=0.5)
    found = new().step(with_false_current(run.ticks, 0, 100, 60.0))
    sound = new().step(run.ticks)
    np.testing.assert_allclose(found.soc[tick(100) :], 0.5, atol=0.005)
    for name in ("capacity_ah", "capacity_std_ah", "resistance_ohm", "resistance_std_ohm"):
        np.testing.assert_allclose(getattr(found, name)[-1], getattr(sound, name)[-1], rtol=0.005)


@pytest.mark.parametrize("size", [1, 7])
def test_a_withdrawal_does_not_depend_on_block_cuts_or_on_a_restart(size):
    ticks = with_false_current(drive(steady(5), laps(60)).ticks, 20, 40, 30.0)
    ticks.flags[tick(30) :, 3] = Flag.VOLTAGE_FAULT
    estimator = new()
    blocks = []
    for first in range(0, len(ticks), size):
        if first % 35 == 0:
            stored, estimator = estimator.state, new()
            for key, values in estimator.state.items():
                values[...] = stored[key]
        blocks.append(estimator.step(sliced(ticks, slice(first, first + size))).soc)
    np.testing.assert_array_equal(np.concatenate(blocks), new().step(ticks).soc)


def test_a_faulty_cell_loses_what_its_false_readings_taught_and_keeps_the_rest():
    run = drive(steady(10), laps(900), soc=one(3, 0.85, 0.9), resistance=one(3, 1.3))
    sound = new().step(run.ticks)
    run.ticks.voltage_v[tick(600) : tick(615), 3] -= np.linspace(0.0, 0.3, tick(15))
    run.ticks.voltage_v[tick(615) :, 3] = np.nan
    run.ticks.flags[tick(615) :, 3] = Flag.VOLTAGE_FAULT
    found = new().step(run.ticks)
    np.testing.assert_allclose(found.soc[tick(615) :], run.soc[tick(615) :], atol=0.01)
    np.testing.assert_allclose(found.resistance_ohm[-1], sound.resistance_ohm[-1], rtol=0.02)


def test_a_cell_that_started_from_false_readings_follows_the_pack():
    run = drive(steady(30), soc=0.5)
    run.ticks.voltage_v[:, 3] = np.where(np.arange(tick(30)) < tick(5), 4.15, np.nan)
    run.ticks.flags[tick(5) :, 3] = Flag.VOLTAGE_FAULT
    found = new().step(run.ticks)
    np.testing.assert_allclose(found.soc[tick(5) :, np.arange(CELLS) != 3], 0.5, atol=0.005)
    assert abs(found.soc[-1, 3] - 0.5) < 0.01
    assert found.parameters["soc_relative_std"][-1, 3] > 0.02


@pytest.mark.parametrize("false_v", [2.0, 3.1, 4.15, 4.6])
def test_one_odd_reading_starts_no_cell(false_v):
    run = drive(steady(10), soc=0.5)
    run.ticks.voltage_v[0, 3] = false_v
    found = new().step(run.ticks)
    assert np.nanmax(np.abs(found.soc - 0.5)) < 0.005
    assert np.isfinite(found.soc[1:]).all()


@pytest.mark.parametrize("cells", [1, CELLS])
@pytest.mark.parametrize("false_v", [2.0, 4.6])
def test_one_reading_beyond_the_curve_starts_no_pack(cells, false_v):
    run = drive(steady(10), soc=0.5, cells=cells)
    run.ticks.voltage_v[0] = np.nan
    run.ticks.voltage_v[0, 0] = false_v
    found = new(cells).step(run.ticks)
    assert np.nanmax(np.abs(found.soc - 0.5)) < 0.005


def test_a_start_from_an_odd_reading_is_outvoted():
    run = drive(steady(10), soc=0.5)
    run.ticks.voltage_v[0] = one(0, 4.1, np.nan)
    found = new().step(run.ticks)
    np.testing.assert_allclose(found.soc[2:], 0.5, atol=0.005)
    assert not found.events


@pytest.mark.parametrize("cells", [1, CELLS])
def test_voltages_count_again_after_every_sense_line_was_faulty(cells):
    run = drive(steady(10), laps(1500), capacity=0.88, cells=cells)
    faulty = slice(tick(60), tick(70))
    run.ticks.voltage_v[faulty] = np.nan
    run.ticks.flags[faulty] = Flag.VOLTAGE_FAULT
    found = new(cells).step(run.ticks)
    np.testing.assert_allclose(found.soc[-1], run.soc[-1], atol=0.01)
    np.testing.assert_allclose(found.capacity_ah[-1], 0.88 * 3.0, rtol=0.02)
