"""The protocol's own arithmetic, and a quick part of it as a guard on the default estimator.

The guard runs tuning cycles, so that work on the estimator never leans on the cycles kept for scoring.
"""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.protocol import CELLS, Trial, read_cycle, trials
from benchmarks.scoring import average, run_trial, score
from benchmarks.wrong_file import FILES, run_on, sampled
from replay.calibrate.cycler import read_test
from replay.evaluate.single_cell import single_cell_pack

pytestmark = pytest.mark.xdist_group("adaptive")


def ramp():
    time_s = np.arange(1001.0)
    ones = np.ones_like(time_s)
    return Trial(
        "made-up", "ramp", 25, "key-on", time_s, 2 * ones, 4 * ones, 25 * ones, 1 - time_s / 2000, 3.0
    )


def scores(data, name, cycle):
    path = data / "cells" / name / cycle
    assert path in CELLS[name].cycles(data, scoring=False)
    pack = single_cell_pack(name)
    return [score(trial, run_trial(trial, pack)) for trial in trials(read_cycle(CELLS[name], path))]


def test_each_condition_changes_the_recording_as_stated():
    plain, high, low, reboot, aged, joint = trials(ramp())
    assert (high.current_a[0], low.current_a[0]) == pytest.approx((2.1, 1.9))
    assert np.std(high.voltage_v) == pytest.approx(0.002, rel=0.1)
    assert (reboot.time_s[0], reboot.soc[0], len(reboot.soc)) == pytest.approx((0, 0.6995, 400))
    assert (aged.current_a[0], aged.capacity_ah) == pytest.approx((1.76, 2.64))
    assert (joint.voltage_v[0], joint.capacity_ah) == pytest.approx((3.994, 3.0))
    assert all(np.array_equal(trial.soc, plain.soc) for trial in (high, low, aged, joint))


def test_a_score_leaves_out_the_first_two_minutes_and_counts_conditions_alike():
    trial = ramp()
    error = np.select([trial.time_s < 120, trial.time_s == 500], [0.5, -0.03], 0.01)
    ones = np.ones_like(error)
    columns = {
        "soc": trial.soc + error,
        "soc_std": 0.006 * ones,
        "capacity_ah": 2.7 * ones,
        "capacity_std_ah": 0.06 * ones,
        "resistance_ohm": ones,
    }
    result = score(trial, columns)
    assert (result.mean_error, result.largest_error) == pytest.approx((883 / 881, 3.0))
    assert (result.covered, result.capacity_error) == pytest.approx((880 / 881, -0.1))
    assert result.capacity_std == pytest.approx(0.02)
    others = [replace(result, condition="biased", mean_error=value) for value in (2.0, 4.0)]
    assert average([replace(result, mean_error=1.0), *others], "mean_error") == 2.0


def test_no_cycle_is_both_tuned_and_scored_on(data):
    for cell in CELLS.values():
        tuning, scoring = (set(cell.cycles(data, scoring)) for scoring in (False, True))
        assert tuning and scoring and not tuning & scoring


@pytest.mark.parametrize(
    ("name", "cycle", "limit"),
    [
        ("samsung-30t", "25C/LA92.mat", 0.6),
        ("samsung-30t", "0C/LA92.mat", 1.0),
        ("panasonic-18650pf", "25C/US06.mat", 1.0),
    ],
)
def test_adaptive_keeps_its_accuracy_on_measured_cells(data, name, cycle, limit):
    results = scores(data, name, cycle)
    assert average(results, "mean_error") < limit
    assert average(results, "covered") > 0.9
    assert average(results, "mean_std") < 1.2
    plain, _, _, _, aged, joint = results
    assert joint.resistance_ohm - plain.resistance_ohm == pytest.approx(0.003, abs=0.0005)
    if plain.ambient_c >= 25:
        assert max(abs(result.capacity_error) for result in (plain, aged, joint)) < 0.03


def test_a_cold_run_to_the_cut_off_keeps_soc_and_capacity_inside_their_intervals(data):
    name = "panasonic-18650pf"
    trial = read_cycle(CELLS[name], data / "cells" / name / "0C" / "US06.mat")
    result = score(trial, run_trial(trial, single_cell_pack(name, rate_hz=1.0)))
    assert result.covered > 0.9
    assert abs(result.capacity_error) < min(0.03, 2 * result.capacity_std)


def test_the_fall_from_a_full_lfp_cells_knee_is_not_read_as_resistance(data):
    test = read_test(data / "cells" / "a123-26650" / "A002_PeriodicPulseData.mat")
    signals = (test.time_s, test.current_a, test.voltage_v, test.temperature_c)
    trial = Trial("a123-26650", "pulses", 25, "key-on", *signals, 1 - test.drawn_ah / 2.578, 2.578)
    loaded = int(np.argmax(test.current_a > 1.0))
    columns = run_trial(trial.cut(slice(loaded - 10, loaded + 300)), single_cell_pack(trial.cell))
    assert columns["soh_resistance"][-1] == pytest.approx(1.0, abs=0.25)


@pytest.mark.parametrize("name", ["samsung-30t", "panasonic-18650pf"])
def test_another_cells_file_is_reported_and_covered_and_its_own_is_not_reported(data, name):
    trial = read_cycle(CELLS[name], data / "cells" / name / "25C" / "US06.mat")
    blocks = sampled(trial)
    for file in FILES:
        outcome = run_on(trial, blocks, file)
        assert outcome.reported == (file != name), file
        assert outcome.score.covered > 0.8, file
