"""Short forms of benchmarks/answers: whole runs through the default estimator."""

import numpy as np
import pytest

from benchmarks.answers.energy import Forecasts, forecast_energy
from benchmarks.answers.measured import cycles_at_25, endurance_errors, voltage_errors_v
from benchmarks.answers.simulated import EXPECTED, collect, faulty_race, is_named, race
from benchmarks.protocol import CELLS, read_cycle
from replay.run.source import open_run
from replay.simulate.demo import demo_pack
from replay.simulate.endurance import Scenario
from stream.config.pack import load_pack

pytestmark = pytest.mark.xdist_group("health")


def test_a_healthy_simulated_pack_raises_no_alarm():
    outcome, _ = race(demo_pack(), Scenario(seed=3, fault=None, duration_s=700))
    assert {event.kind for event in outcome.events} == {"lap", "car_state", "contactor"}
    assert {event.severity for event in outcome.events} == {"info"}
    assert outcome.summary["finish"]["outlook"] == "finishes"


def test_simulated_faults_are_named_with_their_causes():
    outcome, cells = faulty_race(demo_pack(), seed=4, duration_s=700)
    assert [fault for fault, cell in cells.items() if not is_named(outcome, cell, fault)] == []
    assert len(outcome.cell_alarms) == len(EXPECTED)


@pytest.mark.parametrize("log", ["low-charge", "test-day"])
def test_waterloos_three_lowest_cells_lead_the_weakest(data, log):
    folder = data / "cars" / "waterloo"
    run = open_run([folder / f"{log}.txt"], load_pack("waterloo", {"bus.dbc": str(folder / "2024CAR.dbc")}))
    summary = collect(run.pipeline, run.results()).summary
    assert set(summary["weakest_cells"][:3]) == {25, 31, 117}
    energy = summary["energy"]
    assert energy["limiting_cell"] in {25, 31, 117}
    assert energy["left_without_peaks_kwh"] < energy["soc_min"] * energy["nominal_kwh"]


def test_the_measured_voltage_is_predicted_ten_seconds_ahead(data):
    errors_v, _ = voltage_errors_v(next(cycles_at_25(data, "samsung-30t", scoring=True)), every_s=27.4)
    assert np.sqrt(np.mean(errors_v**2)) < 0.010


def test_energy_left_is_within_four_percent_on_the_measured_cycles_that_repeat(data):
    for trial in cycles_at_25(data, "panasonic-18650pf", scoring=False):
        assert np.abs(forecast_energy(trial).error).max() < 0.04, trial.cycle


def test_energy_left_is_bounded_and_inside_its_interval_on_a_measured_cycle_whose_load_changes(data):
    run = forecast_energy(next(cycles_at_25(data, "panasonic-18650pf", scoring=True)))
    assert np.abs(run.error).max() < 0.085  # the cycle ends more gently than it began: see docs/answers.md
    assert np.mean(run.miss == 0.0) >= 0.95  # what two standard deviations promise


def test_energy_left_is_inside_its_interval_on_a_measured_cell_in_frost(data):
    cell = CELLS["panasonic-18650pf"]
    run = forecast_energy(read_cycle(cell, data / "cells" / cell.name / "n10C" / "US06.mat"))
    assert run.reached
    assert np.mean(run.miss == 0.0) >= 0.95


@pytest.mark.parametrize(("folder", "bound"), [("0C", 0.06), ("n10C", 0.26)])
def test_energy_left_is_bounded_on_a_cold_cycle_that_turns_harder(data, folder, bound):
    cell = CELLS["samsung-30t"]
    run = forecast_energy(read_cycle(cell, data / "cells" / cell.name / folder / "Mixed1.mat"), censored=True)
    assert np.abs(run.error).max() < bound  # the goal of 4% is missed: see docs/answers.md


def test_a_right_forecast_scores_no_bias_on_tests_that_end_before_cut_off():
    ones = np.ones(100_000)
    end = np.random.default_rng(0).normal(0.5, 0.1, len(ones))
    run = Forecasts(0.5 * ones, 0.1 * ones, np.minimum(end, 0.45), 0.45 * ones, reached=False)
    assert run.error.mean() == pytest.approx(0.0, abs=0.001)
    assert run._replace(mean=0.55 * ones).interval_score > run.interval_score
    assert run._replace(mean=0.45 * ones).interval_score > run.interval_score


def test_a_real_endurances_total_energy_is_forecast(data):
    way, error, std = endurance_errors(data)
    assert (np.abs(error) <= 2 * std)[way >= 0.2].all()
    assert np.abs(error[way >= 0.5]).max() < 0.065  # its second driver starts slowly: see docs/answers.md
