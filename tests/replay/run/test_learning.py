"""What a season has learned survives changed settings, repeated logs and failures."""

import gzip
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
import tomlkit

import packlens as api
from replay.card.sessions import find_runs
from replay.report.run import RunReport
from replay.run.runner import Options, replay
from stream.config.pack import load_pack
from stream.storage.state import StateStore
from tests.support.toy_car import racing, write_pack, write_table

TRUE_AH = 3.0


def edit_cell(folder, capacity_ah, ohm_factor=1.0, **others):
    cell = tomlkit.parse((folder / "cell.toml").read_text()).unwrap()
    for table in ("series_ohm", "branch_ohm"):
        cell["resistance"][table] = (np.array(cell["resistance"][table]) * ohm_factor).tolist()
    (folder / "cell.toml").write_text(tomlkit.dumps({**cell, "capacity_ah": capacity_ah, **others}))


class Season:
    """Three drives of the toy car, whose cell file overstates its capacity by a tenth."""

    def __init__(self, folder):
        self.folder, self.state = folder, folder / "state"
        self.pack = write_pack(folder)
        edit_cell(folder, 1.1 * TRUE_AH)
        for number, duration_s in ((1, 700.0), (2, 500.0), (3, 5.0)):
            write_table(
                folder / f"{number}.csv",
                duration_s,
                soc=0.9,
                current=lambda time_s, shift_s=number: racing(time_s + shift_s) * (time_s > 3),
            )

    def run(self, number, baseline=False, state=None, **settings):
        pack = load_pack(self.pack, {"state_dir": str(state or self.state), **settings})
        return replay([self.folder / f"{number}.csv"], pack, self.folder / "out", Options(baseline=baseline))

    def final(self, number, **options):
        return {name: values[0] for name, values in self.run(number, **options)["final_cells"].items()}


@pytest.fixture
def season(tmp_path):
    return Season(tmp_path)


def test_a_baseline_from_an_earlier_run_keeps_the_state_and_reaches_every_run(season, tmp_path):
    first = season.final(1)
    second = season.final(2)
    shutil.copytree(season.state, tmp_path / "without")
    season.run(1, baseline=True)

    third, without = season.final(3), season.final(3, state=tmp_path / "without")
    assert (third["capacity_ah"], third["capacity_std_ah"]) == (
        without["capacity_ah"],
        without["capacity_std_ah"],
    )
    assert third["capacity_std_ah"] < first["capacity_std_ah"] and without["soh_capacity"] < 0.95
    assert third["soh_capacity"] == pytest.approx(third["capacity_ah"] / first["capacity_ah"])
    assert season.final(2)["soh_capacity"] == pytest.approx(second["capacity_ah"] / first["capacity_ah"])
    assert season.final(1)["soh_capacity"] == pytest.approx(1.0)


def test_another_tick_rate_keeps_what_was_learned_and_says_so(season):
    learned = season.final(1, baseline=True)
    summary = season.run(3, rate_hz=2)

    final = summary["final_cells"]
    assert final["capacity_ah"][0] == pytest.approx(learned["capacity_ah"], rel=0.005)
    assert final["capacity_std_ah"][0] == pytest.approx(learned["capacity_std_ah"], rel=0.2)
    assert final["soh_capacity"][0] == pytest.approx(1.0, abs=0.005)
    assert "state_set_aside" not in summary["event_counts"]
    assert any("are kept" in note and "rate_hz has changed" in note for note in summary["notes"])


@pytest.mark.parametrize("others", [{}, {"name": "refitted"}])
def test_an_edited_cell_file_leaves_the_learned_amp_hours_and_ohms(season, others):
    learned = season.final(1)
    edit_cell(season.folder, 0.85 * TRUE_AH, ohm_factor=1.3, **others)
    summary = season.run(3)

    final = summary["final_cells"]
    assert final["capacity_ah"][0] == pytest.approx(learned["capacity_ah"], rel=0.005)
    assert final["resistance_ohm"][0] == pytest.approx(learned["resistance_ohm"], rel=0.03)
    assert any("the cell file has changed" in note for note in summary["notes"])


def test_a_capacity_that_was_never_learned_follows_the_new_cell_file(season):
    write_table(season.folder / "0.csv", 5.0, current=lambda time_s: 0.0 * time_s)
    season.run(0)
    edit_cell(season.folder, 0.9 * TRUE_AH)
    assert season.final(3)["capacity_ah"] == pytest.approx(0.9 * TRUE_AH, rel=0.005)


def test_the_learning_of_quite_other_cells_is_set_aside_and_the_terminal_says_so(season):
    season.run(1)
    edit_cell(season.folder, 2 * TRUE_AH)
    summary = season.run(3)

    assert summary["final_cells"]["capacity_ah"][0] == pytest.approx(2 * TRUE_AH, rel=0.01)
    assert any("was not used" in note and "--restore adaptive-1" in note for note in summary["notes"])


def test_damage_to_the_filters_state_does_not_cost_what_was_learned(season):
    learned = season.final(1)
    with closing(sqlite3.connect(season.state / "state.sqlite")) as database, database:
        database.execute("UPDATE state SET snapshot = x'00'")
    assert season.final(3)["capacity_ah"] == pytest.approx(learned["capacity_ah"], rel=0.005)


def test_a_replay_that_fails_while_writing_has_taught_nothing(season, monkeypatch):
    def full_disk(*_):
        raise api.PacklensError("No space left on device")

    with monkeypatch.context() as patch, pytest.raises(api.PacklensError):
        patch.setattr(RunReport, "write", full_disk)
        season.run(3)
    with StateStore(load_pack(season.pack, {"state_dir": str(season.state)})) as store:
        assert store.load() is None
    assert season.run(3)["notes"][-1].endswith("has learned from this run.")


def test_a_log_given_twice_is_counted_once(season, tmp_path):
    log = tmp_path / "2.csv"
    packed, resaved = tmp_path / "2.csv.gz", tmp_path / "from excel.csv"
    packed.write_bytes(gzip.compress(log.read_bytes()))
    resaved.write_bytes(log.read_bytes().replace(b",", b";").replace(b"\n", b"\r\n"))
    once = api.replay(log, season.pack, tmp_path / "once")
    often = api.replay([log, packed, resaved, log], season.pack, tmp_path / "often")

    assert often.pack().equals(once.pack())
    assert sum("counted once" in note for note in often.summary()["notes"]) == 3
    found = find_runs(tmp_path, load_pack(season.pack))
    assert list(found.runs) == ["1", "2", "3"] and len(found.passed_over) == 2


def test_equal_readings_at_a_later_time_are_no_copy(season, tmp_path):
    parts = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for part, start_s in zip(parts, (0.0, 5.0), strict=True):
        write_table(part, 5.0, start_s=start_s, current=lambda time_s: 0.0 * time_s)
    assert len(api.replay(parts, season.pack, tmp_path / "out").pack()) == 100
