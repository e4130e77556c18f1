"""The adaptive estimator under a wrong cell file or setting, on a sweeping BMS, and after a gap."""

from dataclasses import replace

import numpy as np
import pytest

from stream.estimators.adaptive.mismatch import Mismatch, judge_file, stops_at_usual_full
from stream.estimators.adaptive.noise import NoiseModel
from stream.estimators.adaptive.pack_filter import pack_prior
from stream.estimators.adaptive.states import PackState
from stream.records import new_records, view
from tests.stream.estimators.made_up_drives import CELL, DT_S, drive, laps, new, race, steady

pytestmark = pytest.mark.xdist_group("adaptive")


def changed_file(ocv_shift_v=0.0, ohm_factor=1.0, **error):
    """The made-up cell's file, with its OCV bowed by `ocv_shift_v` at half charge."""
    values = CELL.model_dump()
    soc = np.array(values["ocv"]["soc"])
    values["ocv"]["voltage_v"] = (values["ocv"]["voltage_v"] + 4 * ocv_shift_v * soc * (1 - soc)).tolist()
    for name in ("series_ohm", "branch_ohm"):
        values["resistance"][name] = (ohm_factor * np.array(values["resistance"][name])).tolist()
    values["error"].update(error)
    return type(CELL).model_validate(values)


def mismatches(found):
    return [event for event in found.events if event.kind == "cell_file_mismatch"]


def covered(found, run):
    return np.mean(np.abs(found.soc - run.soc) < 2 * found.soc_std)


@pytest.mark.parametrize(("ocv_shift_v", "ohm_factor"), [(0.06, 2.0), (-0.06, 0.5)])
def test_another_cells_file_is_reported_once_and_the_intervals_cover_its_error(ocv_shift_v, ohm_factor):
    run = drive(*race(), soc=0.9)
    found = new(cell=changed_file(ocv_shift_v, ohm_factor)).step(run.ticks)
    (event,) = mismatches(found)
    assert "packlens fit LOG... --pack PACK --out cell.toml" in event.message
    assert event.time_s < 300
    assert np.abs(found.soc - run.soc).max() > 0.02
    assert covered(found, run) > 0.95
    assert (np.abs(found.capacity_ah[-1] - 3.0) < 2 * found.capacity_std_ah[-1]).all()
    assert found.shared["soc_mismatch_std"][-1] > 0.025


@pytest.mark.parametrize("wear", [{}, {"capacity": 0.88, "resistance": 1.14}, {"joint_ohm": 0.003}])
def test_a_worn_pack_on_its_own_file_is_no_mismatch(wear):
    found = new().step(drive(*race(), **wear).ticks)
    assert not found.events
    assert not found.shared["soc_mismatch_std"].any()


def test_a_file_that_declares_its_curve_borrowed_is_widened_from_the_start_without_an_event():
    run = drive(steady(10), laps(300), steady(100), soc=0.6)
    found = new(cell=changed_file(0.05, borrowed_ocv=True)).step(run.ticks)
    assert not found.events
    assert covered(found, run) == 1.0
    assert np.ptp(found.soc[-round(100 / DT_S) :, 0]) < 0.005


def test_cells_above_the_end_of_the_curve_are_reported_without_a_drive():
    run = drive(steady(60), soc=0.99)
    run.ticks.voltage_v[:] += 0.16
    (event,) = mismatches(new().step(run.ticks))
    assert "curve ends at" in event.message


@pytest.mark.parametrize("capacity", [0.5, 2.0])
def test_a_wrong_parallel_count_is_reported_as_a_setting(capacity):
    run = drive(steady(10), capacity * laps(1700), steady(200), capacity=capacity, resistance=1 / capacity)
    assert sum("wrong setting or sensor" in event.message for event in mismatches(new().step(run.ticks))) == 1


def test_an_unconfirmed_current_raises_no_mismatch():
    run = drive(steady(300), soc=0.6)
    run.ticks.current_a[20:] = run.ticks.paired_current_a[20:] = 5.0
    assert mismatches(new().step(run.ticks))
    assert not mismatches(new().step(replace(run.ticks, current_confirmed=run.ticks.current_a == 0)))


def test_a_discharge_past_the_end_of_the_curve_teaches_no_capacity():
    run = drive(steady(10), laps(2700), soc=0.95)
    assert run.soc.min() < -0.1
    found = new().step(run.ticks)
    empty = np.argmax(run.soc[:, 0] < 0.02)
    np.testing.assert_allclose(found.capacity_ah[empty:], 3.0, rtol=0.02)


def emptying_early(drop_v):
    """A race on a borrowed curve, in whose last minutes the first cell's voltage falls by `drop_v`."""
    run = drive(steady(10), steady(1400, 4.5))
    run.ticks.voltage_v[-len(drop_v) :, 0] -= drop_v
    return new(cell=changed_file(borrowed_ocv=True)).step(run.ticks)


def test_a_cell_that_meets_its_knee_before_a_borrowed_curve_does_is_followed_and_not_reset():
    found = emptying_early(0.5 * np.linspace(0, 1, 200) ** 2)
    assert not [event for event in found.events if event.kind == "estimator_reset"]
    assert found.soc[-1, 0] < 0.15 < 0.3 < found.soc[-1, 1]


def test_a_sudden_fall_is_still_reported_on_a_borrowed_curve():
    assert [event.cell for event in emptying_early(np.full(60, 0.4)).events] == [1]


def high_voltage_file():
    values = CELL.model_dump()
    values["ocv"]["voltage_v"] = (values["ocv"]["voltage_v"] + 0.17 * np.array(CELL.ocv.soc) ** 2).tolist()
    return type(CELL).model_validate(values)


def test_a_full_pack_that_is_loaded_at_once_still_shows_that_its_file_goes_higher():
    run = drive(steady(1), np.abs(laps(900)) + 4, soc=0.99, resistance=1.2)
    found = new(cell=high_voltage_file()).step(run.ticks)
    (event,) = mismatches(found)
    assert "ends at 4.37 V" in event.message
    assert np.abs(found.soc - run.soc).mean() > 0.05
    assert covered(found, run) > 0.8


def test_a_drop_that_a_coarse_bms_cannot_resolve_gives_no_resistance_soh():
    run = drive(steady(10), steady(20, 0.5), laps(60), soc=0.6)
    light = round(30 / DT_S)
    run.ticks.voltage_v[:light] = run.ticks.voltage_v[0].mean()
    soh = new().step(run.ticks).soh_resistance
    assert np.isnan(soh[light - 1]).all()
    assert np.nanmax(soh) < 2
    np.testing.assert_allclose(soh[-1], 1.0, atol=0.1)


def swept(run, period):
    """Keep each cell's reading in one tick of `period`, in turn."""
    ticks, cells = run.soc.shape
    run.ticks.voltage_v[(np.arange(ticks)[:, None] - np.arange(cells) * period // cells) % period != 0] = (
        np.nan
    )
    return run


@pytest.mark.parametrize("start_s", [100, 203, 307])
@pytest.mark.parametrize("gap", [False, True], ids=["start", "clock jump"])
def test_cells_that_are_first_read_under_different_loads_end_where_they_are(start_s, gap):
    cells = 60
    soc = np.random.default_rng(0).normal(0.7, 0.01, cells)
    run = swept(drive(laps(start_s + 40, 3), steady(40), soc=soc, resistance=1.8, cells=cells), 12)
    estimator = new(cells)
    if gap:
        estimator.step(run.part(0, 50).ticks)
    found = estimator.step(run.part(start_s, gap_s=np.inf if gap else 0.0).ticks)
    error = found.soc[-1] - run.soc[-1]
    error = np.abs(error - np.median(error))
    assert error.max() < 0.01
    assert np.mean(error < 2 * found.parameters["soc_relative_std"][-1]) > 0.9


def test_the_first_seconds_after_an_unknown_gap_under_load_are_inside_their_interval():
    run = drive(steady(10), steady(1200, 5.0))
    estimator = new()
    estimator.step(run.part(0, 300).ticks)
    later = run.part(700, 720, gap_s=np.inf)
    later.ticks.voltage_v[:2] = np.nan
    found = estimator.step(later.ticks)
    assert np.abs(found.soc - later.soc)[0].min() > 0.15
    assert covered(found, later) == 1.0


def test_a_start_from_placeholders_on_every_cell_is_dropped_at_once():
    run = drive(steady(20), soc=0.6)
    run.ticks.voltage_v[0] = 2.0
    found = new().step(run.ticks)
    np.testing.assert_allclose(found.soc[3:], 0.6, atol=0.005)
    assert not found.events


def test_a_pack_that_rests_at_4_2_volts_is_noticed_though_its_soc_overshoots():
    mismatch = view(Mismatch, new_records(Mismatch))
    mismatch.highest_v, mismatch.highest_ocv_v = 4.15, 4.25
    assert stops_at_usual_full(mismatch, full_v=4.33)
    assert not stops_at_usual_full(mismatch, full_v=4.19)
    mismatch.highest_v = 4.24
    assert not stops_at_usual_full(mismatch, full_v=4.33)


@pytest.mark.parametrize(("polarisation", "is_wrong"), [(0.0, True), (0.6, False)])
def test_a_low_resistance_state_is_a_sign_only_if_the_polarisation_does_not_make_it_good(
    polarisation, is_wrong
):
    mismatch = view(Mismatch, new_records(Mismatch))
    noise = view(NoiseModel, new_records(NoiseModel))
    noise.flatness = 1.0
    x, _ = pack_prior(noise, branches=1)
    x[PackState.RESISTANCE] = -0.9
    x[PackState.POLARISATION] = polarisation
    judge_file(mismatch, x, noise, 4.2)
    assert (mismatch.level > 0.0) == is_wrong
