"""A real team's cards, against their raw frames as cantools reads them."""

import shutil
from pathlib import Path

import pytest

import packlens
from benchmarks.card.rows import disagreements
from tests.replay.card.cards import read_rows


def replayed(data, tmp_path, card, names):
    """The whole cards are in `python -m benchmarks.card`."""
    car = data / "cars" / "waterloo"
    (tmp_path / "card").mkdir()
    for name in names:
        (shutil.copytree if (car / card / name).is_dir() else shutil.copy)(
            car / card / name, tmp_path / "card" / name
        )
    done = packlens.replay_folder(tmp_path / "card", "waterloo", tmp_path / "out", dbc=car / "2024CAR.dbc")
    rows = read_rows(tmp_path / "out")
    assert [line for row in rows.values() for line in disagreements(car, tmp_path / "card", row)] == []
    return done, rows


def test_the_end_of_an_endurance_stands_out_and_the_parsers_leftovers_are_named(data, tmp_path):
    done, rows = replayed(data, tmp_path, "endurance-day", ["LOGS10", "LOGS13", "parsed_files"])
    assert {name: row["kind"] for name, row in rows.items()} == {"LOGS10": "parked", "LOGS13": "drive"}
    assert "cell 31" in rows["LOGS13"]["ended_by"] and float(rows["LOGS13"]["soc_start"]) < 0.05
    assert len(done.passed_over) == 3 and all("parsed_files" in reason for reason in done.passed_over)


def test_a_false_current_makes_no_drive_and_a_session_without_voltages_has_no_soc(data, tmp_path):
    _, rows = replayed(data, tmp_path, "parked-card", [f"LOGS{n}.TXT.gz" for n in (0, 3, 44, 45, 49, 59)])
    assert [row["kind"] for row in rows.values()] == ["parked"] * 3 + ["no_data"] * 3
    assert float(rows["LOGS0"]["soc_start"]) == pytest.approx(float(rows["LOGS0"]["soc_end"]), abs=0.01)
    assert rows["LOGS44"]["soc_end"] == rows["LOGS44"]["voltage_min_v"] == ""
    assert "no measured cell voltage in 1 session (LOGS44)" in (tmp_path / "out" / "index.html").read_text(
        "utf-8"
    )
    false_current, unmeasured = (packlens.Replay(tmp_path / "out" / n).summary() for n in ("LOGS3", "LOGS44"))
    assert "without any driving" in false_current["missing"]["energy_left"]
    assert "under load" not in false_current["ended_by"]
    assert unmeasured["health"]["findings"] and "Look at" not in " ".join(unmeasured["verdict"])


def test_a_driver_change_between_two_sessions_changes_no_cell(data, tmp_path):
    (tmp_path / "card").mkdir()
    for log in (data / "cars" / "formulaslug-fs3").glob("endurance-*.parquet"):
        shutil.copy(log, tmp_path / "card")
    pack = Path(__file__).parents[2] / "packs" / "formulaslug-endurance.toml"
    _, second = packlens.replay_folder(tmp_path / "card", pack, tmp_path / "out").runs
    assert "pack_changed" not in {event["kind"] for event in second.events()}
