"""The simulated car and cell, and the demo."""

import json

import numpy as np
import pyarrow.parquet as pq
import pytest

from replay.calibrate.cycler import read_test
from replay.simulate.car import drive_endurance
from replay.simulate.cells import DiffusionCells, Spread
from replay.simulate.demo import demo_pack, record
from replay.simulate.endurance import Scenario, simulate
from replay.simulate.track import positions_m
from stream.config.pack import load_pack
from tests.support.made_up import packlens


def one_cell(soc):
    return DiffusionCells(demo_pack(1, {"parallel": 1}), Spread(np.ones(1), np.ones(1), np.full(1, soc)))


def test_the_car_drives_22_km_within_the_rules_and_changes_drivers():
    drive = drive_endurance(22.0, (20, 180, 60), 1.0, 0.1, np.random.default_rng(1))
    assert drive.speed_m_s.sum() / 10 == pytest.approx(22_000, rel=0.002)
    assert 75_000 < drive.power_w.max() <= 80_000
    assert drive.power_w.min() < -10_000
    closing = np.flatnonzero(np.diff(drive.contactor_closed))
    assert closing[2] - closing[1] == 1800
    assert drive.speed_m_s[: closing[1]].sum() / 10 == pytest.approx(11_000, rel=0.002)


@pytest.mark.parametrize("distance_km", [0.4, 2.06, 22.0])
def test_the_car_moves_over_the_ground_at_its_speed_and_ends_on_the_grid(distance_km):
    drive = drive_endurance(distance_km, (20, 180, 60), 1.0, 0.1, np.random.default_rng(1))
    place_m = positions_m(drive, 0.1)
    np.testing.assert_allclose(10 * np.hypot(*np.diff(place_m.T)), drive.speed_m_s[1:], rtol=0.02, atol=2)
    assert not place_m[drive.contactor_closed == 0].any()


def test_the_cells_conserve_charge_warm_up_and_age():
    truth = simulate(demo_pack(8), Scenario(duration_s=200, faulty_cell=3))
    drawn_ah = truth.current_a[:-1].sum() / 36_000
    np.testing.assert_allclose((truth.soc[0] - truth.soc[-1]) * truth.capacity_ah[0], drawn_ah, rtol=1e-3)
    assert (truth.temperature_c[-1] > truth.temperature_c[0] + 2).all()
    assert (truth.capacity_ah[-1] < truth.capacity_ah[0]).all()
    assert truth.capacity_ah[0, 2] / np.median(truth.capacity_ah[0]) == pytest.approx(0.9, abs=0.005)


def test_an_empty_pack_stops_the_car():
    truth = simulate(demo_pack(4), Scenario(soc=0.15, duration_s=250))
    row = round(truth.retired_s * 10)
    assert truth.voltage_v[row - 1].min() < 2.5 <= truth.voltage_v[: row - 1].min()
    assert not truth.current_a[row:].any()


def test_a_seed_gives_the_same_frames_and_another_seed_others():
    first, again, other = (record(demo_pack(4), Scenario(seed, duration_s=2))[0].data for seed in (5, 5, 6))
    assert (first == again).all()
    assert (first != other).any()


def test_the_true_resistance_is_what_a_step_shows():
    cells, warm_c = one_cell(0.6), np.full(1, 25.0)
    stated_ohm, rested_v = cells.resistance_ohm(warm_c), cells.step(0.0, warm_c, 0.1)[0]
    loaded_v = [cells.step(9.0, warm_c, 0.1)[0] for _ in range(3)][-1]
    assert (rested_v - loaded_v) / 9.0 == pytest.approx(stated_ohm, rel=0.02)


def test_the_simulated_cell_is_near_a_measured_30t_on_a_cycle_it_was_not_fitted_to(data):
    test, cells = read_test(data / "cells" / "samsung-30t" / "25C" / "LA92.mat"), one_cell(1.0)
    steps = list(zip(test.current_a, test.temperature_c[:, None], np.diff(test.time_s), strict=False))[
        :15_000
    ]
    error_v = np.array([cells.step(*step)[0][0] for step in steps]) - test.voltage_v[: len(steps)]
    assert np.sqrt(np.mean(error_v**2)) < 0.02


def test_the_demo_finds_its_weak_cell_and_says_that_it_is_simulated(tmp_path):
    done = packlens("demo", "--out", "my demo", "--seed", 7, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    out = (tmp_path / "my demo").rename(tmp_path / "moved")
    assert load_pack(out / "pack.toml").dbc_paths[0].is_file()
    truth, cells = (
        pq.read_table(out / name, columns=["time_s", "cell", "soc", "capacity_ah"])
        for name in ("truth.parquet", "cells.parquet")
    )
    true, found = (
        {name: table[name].to_numpy()[: len(truth)].reshape(-1, 140) for name in table.column_names}
        for table in (truth, cells)
    )
    np.testing.assert_allclose(found["time_s"], true["time_s"], atol=1e-6)
    error, weak = np.abs(found["soc"] - true["soc"]), int(true["capacity_ah"][-1].argmin())
    assert np.delete(error, weak, axis=1)[1200:].max() < 0.01
    assert error[1200:, weak].max() < 0.011  # until the run has shown its capacity
    assert error[3000:].max() < 0.01
    assert found["capacity_ah"][-1, weak] == pytest.approx(true["capacity_ah"][-1, weak], rel=0.03)
    assert json.loads((out / "summary.json").read_text())["weakest_cells"][0] == weak + 1
    assert f"Look at cell {weak + 1}: low capacity" in done.stdout
    assert "The car finished" in done.stdout
    assert "simulated" in done.stdout


@pytest.mark.parametrize(
    ("name", "cause"), [("out/pack.toml", "would overwrite"), ("out", "cannot be written")]
)
def test_the_demo_overwrites_no_file_of_the_users(tmp_path, name, cause):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    done = packlens("demo", "--out", "out", cwd=tmp_path)
    assert (done.returncode, (tmp_path / name).read_text()) == (2, "mine")
    assert cause in done.stderr
