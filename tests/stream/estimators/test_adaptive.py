"""The adaptive estimator on a made-up pack, whose voltages come from algebra of their own."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from replay.simulate.season import Defect, SeasonPlan, simulate_season
from stream.blocks import Flag
from stream.config.cell import load_cell
from stream.config.pack import load_pack
from stream.estimators.adaptive import Adaptive, publish
from stream.estimators.learned import Learned
from stream.records import flatten
from stream.sampling.aligned import aligned_ticks
from stream.storage.migrations.fields import stage_of
from stream.storage.snapshot import Snapshot
from tests.released.files import FIRST_RELEASE
from tests.stream.estimators.made_up_drives import (
    CELL,
    CELLS,
    DT_S,
    LONG_STEP_OHM,
    STEP_OHM,
    drive,
    laps,
    new,
    one,
    race,
    steady,
)
from tests.support.made_up import made_up_pack

pytestmark = pytest.mark.xdist_group("adaptive")


def test_a_smaller_pack_is_measured_in_one_discharge():
    run = drive(*race(), capacity=0.9, resistance=1.1)
    found = new().step(run.ticks)
    np.testing.assert_allclose(found.capacity_ah[-1], 2.7, rtol=0.015)
    np.testing.assert_allclose(found.resistance_ohm[-1], 1.1 * STEP_OHM, rtol=0.02)
    np.testing.assert_allclose(found.soh_resistance[-1], 1 / 1.1, rtol=0.04)
    assert (np.abs(found.soc - run.soc) < 2 * found.soc_std).all()


def test_a_loose_joint_is_resistance_and_not_lost_capacity():
    found = new().step(drive(*race(), joint_ohm=0.004).ticks)
    np.testing.assert_allclose(found.resistance_ohm[-1], STEP_OHM + 0.004, rtol=0.02)
    np.testing.assert_allclose(found.capacity_ah[-1], 3.0, rtol=0.015)


def test_odd_cells_stand_out_from_their_pack_each_for_its_own_cause():
    found = new().step(drive(*race(), capacity=one(2, 0.92), resistance=one(5, 1.3)).ticks)
    for values, name, odd in ((found.capacity_ah, "capacity", 2), (found.resistance_ohm, "resistance", 5)):
        sigmas = np.abs(values[-1] / np.median(values[-1]) - 1) / found.parameters[f"{name}_relative_std"][-1]
        assert sigmas[odd] > 4
        assert np.delete(sigmas, odd).max() < 2


def test_a_small_cell_is_inside_its_interval_after_a_short_drive():
    pack = made_up_pack(load_cell("samsung-30t"), series=CELLS, rate_hz=1.0)
    plan = SeasonPlan(runs=8, defects={3: Defect(capacity=0.9)}, driving_s=450.0, start_soc=(0.7, 1.0))
    sigmas = []
    for run in simulate_season(pack, plan):
        found = Adaptive(pack, CELLS).step(run.ticks)
        if run.ticks.current_a.any():
            ratio, true = (each[2] / np.median(each) for each in (found.capacity_ah[-1], run.capacity_ah))
            assert ratio < 0.96
            sigmas.append((ratio / true - 1) / found.parameters["capacity_relative_std"][-1, 2])
    assert len(sigmas) > 2 and np.sqrt(np.mean(np.square(sigmas))) < 2


def test_a_start_under_load_is_found_and_its_uncertainty_is_honest():
    run = drive(*race()).part(700)
    found = new().step(run.ticks)
    error = np.abs(found.soc - run.soc)
    assert error[round(120 / DT_S) :].max() < 0.02
    assert np.mean(error < 2 * found.soc_std) > 0.95


@pytest.mark.parametrize("lull_s", [1, 30])
def test_a_start_in_a_lull_of_a_drive_is_not_taken_for_a_rested_pack(lull_s):
    run = drive(laps(699), steady(lull_s), laps(300, seed=1)).part(699)
    found = new().step(run.ticks)
    error = np.abs(found.soc - run.soc)[round(20 / DT_S) :]
    assert error.max() < 0.02
    assert found.soc_std[-1].max() < 0.015
    assert np.mean(error < 2 * found.soc_std[round(20 / DT_S) :]) > 0.95
    assert not found.events


def test_after_a_collapse_before_the_cut_off_a_rest_finds_soc_and_capacity_again():
    run = drive(steady(10), laps(1950), steady(200))
    unmodelled_ohm = 0.5 * np.clip(0.25 - run.soc, 0.0, None)
    keep = np.exp(-DT_S / 30)
    run.ticks.voltage_v[:] -= unmodelled_ohm * lfilter([1 - keep], [1, -keep], run.ticks.current_a)[:, None]
    found = new().step(run.ticks)
    assert not found.events
    assert (np.abs(found.soc - run.soc)[-1] < 2 * found.soc_std[-1]).all()
    assert (np.abs(found.capacity_ah[-1] - 3.0) < np.minimum(2 * found.capacity_std_ah[-1], 0.09)).all()


@pytest.mark.parametrize("period_s", [2.5, 36.0])
def test_an_unbalanced_pack_that_is_read_in_turn_starts_at_once_and_its_odd_cells_when_confirmed(period_s):
    run = drive(steady(80), soc=np.array([0.5, 0.52, 0.8, 0.04, 0.49, 0.38, 0.5, 0.62]))
    period = round(period_s / DT_S)
    run.ticks.voltage_v[
        (np.arange(len(run.soc))[:, None] - np.arange(CELLS) * period // CELLS) % period != 0
    ] = np.nan
    found = new().step(run.ticks)
    assert np.flatnonzero(np.isnan(found.soc[period])).tolist() == [2, 3]
    assert np.isfinite(found.soc[2 * period :]).all()
    assert np.nanmax(np.abs(found.soc - run.soc)) < 0.01


def test_a_short_drive_and_a_long_rest_leave_the_capacity_alone():
    found = new().step(drive(steady(1800), laps(60), steady(10), resistance=1.8, offset_a=0.05).ticks)
    rest = round(1800 / DT_S) - 1
    assert found.capacity_std_ah[rest] == pytest.approx(found.capacity_std_ah[0], rel=1e-6)
    assert found.resistance_ohm[rest] == pytest.approx(STEP_OHM, rel=0.01)
    np.testing.assert_allclose(found.capacity_ah[-1], 3.0, rtol=0.005)


def test_the_offset_is_read_while_the_contactors_are_open():
    run = drive(steady(20), laps(60), offset_a=0.12)
    run.ticks.contactor_open[: round(20 / DT_S)] = True
    assert new().step(run.ticks).shared["current_bias_a"][-1] == pytest.approx(0.12, abs=0.005)


def test_the_offset_is_read_in_a_parked_car():
    found = new().step(drive(laps(60), steady(150), offset_a=-0.1).ticks)
    assert found.shared["current_bias_a"][-1] == pytest.approx(-0.1, abs=0.02)


@pytest.mark.parametrize("dt_s", [0.1, 1.0])
def test_a_stop_is_no_taper_whatever_the_mean_current_before_it(dt_s):
    for braking_s in np.arange(2.0, 30.0, 2.0):
        current_a = np.repeat([1.0, -1.0, 0.0], np.round(np.array([30, braking_s, 120]) / dt_s).astype(int))
        run = drive(current_a, soc=0.6, offset_a=0.05, cells=1, dt_s=dt_s)
        assert new(1, dt_s).step(run.ticks).shared["current_bias_std_a"][-1] < 0.02, braking_s


@pytest.mark.parametrize(
    "loads",
    [(steady(200), steady(1800, 0.15)), (steady(60, -3), -3 * np.exp(-np.arange(0, 1500, DT_S) / 400))],
    ids=["slow discharge", "tail of a charge"],
)
def test_a_small_real_current_is_not_taken_for_an_offset(loads):
    found = new().step(drive(*loads, soc=0.6).ticks)
    assert np.abs(found.shared["current_bias_a"]).max() < 0.03


def test_bleed_current_is_counted_though_no_voltage_shows_it():
    run = drive(steady(3600), soc=0.8, bleed_a=one(1, 0.1, 0.0))
    run.ticks.voltage_v[20:] = np.nan
    np.testing.assert_allclose(new().step(run.ticks).soc[-1], run.soc[-1], atol=0.004)


def test_a_dead_cell_follows_its_neighbours_with_growing_uncertainty():
    run = drive(*race(), capacity=0.9)
    run.ticks.voltage_v[100:, 3] = np.nan
    found = new().step(run.ticks)
    assert found.soc[-1, 3] == pytest.approx(run.soc[-1, 3], abs=0.01)  # counting alone is 8 points off
    assert found.soc_std[-1, 3] > 2 * found.soc_std[-1, 0]


def test_an_unknown_current_widens_the_soc_to_cover_it():
    run = drive(*race()).part(0, 900)
    silent = slice(round(600 / DT_S), round(660 / DT_S))
    run.ticks.current_a[silent], run.ticks.current_std_a[silent], run.ticks.voltage_v[silent] = (
        0.0,
        6.0,
        np.nan,
    )
    found = new().step(run.ticks)
    assert (np.abs(found.soc - run.soc) < 2 * found.soc_std).all()
    np.testing.assert_allclose(found.soc[-1], run.soc[-1], atol=0.015)


def test_what_a_false_current_taught_is_dropped_once_the_fault_is_found():
    run, estimator = drive(steady(120), soc=0.5), new()
    before, after = run.part(0, 20), run.part(20, gap_s=np.inf)
    before.ticks.current_a[10:] = before.ticks.paired_current_a[10:] = 40.0
    estimator.step(before.ticks)
    found = estimator.step(replace(after.ticks, current_withdrawn=after.ticks.gap_s > 0))
    np.testing.assert_allclose(found.soc[-1], 0.5, atol=0.005)
    np.testing.assert_allclose(found.resistance_ohm[-1], STEP_OHM, rtol=0.01)


@pytest.mark.parametrize(("gap_s", "at_s"), [(3.0, 600), (np.inf, 600), (np.inf, 1900)])
def test_a_gap_in_which_nothing_happened_changes_nothing(gap_s, at_s):
    run, estimator = drive(*race()), new()
    estimator.step(run.part(0, at_s).ticks)
    resumed = estimator.step(run.part(at_s, gap_s=gap_s).ticks)
    np.testing.assert_allclose(resumed.soc, new().step(run.ticks).soc[round(at_s / DT_S) :], atol=0.005)
    assert not resumed.events


@pytest.mark.parametrize("missed_s", [10, 60, 150])
def test_the_uncertainty_covers_the_charge_missed_in_a_gap(missed_s):
    run, estimator = drive(*race()), new()
    estimator.step(run.part(0, 600).ticks)
    later = run.part(600 + missed_s, gap_s=missed_s)
    found = estimator.step(later.ticks)
    assert np.mean(np.abs(found.soc - later.soc) < 2 * found.soc_std) > 0.99
    np.testing.assert_allclose(found.capacity_ah[-1], 3.0, rtol=0.03)


@pytest.mark.parametrize("gap_s", [5.0, np.inf])
def test_a_charged_pack_restarts_the_soc_and_keeps_its_health(gap_s):
    estimator = new()
    before = estimator.step(drive(*race(), capacity=0.9, resistance=1.2).ticks)
    after = estimator.step(drive(steady(10), soc=one(4, 0.85, 0.9)).part(0, gap_s=gap_s).ticks)
    np.testing.assert_allclose(after.soc[-1], one(4, 0.85, 0.9), atol=0.005)
    np.testing.assert_allclose(after.capacity_ah[-1], before.capacity_ah[-1], rtol=0.002)
    np.testing.assert_allclose(after.soh_resistance[-1], before.soh_resistance[-1], rtol=0.002)
    assert [event.kind for event in after.events] == ["soc_restarted"]


def test_short_runs_and_a_charge_add_up_to_a_capacity():
    estimator, stds_ah = new(), []
    for load, soc in ((laps(600), 0.9), (laps(600, 1), 0.7), (steady(3600, -1.5), 0.3)):
        estimator.begin_run()
        run = drive(steady(10), load, steady(200), soc=soc, capacity=0.9)
        found = estimator.step(run.part(0, gap_s=np.inf).ticks)
        stds_ah.append(found.capacity_std_ah[-1, 0])
    assert stds_ah[0] > stds_ah[1] > stds_ah[2]
    np.testing.assert_allclose(found.capacity_ah[-1], 2.7, rtol=0.015)


def test_soh_is_measured_against_a_stored_baseline():
    estimator, capacity = new(), one(2, 0.9, 0.98)
    estimator.step(drive(*race(), capacity=capacity, resistance=1.4).ticks)
    estimator.store_baseline()
    estimator.begin_run()
    run = drive(*race(1), capacity=capacity, resistance=1.4 * one(6, 1.25))
    found = estimator.step(run.part(0, gap_s=np.inf).ticks)
    np.testing.assert_allclose(found.soh_capacity[-1], 1.0, atol=0.015)
    np.testing.assert_allclose(found.soh_resistance[-1], one(6, 0.8), atol=0.03)


def test_a_diverged_cell_is_reset_alone_with_one_event():
    run = drive(steady(10), laps(300), soc=0.6)
    run.ticks.voltage_v[200:, 4] += 0.2
    found = new().step(run.ticks)
    assert [(e.kind, e.severity, e.cell) for e in found.events] == [
        ("estimator_reset", "warning", 5),
        ("estimator_reset", "cleared", 5),
    ]
    assert list((found.flags & Flag.RESET).any(axis=0)) == list(one(4, True, False))
    np.testing.assert_allclose(np.delete(found.soc - run.soc, 4, axis=1), 0.0, atol=0.01)


def test_a_state_that_is_not_a_number_is_recovered_from():
    run, estimator = drive(steady(10), laps(300), soc=0.6), new()
    estimator.step(run.part(0, 100).ticks)
    estimator.state["pack_p"][...] = np.nan
    found = estimator.step(run.part(100).ticks)
    np.testing.assert_allclose(found.soc[-1], run.soc[-1], atol=0.03)
    assert found.events[0].kind == "estimator_reset"


@pytest.mark.parametrize(("cells", "dt_s"), [(1, 0.1), (1, 60.0), (2000, 20.0)])
def test_it_works_at_any_rate_and_size(cells, dt_s):
    load = np.repeat([0, 3, 0, 1.5, 0], round(1200 / dt_s))
    run = drive(load, capacity=0.92, cells=cells, dt_s=dt_s)
    found = new(cells, dt_s).step(run.ticks)
    np.testing.assert_allclose(found.capacity_ah[-1], 2.76, rtol=0.03)
    np.testing.assert_allclose(found.soc[-1], run.soc[-1], atol=0.01)


def test_a_start_on_a_flat_ocv_has_a_wide_uncertainty():
    ticks = aligned_ticks(steady(300), np.full(600, 3.295), 25.0, DT_S)
    assert new(1, cell=load_cell("a123-26650")).step(ticks).soc_std[-1, 0] > 0.08


def test_the_kernel_writes_every_column(monkeypatch):
    def marked_outputs(ticks, cells):
        outputs = publish.new_outputs(ticks, cells)
        for values in outputs:
            values[...] = -999
        return outputs

    monkeypatch.setattr("stream.estimators.adaptive.estimator.new_outputs", marked_outputs)
    run = drive(laps(9))
    run.ticks.voltage_v[:4] = np.nan
    found = new().step(run.ticks)
    columns = {**vars(found), **found.parameters, **found.shared}
    assert [name for name, values in columns.items() if np.any(values == -999)] == []


# What is learned, in physical units


def other_cell():
    """A cell file of 20% more capacity, 30% less series resistance and 20% more in its branches."""
    values = CELL.model_dump()
    values["capacity_ah"] *= 1.2
    for name, factor in (("series_ohm", 0.7), ("branch_ohm", 1.2)):
        values["resistance"][name] = (factor * np.array(values["resistance"][name])).tolist()
    return type(CELL).model_validate(values)


def worn(cells=CELLS):
    """The arguments of `drive` for a worn pack with two odd cells."""
    return {
        "capacity": one(2, 0.88, 0.94)[:cells],
        "resistance": one(5, 1.5, 1.2)[:cells],
        "joint_ohm": 0.002,
        "cells": cells,
    }


def trained(cells=CELLS):
    estimator = new(cells)
    estimator.step(drive(*race(), **worn(cells)).ticks)
    return estimator


def test_what_is_learned_is_in_amp_hours_and_ohms():
    learned, pack = trained().learned(), worn()
    true_ah = 3.0 * pack["capacity"]
    true_ohm = STEP_OHM * pack["resistance"] + 0.002
    np.testing.assert_allclose(learned.capacity_ah, true_ah, rtol=0.015)
    np.testing.assert_allclose(learned.resistance_ohm, true_ohm, rtol=0.04)
    np.testing.assert_allclose(
        learned.resistance_10s_ohm, LONG_STEP_OHM * pack["resistance"] + 0.002, rtol=0.04
    )
    assert (np.abs(learned.capacity_ah - true_ah) < 2 * learned.capacity_std_ah).all()
    assert (np.abs(learned.resistance_ohm - true_ohm) < 2 * learned.resistance_std_ohm).all()
    assert learned.capacity_std_ah.max() < 0.1


@pytest.mark.parametrize("cells", [1, CELLS])
@pytest.mark.parametrize("settings", [{"dt_s": 0.1}, {"cell": other_cell()}], ids=["rate", "cell file"])
def test_learning_keeps_its_values_and_uncertainties_under_other_settings(cells, settings):
    learned, estimator = trained(cells).learned(), new(cells, **settings)
    estimator.adopt(learned)
    for name, values in vars(estimator.learned()).items():
        np.testing.assert_allclose(values, getattr(learned, name), rtol=0.1 if "std" in name else 1e-9)


def test_a_run_under_another_cell_file_starts_from_what_was_learned():
    learned, estimator = trained().learned(), new(cell=other_cell())
    estimator.adopt(learned)
    estimator.begin_run()
    run = drive(steady(10), laps(900, 1), soc=0.8, **worn())
    run.ticks.voltage_v[0] = np.nan
    found = estimator.step(run.ticks)
    assert np.isnan(found.soc[0]).all()
    assert [event.kind for event in found.events] == [
        "cell_file_mismatch"
    ]  # the resistance is twice the file's
    np.testing.assert_allclose(found.capacity_ah[1], learned.capacity_ah, rtol=1e-3)
    np.testing.assert_allclose(found.resistance_ohm[1], learned.resistance_ohm, rtol=0.01)
    np.testing.assert_allclose(found.soc[1:], run.soc[1:], atol=0.01)
    assert (np.abs(found.capacity_ah[-1] - 3.0 * worn()["capacity"]) < 2 * found.capacity_std_ah[-1]).all()


def test_a_capacity_that_was_never_measured_does_not_rule_out_the_new_cell_files():
    estimator = new(cell=CELL.model_copy(update={"capacity_ah": 4.5}))
    estimator.adopt(new().learned())
    adopted = estimator.learned()
    assert (np.abs(adopted.capacity_ah - 4.5) < 2 * adopted.capacity_std_ah).all()


def test_unknown_fields_stay_at_the_prior():
    estimator, prior = new(), new().learned()
    estimator.adopt(Learned.of(CELLS))
    np.testing.assert_equal(vars(estimator.learned()), vars(prior))
    estimator.adopt(Learned.of(CELLS, capacity_ah=one(3, np.nan, 2.7)))
    adopted = estimator.learned()
    np.testing.assert_allclose(adopted.capacity_ah, 2.7)
    np.testing.assert_equal(adopted.resistance_ohm, prior.resistance_ohm)
    assert (adopted.capacity_std_ah > 0.1 * 2.7).all()


def test_setting_the_learned_values_as_baseline_equals_storing_them():
    stored, given = trained(), trained()
    assert stored.baseline() is None
    stored.store_baseline()
    given.set_baseline(given.learned())
    ticks = drive(laps(60), soc=0.2, **worn()).part(0, gap_s=np.inf).ticks
    expected, found = stored.step(ticks), given.step(ticks)
    np.testing.assert_allclose(found.soh_capacity, expected.soh_capacity, rtol=1e-12)
    np.testing.assert_allclose(found.soh_resistance, expected.soh_resistance, rtol=1e-12)


def test_a_baseline_holds_under_another_cell_file():
    earlier, estimator = trained(), new(cell=other_cell())
    earlier.store_baseline()
    estimator.adopt(earlier.learned())
    estimator.set_baseline(earlier.baseline())
    estimator.begin_run()
    found = estimator.step(drive(steady(5), **worn()).ticks)
    np.testing.assert_allclose(found.soh_capacity, 1.0, atol=1e-3)
    np.testing.assert_allclose(found.soh_resistance, 1.0, atol=1e-3)
    for name in ("capacity_ah", "resistance_ohm", "joint_ohm"):
        np.testing.assert_allclose(getattr(estimator.baseline(), name), getattr(earlier.learned(), name))


def test_a_format_1_state_without_a_baseline_has_none_and_fills_its_fields():
    (path,) = (FIRST_RELEASE / "car" / "recordings").glob("000002-*.state")
    stored = Snapshot.from_bytes(path.read_bytes(), "adaptive").state
    pack = load_pack(FIRST_RELEASE / "pack.toml")
    estimator = Adaptive(pack, pack.settings.series)
    estimator.store_baseline()
    fields = flatten(estimator.state)
    for key, values in stage_of(stored, "estimator").items():
        assert fields[key].dtype == values.dtype
        fields[key][...] = values
    assert estimator.baseline() is None
