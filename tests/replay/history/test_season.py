"""A simulated season through the whole product: folder replay, state, history and its page."""

import json
import shutil
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from typer.testing import CliRunner

import packlens as api
from benchmarks.ledger import DEFECTS, named, season_pack
from packlens.cli import build_app
from replay.card.sessions import find_runs
from replay.simulate.season import SeasonPlan, simulate_season
from stream.config.pack import load_pack
from stream.storage.state import StateStore
from tests.released.files import copy_to, pack_with_state
from tests.support.toy_car import write_pack, write_table

CELLS = 12
RUNS = 7
FOUND = {"lost_parallel_cell": [5]}
PACK = f"""name = "season"
series = {CELLS}
parallel = 5
cell = "samsung-30t"
cell_capacity_ah = 3.0
rate_hz = 1
[signals]
time = "time_s"
current = "current_a"
cell_voltage = "v{{cell}}"
"""


@pytest.fixture(scope="module")
def replayed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("season")
    (folder / "logs").mkdir()
    (folder / "pack.toml").write_text(PACK)
    header = ",".join(["time_s", "current_a", *(f"v{cell + 1}" for cell in range(CELLS))])
    plan = SeasonPlan(runs=RUNS, defects={5: DEFECTS["lost_parallel_cell"]})
    for number, run in enumerate(simulate_season(season_pack(CELLS), plan), 1):
        rows = np.column_stack([run.ticks.time_s, run.ticks.current_a, run.ticks.voltage_v])
        np.savetxt(folder / "logs" / f"run{number}.csv", rows, "%.4f", ",", header=header, comments="")
    rows[:, 2:] = 0.0
    np.savetxt(folder / "logs" / "run0.csv", rows, "%.4f", ",", header=header, comments="")
    history = api.replay_folder(
        folder / "logs", folder / "pack.toml", folder / "out", state_dir=folder / "state"
    )
    return folder, history


@pytest.fixture
def copied(replayed, tmp_path):
    shutil.copytree(replayed[0], tmp_path / "copy", ignore=shutil.ignore_patterns("*.html"))
    return tmp_path / "copy"


def state_command(folder, *options):
    arguments = ["state", "--pack", folder / "pack.toml", "--state-dir", folder / "state", *options]
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False).stdout


def test_one_call_names_the_cell_and_passes_over_a_session_without_voltages(replayed):
    _, history = replayed
    assert named(history.health()) == FOUND and len(history.runs) == RUNS
    assert ["run0.csv" in reason for reason in history.passed_over] == [True]
    last = history.runs[-1]
    assert named(last.summary()["health"]) == FOUND
    assert "Repair cell 5" in (last.folder / "report.html").read_text(encoding="utf-8")
    assert [run.summary()["health"]["runs"] for run in history.runs] == list(range(1, RUNS + 1))
    first_ah = np.array(last.cells(["capacity_ah"])["capacity_ah"][CELLS : 2 * CELLS])
    assert first_ah[4] / np.median(first_ah) == pytest.approx(0.8, abs=0.04)


def test_a_damaged_record_is_skipped_with_a_note_in_a_folder_and_in_the_state(copied):
    evidence = copied / "out" / "run2" / "evidence.json"
    evidence.write_bytes(evidence.read_bytes()[:200])
    health = api.history(copied / "out", copied / "history").health()
    assert named(health) == FOUND and health["runs_used"] == RUNS - 1
    assert '"run2" is skipped: it is damaged' in health["notes"][0]

    with closing(sqlite3.connect(copied / "state" / "state.sqlite")) as database, database:
        database.execute("UPDATE evidence SET record = substr(record, 1, 50) WHERE place = 2")
    listed = state_command(copied)
    assert f"holds {RUNS - 1} runs" in listed and "Record 2 of the ledger is skipped" in listed
    assert "Repair cell 5" in listed


def test_folders_without_evidence_are_solved_from_their_tables(copied):
    for path in copied.glob("out/*/evidence.json"):
        path.unlink()
    health = api.history(copied / "out", copied / "history").health()
    assert named(health) == {"low_capacity": [5]} and "earlier release" in health["notes"][0]


def test_a_declared_cell_is_forgotten_at_once_and_the_declaration_can_be_undone(copied):
    assert 'Cell 5 was replaced after the run "run7"' in state_command(copied, "--replaced-cell", 5)
    assert "Repair cell 5" not in state_command(copied)
    log = copied / "next.csv"
    log.write_text("".join((copied / "logs" / "run1.csv").read_text().splitlines(keepends=True)[:6]))
    run = api.replay(log, copied / "pack.toml", copied / "out" / "run8", state_dir=copied / "state")
    capacity_ah = run.summary()["final_cells"]["capacity_ah"]
    assert capacity_ah[4] == pytest.approx(np.median(capacity_ah), rel=0.02)
    health = api.history(copied / "out", copied / "history").health()
    assert "lost_parallel_cell" not in named(health) and "as declared" in health["changes"][0]

    assert "Taken back" in state_command(copied, "--undo")
    assert "Repair cell 5" in state_command(copied)


def test_the_evidence_holds_none_of_the_pack_files_destinations(replayed):
    content = json.loads((replayed[1].runs[0].folder / "evidence.json").read_text())
    assert content["pack"]["settings"].keys() == {"name", "series", "parallel", "cell_capacity_ah"}


def test_a_subfolders_logs_are_one_run_only_while_their_clock_goes_on(tmp_path):
    card = tmp_path / "logs" / "card"
    (card / "boot").mkdir(parents=True)
    for soc, name, start_s in ((0.9, "1", 0.0), (0.8, "2", 5.0), (0.7, "3", 0.0), (0.6, "boot/0", 0.0)):
        write_table(card / f"{name}.csv", 5.0, start_s=start_s, soc=soc)
    runs = find_runs(tmp_path / "logs", load_pack(write_pack(tmp_path))).runs
    assert {name: len(logs) for name, logs in runs.items()} == {"card-1": 2, "card-3": 1, "card-boot": 1}


def test_a_released_states_learning_becomes_the_ledgers_first_record(tmp_path):
    folder = copy_to(tmp_path)
    pack = pack_with_state(folder)
    summary = api.replay(
        folder / "next.log", pack.path, folder / "out", state_dir=pack.settings.state_dir
    ).summary()
    with StateStore(pack) as store:
        inherited, run = store.ledger().records
    assert inherited.inherited.capacity_ah == pytest.approx(summary["final_cells"]["capacity_ah"], rel=0.005)
    assert run.run == "next"
