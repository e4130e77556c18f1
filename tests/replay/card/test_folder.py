"""A card replayed with one call: its table, page and terminal, and what a second replay does."""

import gzip
import re
import shutil
from dataclasses import fields, replace

import numpy as np
import pytest

import packlens
from replay.card.console import describe_folder
from replay.card.folder import replay_folder
from replay.card.listing import PassedOver
from replay.card.overview import describe_card
from replay.run import solving
from replay.run.runner import Options
from stream.config.pack import load_pack
from stream.learning.evidence import LAGS_S, Evidence, Rests
from stream.learning.ledger import Ledger
from stream.storage.state import StateStore
from tests.replay.card.cards import charging, driving, frames, read_rows, write_can_pack, write_log
from tests.support.browser import opened
from tests.support.servers import wait_for

pytestmark = pytest.mark.xdist_group("card")
MARKUP = "=1+1 <img src=x onerror=alert(1)> ü"


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    folder = tmp_path_factory.mktemp("day")
    card = folder / "card"
    write_log(card / f"{MARKUP}.log", frames(driving, soc=0.9))
    write_log(card / "LOGS1" / "LOGS0.TXT", frames(soc=0.85))
    write_log(card / "LOGS2" / "LOGS0.TXT", frames(driving, 12.0, soc=0.5))
    write_log(card / "LOGS3" / "LOGS0.TXT", [])
    write_log(card / "LOGS4" / "LOGS0.TXT", frames(charging, 20.0, soc=0.45))
    return folder, replay_folder(card, load_pack(write_can_pack(folder)), folder / "out", Options())


@pytest.fixture
def again(day, tmp_path):
    """Replays a copy of the day's card, and gives the runs that this wrote."""
    shutil.copytree(day[0] / "card", tmp_path / "card")

    def run(out=tmp_path / "out", options=None, **settings):
        before = {path: path.stat().st_mtime_ns for path in out.glob("*/cells.parquet")}
        pack = load_pack(day[0] / "pack.toml", settings)
        replay_folder(tmp_path / "card", pack, out, options or Options())
        after = out.glob("*/cells.parquet")
        return sorted(path.parent.name[:5] for path in after if path.stat().st_mtime_ns != before.get(path))

    return run


def test_each_session_has_a_row_that_agrees_with_its_frames(day):
    rows = read_rows(day[0] / "out")
    kinds = {
        "'" + MARKUP: "drive",
        "LOGS1": "parked",
        "LOGS2": "drive",
        "LOGS3": "no_data",
        "LOGS4": "charge",
    }
    assert [(name, row["kind"]) for name, row in rows.items()] == list(kinds.items())
    sent = frames(driving, 12.0, soc=0.5)
    current_a = np.array([np.frombuffer(data, "<i2")[0] / 100 for _, key, data in sent if key == 256])
    voltage_v = np.array([np.frombuffer(data, "<u2") / 1e4 for _, key, data in sent if key == 257])
    drive = rows["LOGS2"]
    assert float(drive["charge_ah"]) == pytest.approx(current_a.sum() * 0.05 / 3600, rel=0.02)
    assert float(drive["energy_kwh"]) == pytest.approx(current_a @ voltage_v.sum(1) * 0.05 / 3.6e6, rel=0.08)
    assert float(drive["voltage_min_v"]) == pytest.approx(voltage_v.min(), abs=0.002)
    # The run before ended at 0.85. The filter restarts under load, with a standard deviation of 0.06.
    assert float(drive["soc_start"]) == pytest.approx(0.5, abs=0.04)
    drawn_soc = float(drive["soc_start"]) - float(drive["soc_end"])
    assert drawn_soc == pytest.approx(float(drive["charge_ah"]) / 3.0, abs=0.004)
    assert (drive["temperature_max_c"], drive["start_time"], drive["distance_km"]) == ("30.00", "", "")
    assert float(rows["LOGS4"]["charge_ah"]) == pytest.approx(-3.0 * 19 / 3600, rel=0.02)
    assert (rows["LOGS3"]["charge_ah"], rows["LOGS3"]["report"]) == ("", "")
    assert any(
        re.search(r"SOC fell from 8\d% to 5\d% between LOGS1 and LOGS2", sentence)
        for sentence in day[1].overview.verdict
    )


def test_the_page_links_each_report_overlays_two_drives_and_fits_a_phone(day, tmp_path):
    moved = shutil.copytree(day[0] / "out", tmp_path / "moved #1")
    with opened(moved / "index.html") as page:
        page.set_viewport_size({"width": 390, "height": 800})
        assert page.locator("tr.drive a").all_inner_texts() == [MARKUP, "LOGS2"]
        assert not page.get_by_role("link", name="LOGS1").is_visible()
        drawn = "document.querySelector('#curves .js-plotly-plot').data.map(trace => trace.x.at(-1))"
        assert page.evaluate(drawn) == pytest.approx([7.0, 11.0], abs=0.3)
        page.select_option("#first-drive", index=1)
        page.select_option("#aligned-by", "log")
        assert page.evaluate(drawn) == pytest.approx([12.0, 12.0], abs=0.2)
        page.wait_for_function("document.documentElement.scrollWidth <= 390")
        page.get_by_role("link", name=MARKUP).click()
        page.wait_for_selector(".js-plotly-plot")
        assert MARKUP in page.inner_text("h1")
        assert page.evaluate("document.querySelector('script[src]').src").startswith(moved.as_uri())
        page.get_by_role("link", name="All sessions").click()
        page.get_by_role("link", name="Every cell").click()
        page.wait_for_selector(".js-plotly-plot")
        assert page.url == (moved / "history.html").as_uri()


def test_drives_line_up_at_their_launch_and_not_at_the_roll_to_the_start(day, tmp_path):
    write_log(tmp_path / "card" / "1.log", frames(lambda t: 0.8 * (t > 1) + driving(t - 5), 14.0))
    write_log(tmp_path / "card" / "2.log", frames(driving, soc=0.7))
    done = replay_folder(tmp_path / "card", load_pack(day[0] / "pack.toml"), tmp_path / "out", Options())
    launches_s = re.findall(r'"loaded_s": ?([\d.]+)', done.index.read_text("utf-8"))
    assert list(map(float, launches_s)) == pytest.approx([6.0, 1.0], abs=0.3)


def test_the_card_says_where_the_cell_file_did_not_fit(day):
    row = day[1].rows[2]
    misfit = replace(row, summary={**row.summary, "event_counts": {"cell_file_mismatch": 1}})
    said = [" ".join(describe_card([each], None).verdict) for each in (day[1].rows[1], misfit)]
    assert "did not fit" not in said[0] and "did not fit the cells in LOGS2" in said[1]


def test_a_paced_card_publishes_each_run_under_its_own_name(again, tmp_path, mosquitto, influxdb):
    sinks = {"mqtt": {"url": mosquitto.url}, "influx": {"url": influxdb.url}}
    with mosquitto.subscribe() as inbox:
        assert len(again(options=Options(speed=50.0), **sinks)) == 4
        # Each run's time begins again.
        wait_for(lambda: (np.diff([np.inf, *(row["time_s"] for row in inbox.on("pack"))]) < 0).sum() == 4)
    stored = {
        row["run"]: row["count"] for row in influxdb.query("SELECT count(time_s) FROM pack GROUP BY run")
    }
    assert stored.keys() == {MARKUP, "LOGS1", "LOGS2", "LOGS4"}
    assert stored["LOGS4"] == len(packlens.Replay(tmp_path / "out" / "LOGS4").pack())


def test_the_terminal_stays_short_whatever_the_card_holds(day):
    done = day[1]
    broken = {name: rule | {"kept": False} for name, rule in done.rows[0].summary["rules"].items()}
    rows = []
    for number in range(500):
        row = done.rows[number % len(done.rows)]
        notes = ["the same note", f"{row.logs[0].rpartition('/')[2]}: a guess.", f"note {number}"]
        summary = row.summary and {**row.summary, "notes": notes, "rules": broken}
        rows.append(replace(row, run=f"run{number}", note=f"why {number}", summary=summary))
    passed_over = [PassedOver(f"file{number}", f"reason {number}") for number in range(500)]
    overview = describe_card(rows, done.overview.health)
    lines = list(describe_folder(replace(done, rows=rows, passed_over=passed_over, overview=overview)))
    assert len(lines) < 50 and sum("the same note" in line for line in lines) == 1
    assert sum(note.endswith(": a guess.") for note in overview.notes) == 1


def test_a_grown_card_costs_only_the_new_work_and_gives_what_a_whole_replay_does(again, tmp_path):
    assert len(again()) == 4 and again() == []
    write_log(tmp_path / "card" / "LOGS4" / "LOGS0.TXT", frames(charging, 25.0, soc=0.45))
    write_log(tmp_path / "card" / "LOGS5" / "LOGS0.TXT", frames(driving, soc=0.47))
    assert again() == ["LOGS4", "LOGS5"]
    again(tmp_path / "whole")
    assert read_rows(tmp_path / "out") == read_rows(tmp_path / "whole")
    grown, whole = (packlens.Replay(tmp_path / out / "LOGS5") for out in ("out", "whole"))
    assert grown.cells().equals(whole.cells())

    (tmp_path / "out" / "LOGS1" / "report.html").unlink()
    (tmp_path / "out" / ".packlens" / "journal.json").write_text("{")
    assert again() == ["LOGS1"]
    assert len(again(cell_capacity_ah=3.3)) == 5


def test_an_interrupted_replay_goes_on_where_it_stopped(day, again, tmp_path):
    def interrupt(_share):
        if (tmp_path / "out" / "LOGS1" / "summary.json").exists():
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        again(options=Options(on_progress=interrupt))
    assert again() == ["LOGS2", "LOGS4"]
    assert (
        packlens.Replay(tmp_path / "out" / "LOGS4")
        .cells()
        .equals(packlens.Replay(day[0] / "out" / "LOGS4").cells())
    )


@pytest.mark.parametrize("inner", [".", "results"])
def test_outputs_inside_the_card_neither_hide_a_log_nor_become_one(day, again, tmp_path, inner):
    out = tmp_path / "card" / inner
    again(out, Options(csv=True))
    (tmp_path / "card" / "pack.csv").write_text("the team's own, and no log")
    done = replay_folder(tmp_path / "card", load_pack(day[0] / "pack.toml"), out, Options(csv=True))
    assert (done.kept, [each.shown for each in done.passed_over]) == (4, ["pack.csv"])
    assert read_rows(out) == read_rows(day[0] / "out")


def test_a_run_that_is_renamed_or_has_grown_is_counted_once(day, again, tmp_path):
    state = {"state_dir": str(tmp_path / "state")}
    again(**state)
    write_log(tmp_path / "card" / "LOGS4" / "LOGS0.TXT", frames(charging, 25.0, soc=0.45))
    write_log(tmp_path / "card" / "LOGS4" / "LOGS1.TXT", frames(soc=0.48))
    assert again(**state) == ["LOGS4", "LOGS4"]
    assert sorted(path.name for path in (tmp_path / "out").glob("LOGS4*")) == ["LOGS4-LOGS0", "LOGS4-LOGS1"]
    with StateStore(load_pack(day[0] / "pack.toml", state)) as store:
        ledger = store.ledger()
    counted = [
        each.run for each, out in zip(ledger.records, ledger.left_out(ledger.records), strict=True) if not out
    ]
    assert counted == [MARKUP, "LOGS1", "LOGS2", "LOGS4-LOGS0", "LOGS4-LOGS1"]


def test_a_damaged_session_stops_no_other_and_a_torn_one_is_named(day, tmp_path):
    whole = write_log(tmp_path / "card" / "2.log", frames(driving))
    (tmp_path / "card" / "1.log").write_bytes(b"SQLite format 3\0" + bytes(range(256)))
    whole.write_bytes(gzip.compress(whole.read_bytes())[:1500])
    done = replay_folder(tmp_path / "card", load_pack(day[0] / "pack.toml"), tmp_path / "out", Options())
    assert [row.kind for row in done.rows] == ["no_data", "drive"] and "2: skipped" in done.overview.notes[0]
    with pytest.raises(packlens.InputError, match=r"1\.log: .* damaged"):
        done.raise_if_failed()


def test_a_folder_of_another_cars_frames_is_bad_input_and_still_gets_its_rows(day, tmp_path):
    write_log(tmp_path / "card" / "1.log", [(0.1 * n, 0x7FF, bytes([n])) for n in range(40)])
    with pytest.raises(packlens.InputError, match="this car's DBC"):
        packlens.replay_folder(tmp_path / "card", day[0] / "pack.toml", tmp_path / "out")
    assert read_rows(tmp_path / "out")["1"]["kind"] == "no_data"


def test_ten_times_the_runs_cost_at_most_ten_times_the_solving(day, monkeypatch):
    solved = []
    real = solving.solve
    pack = load_pack(day[0] / "pack.toml")
    empty = real(Ledger(4), pack)
    monkeypatch.setattr(
        solving,
        "solve",
        lambda ledger, _: solved.append(len(ledger.records)) or replace(empty, ledger=ledger),
    )
    solver = solving.FolderSolver(pack)
    ledger = Ledger(4)
    work = {}
    for count in range(1, 1001):
        ledger = ledger.adding(Evidence.empty(4, key=str(count)))
        assert len(solver.profile(ledger).ledger.records) >= 0.8 * count
        work[count] = sum(solved)
    assert solved[:12] == list(range(1, 13)) and work[1000] <= 10 * work[100]


@pytest.mark.parametrize(("last_v", "solved"), [(3.9, 12), (3.1, 13)])
def test_a_parked_run_at_a_new_level_of_charge_is_solved_at_once(day, monkeypatch, last_v, solved):
    pack = load_pack(day[0] / "pack.toml")
    empty = solving.solve(Ledger(4), pack)
    monkeypatch.setattr(solving, "solve", lambda ledger, _: replace(empty, ledger=ledger))
    ledger = Ledger(4)
    for count, rest_v in enumerate([3.9] * 12 + [last_v]):
        rest = {column.name: 0.0 for column in fields(Rests) if not column.metadata}
        rests = Rests.of([rest | {"voltage_v": [rest_v] * 4, "lagged_a": [0.0] * len(LAGS_S)}], 4)
        ledger = ledger.adding(replace(Evidence.empty(4, key=str(count)), rests=rests))
    assert len(solving.FolderSolver(pack).profile(ledger).ledger.records) == solved
