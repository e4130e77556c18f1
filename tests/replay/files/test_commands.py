"""What each command may replace, seen from outside."""

import errno
import os
import shutil
import sys
from functools import partial
from pathlib import Path

import pyarrow.parquet as pq
import pytest

import packlens as api
from replay.simulate import show
from replay.simulate.endurance import Scenario
from stream.config.cell import load_cell
from stream.errors import PacklensError
from tests.replay.calibrate import cycled
from tests.support.made_up import packlens
from tests.support.toy_car import write_pack, write_table

RELEASED = Path(__file__).parents[2] / "released" / "1.0.0" / "outputs"
RUN_FILES = {"cells.parquet", "pack.parquet", "events.jsonl", "evidence.json", "summary.json", "report.html"}
RUN_FILES |= {"sensors.parquet"}
DEMO_FILES = {"endurance.log", "pack.toml", "reference.dbc", "truth.parquet"}
NOT_UTF8 = os.fsdecode(b"pr\xfcf") if sys.platform == "linux" else "prüf"

REPLAY = "replay log.csv --pack pack.toml --out out --csv"
SEASON = "replay season --pack pack.toml --out out"
HISTORY = "history run --out out/notes.html"
COMPARE = "compare log.csv --pack pack.toml --estimator coulomb --out out"
FIT = "fit slow.csv pulses.csv --out out/cell.toml"
INIT = "init log.csv --out out/pack.toml"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    write_pack(folder)
    (folder / "season").mkdir()
    for name, soc in (("log.csv", 0.8), ("season/first.csv", 0.8), ("season/second.csv", 0.7)):
        write_table(folder / name, duration_s=10, soc=soc)
    cycled.save(folder / "slow.csv", cycled.low_rate())
    cycled.save(folder / "pulses.csv", cycled.pulses())
    shutil.copytree(RELEASED, folder / "run")
    return folder


@pytest.fixture
def out(inputs, tmp_path, monkeypatch):
    """An empty output folder, in a working directory that holds every command's inputs."""
    shutil.copytree(inputs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


def run(command, status=0, **options):
    done = packlens(*command.split(), **options)
    assert (done.returncode, "Traceback" in done.stderr) == (status, False), done.stderr
    return done


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes()
        for path in folder.rglob("*")
    }


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *((REPLAY, name) for name in sorted({*RUN_FILES, "pack.csv", "cells.csv"})),
        (SEASON, "second/summary.json"),
        *((HISTORY, name) for name in ("notes.csv", "notes.html", "notes.parquet")),
        (COMPARE, "compare.json"),
        (FIT, "cell.html"),
        ("init log.csv --out out/notes.txt", "notes.txt"),
        *(("demo --out out", name) for name in ("endurance.log", "reference.dbc", "report.html")),
    ],
)
def test_a_users_file_under_one_of_our_names_stops_the_command(out, command, name):
    (out / name).parent.mkdir(exist_ok=True)
    (out / name).write_text("time_s,current_a,voltage_v\n0,1,400\n")
    before = contents(out)
    done = run(command, status=2)
    assert str(Path("out", name)) in done.stderr and "another --out" in done.stderr
    assert (contents(out), done.stdout) == (before, "")


@pytest.mark.parametrize("link", [os.symlink, os.link, os.rename])
def test_an_input_is_never_replaced_even_if_packlens_wrote_it(out, link):
    run(REPLAY)
    Path("one.toml").write_text(
        'name = "one"\nseries = 1\ncell = "cell.toml"\ncell_capacity_ah = 3\n'
        '[signals]\ncurrent = "current_a"\ncell_voltage = "cell_voltage_min_v"\n'
    )
    log = out / "pack.csv" if link is os.rename else Path("linked.csv")
    link(out / "pack.csv", log)
    before = contents(out)
    assert "one of the inputs" in run(f"replay {log} --pack one.toml --out out --csv", status=2).stderr
    assert contents(out) == before
    run(f"replay {log} --pack one.toml --out out")
    names = {*RUN_FILES, "pack.csv"} - {"sensors.parquet"}  # that pack has no thermistors
    assert (set(contents(out)), contents(out)["pack.csv"]) == (names, before["pack.csv"])


def test_fit_refuses_to_write_over_the_cell_that_it_starts_from(out):
    assert "one of the inputs" in run("fit pulses.csv --cell cell.toml --shell", status=2).stderr


def test_a_second_replay_leaves_none_of_the_first_ones_files_and_all_of_the_users(out):
    shutil.copytree(RELEASED, out, dirs_exist_ok=True)
    run(REPLAY)
    assert api.Replay(out).summary()["run"] == "log"
    (out / "cells.csv").write_text("mine")
    (out / "truth.parquet").write_text("mine too")
    api.replay("season/first.csv", "pack.toml", out)
    assert set(contents(out)) == {*RUN_FILES, "cells.csv", "truth.parquet"}
    run(SEASON)
    history = {"history.html", "history.csv", "history.parquet", "health.json"}
    history |= {"index.html", "runs.csv", "packlens.js", ".packlens"}
    assert {path.name for path in out.iterdir()} == {
        "first",
        "second",
        "cells.csv",
        "truth.parquet",
        *history,
    }
    assert (out / "cells.csv").read_text() == "mine"


@pytest.mark.parametrize("command", [REPLAY, SEASON, HISTORY, COMPARE, FIT, INIT])
def test_a_command_can_be_repeated_and_a_full_disk_then_damages_nothing(out, command):
    resource = pytest.importorskip("resource")
    run(command)
    names = set(contents(out))
    run(command)
    before = contents(out)
    assert set(before) == names
    for room in [100] if command == INIT else [100, 1_000_000]:  # too little for any file, and for a page
        limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (room, room))
        said = run(command, status=1, preexec_fn=limit).stderr
        assert "Free some space" in said and ".unfinished" not in said
        assert contents(out) == before


@pytest.mark.parametrize(("command", "name"), [(FIT, "cell.toml"), (INIT, "pack.toml")])
def test_a_settings_file_that_was_edited_is_kept_as_a_backup(out, command, name):
    run(command)
    written = (out / name).read_text("utf-8")
    (out / name).write_text(written + "# mine\n", "utf-8")
    assert f"{name}.1.bak" in run(command).stdout
    assert (out / name).read_text("utf-8") == written
    assert (out / f"{name}.1.bak").read_text("utf-8") == written + "# mine\n"


@pytest.fixture
def demo(out, monkeypatch):
    """The demo, cut to its first 20 seconds."""
    monkeypatch.setattr(show, "Scenario", partial(Scenario, duration_s=20))
    show.show_demo(out, 1, {})
    return partial(show.show_demo, out, overrides={})


def test_the_demos_truth_stays_only_beside_results_of_the_demos_log(out, demo):
    run("replay out/endurance.log --pack out/pack.toml --out out --csv")
    assert set(contents(out)) == {*DEMO_FILES, *RUN_FILES, "laps.csv", "cells.csv", "pack.csv"}
    run(REPLAY)
    assert DEMO_FILES - set(contents(out)) == {"truth.parquet"}
    edited = (out / "pack.toml").read_text().replace("parallel = 4", "parallel = 5")
    (out / "pack.toml").write_text(edited)
    demo(2)
    assert set(contents(out)) == {*DEMO_FILES, *RUN_FILES, "laps.csv", "pack.toml.1.bak"}
    assert (out / "pack.toml.1.bak").read_text() == edited


def test_a_demo_that_fails_in_its_replay_leaves_the_earlier_demo_whole(out, demo, monkeypatch):
    def full(path, *arguments, **options):
        if path.name == "report.html" and arguments[:1] == ("wb",):
            raise OSError(errno.ENOSPC, "full")
        return open_file(path, *arguments, **options)

    before, open_file = contents(out), Path.open
    monkeypatch.setattr(Path, "open", full)
    with pytest.raises(PacklensError, match=r"out: the outputs could not be written"):
        demo(2)
    assert contents(out) == before


@pytest.mark.parametrize("name", [NOT_UTF8, "n" * 254], ids=["not UTF-8", "long"])
def test_an_odd_name_works_as_an_output_folder(out, name):
    run(f"replay log.csv --pack pack.toml --csv --out {name}")
    run(f"history {name} --out {name}")
    run(f"compare log.csv --pack pack.toml --estimator coulomb --out {name}")
    run(f"replay log.csv --pack pack.toml --out {name}")
    others = {"history.html", "history.csv", "history.parquet", "health.json", "compare.html", "compare.json"}
    assert set(contents(Path(name))) == RUN_FILES | others


@pytest.mark.parametrize("name", [f"{NOT_UTF8}.csv", "n" * 250 + ".csv"])
def test_an_odd_name_works_as_a_log_and_so_as_a_runs_name(out, name):
    Path("season", "first.csv").rename(Path("season", name))
    run(SEASON)
    run("history out --out out")
    names = set(pq.read_table(out / "history.parquet")["run"].to_pylist())
    assert names == {"second", Path(name).stem.encode(errors="replace").decode()}
    run(f"bounds season/{name} --pack pack.toml")


def test_a_cell_files_name_need_not_be_utf8(out):
    run(f"fit slow.csv pulses.csv --out {NOT_UTF8}.toml")
    assert load_cell(f"{NOT_UTF8}.toml").name == NOT_UTF8.encode(errors="replace").decode()


@pytest.mark.parametrize(
    "command", ["history run --out {}.html", "fit slow.csv --out {}.t", "init log.csv --out {}xx.toml"]
)
def test_a_name_with_no_room_for_its_suffix_is_refused(out, command):
    name = "n" * (252 if command.startswith("fit") else 249)
    assert "another --out" in run(command.format(name), status=2).stderr
