"""The files of every release open whole."""

import json
import tomllib

import numpy as np
import pytest

import packlens as api
from replay.run.runner import replay
from stream.config.cell import load_cell
from stream.config.pack import load_pack
from stream.storage.state import StateStore
from tests.released.files import ESTIMATORS, copy_to, each_release, pack_with_state
from tests.support.made_up import packlens


@pytest.fixture
def folder(tmp_path, release):
    return copy_to(tmp_path, release)


def next_run(folder, estimator):
    return json.loads((folder / "next_run.json").read_text())[estimator]


def numbers(values):
    return np.array(values, dtype=float)


def holds(loaded, written):
    """Whether every value of a TOML file is among the loaded settings."""
    if isinstance(written, dict):
        return all(holds(loaded[key], value) for key, value in written.items())
    if isinstance(loaded, dict):  # a signal's name is short for a table that holds it
        return written in loaded.values() or [written] in loaded.values()
    return (list(loaded) if isinstance(loaded, tuple) else loaded) == written


@each_release
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_each_estimators_state_gives_the_next_run_what_it_gave_then(folder, estimator):
    summary = replay([folder / "next.log"], pack_with_state(folder, estimator), folder / "out")

    assert not {"state_set_aside", "state_converted"} & summary["event_counts"].keys()
    for column, share in (
        ("soc", 0.01),
        ("capacity_ah", 0.005),
        ("soh_capacity", 0.005),
        ("resistance_ohm", 0.02),
    ):
        found, then = numbers(summary["final_cells"][column]), numbers(next_run(folder, estimator)[column])
        np.testing.assert_allclose(found, then, rtol=share, err_msg=column)


@each_release
def test_the_states_learning_and_baseline_survive_another_tick_rate(folder):
    final = replay([folder / "next.log"], pack_with_state(folder, rate_hz=5), folder / "out")["final_cells"]

    assert max(next_run(folder, "adaptive")["capacity_ah"]) < 0.96 * 4 * 3.3  # so it is not the cell file's
    for column in ("capacity_ah", "soh_capacity"):
        np.testing.assert_allclose(final[column], next_run(folder, "adaptive")[column], rtol=0.005)


def test_state_is_not_rescaled_by_a_cell_file_that_was_edited_after_the_upgrade(tmp_path):
    folder = copy_to(tmp_path)
    replay([folder / "next.log"], pack_with_state(folder, "ekf"), folder / "out")
    edited = pack_with_state(folder, cell_capacity_ah=3.6)
    assert "state_set_aside" in replay([folder / "next.log"], edited, folder / "out")["event_counts"]


@each_release
def test_the_cars_state_is_read_from_the_log_that_a_power_cut_left(folder):
    with StateStore(load_pack(folder / "pack.toml", {"state_dir": str(folder / "car")})) as store:
        stored = store.load()
    assert stored.note["run"]["name"] == "skid pad" and store.events == []


@each_release
def test_a_recording_replays_from_its_state_as_the_release_replayed_it(folder):
    part = sorted((folder / "car" / "recordings").glob("*.log"))[-1]
    now, then = api.replay(part, folder / "pack.toml", folder / "out"), api.Replay(folder / "outputs")

    assert now.summary()["notes"] == [] and now.summary()["run"] == "skid pad"
    assert now.pack()["time_s"].equals(then.pack()["time_s"]) and then.pack()["time_s"][0].as_py() > 10
    for table, column, tolerance in (("cells", "soc", 0.002), ("pack", "charge_ah", 1e-4)):
        found, released = (numbers(getattr(run, table)()[column].to_pylist()) for run in (now, then))
        np.testing.assert_allclose(found, released, atol=tolerance)


@each_release
def test_a_replays_outputs_open_in_history(folder):
    done = packlens("history", folder / "outputs", "--out", folder / "season")
    assert done.returncode == 0 and "skid pad" in done.stdout, done.stderr
    assert (folder / "season" / "history.csv").read_text().count("skid pad") == 4


@each_release
@pytest.mark.parametrize("name", ["pack.toml", "pack-m50.toml", "samsung-30t.toml", "lg-m50.toml"])
def test_pack_and_cell_files_keep_every_value(release, name):
    path = release / name
    loaded = load_pack(path).settings if name.startswith("pack") else load_cell(str(path))
    assert holds(loaded.model_dump(), tomllib.loads(path.read_text(encoding="utf-8")))
