"""`packlens replay`, as a user runs it."""

import csv
import gzip
import json
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import packlens as api
from replay.logs.csv_table import CsvTable
from replay.logs.mistimed import MistimedFilter
from replay.run.runner import Options, replay
from replay.simulate.bms import REFERENCE_DBC
from stream.blocks import Rows
from stream.config.pack import load_pack
from tests.support.made_up import packlens
from tests.support.toy_car import racing, write_pack, write_table

CELL_COLUMNS = (
    "time_s cell voltage_v temperature_c soc soc_std capacity_ah capacity_std_ah soh_capacity resistance_ohm "
    "resistance_std_ohm resistance_10s_ohm soh_resistance flags"
)
PACK_COLUMNS = (
    "time_s current_a voltage_v power_kw temperature_max_c soc soc_min soc_max weakest_cell energy_left_kwh "
    "energy_left_std_kwh finish_margin_kwh target_power_kw"
)


@pytest.fixture
def pack(tmp_path):
    write_table(tmp_path / "log.csv")
    return write_pack(tmp_path)


@pytest.fixture
def log(pack):
    return pack.with_name("log.csv")


def column(table, name):
    return table[name].to_numpy(zero_copy_only=False)


def test_a_replay_writes_the_promised_files_and_says_where(tmp_path, pack, log):
    true_soc = write_table(log, current=lambda time_s: racing(time_s) * (time_s > 2))  # from rest
    done = packlens("replay", log, "--pack", pack, "--csv", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    out = tmp_path / "packlens-out" / "log"
    assert str(out.relative_to(tmp_path) / "report.html") in done.stdout
    names = "cells.csv cells.parquet events.jsonl evidence.json pack.csv pack.parquet report.html"
    names += " sensors.parquet summary.json"
    assert sorted(path.name for path in out.iterdir()) == names.split()

    cells, rows = pq.read_table(out / "cells.parquet"), pq.read_table(out / "pack.parquet")
    assert cells.column_names[:14] == CELL_COLUMNS.split()
    limits = {
        f"{way}_limit_{s}_{unit}"
        for way in ("charge", "discharge")
        for s in ("2s", "10s")
        for unit in ("a", "kw")
    }
    assert set(rows.column_names) >= {*PACK_COLUMNS.split(), *limits}
    np.testing.assert_array_equal(column(rows, "time_s"), np.arange(600) / 10)
    np.testing.assert_array_equal(column(cells, "cell"), np.tile([1, 2, 3, 4], 600))
    assert column(cells, "soc")[-1] == pytest.approx(true_soc[-1], abs=0.01)

    summary = json.loads((out / "summary.json").read_text())
    assert (summary["duration_s"], summary["frames"], summary["skipped_lines"]) == (59.9, 600, 0)
    assert summary["charge_ah"] == pytest.approx(3.0 * (0.8 - true_soc[-1]), rel=0.01)
    with (out / "cells.csv").open() as file:
        written = list(csv.DictReader(file))
    assert len(written) == 2400
    assert float(written[-1]["soc"]) == pytest.approx(column(cells, "soc")[-1])


def test_unknown_is_null_and_never_nan(tmp_path, pack, log):
    run = api.replay(log, pack, tmp_path / "out", estimator="coulomb")
    assert run.cells(["capacity_ah"])["capacity_ah"].null_count == 2400
    assert run.pack()["finish_margin_kwh"].null_count == 600
    for table in (run.cells(), run.pack()):
        assert not any(value != value for values in table.to_pydict().values() for value in values)
    assert "NaN" not in (run.folder / "summary.json").read_text()


def test_parts_on_one_clock_equal_the_whole(tmp_path, pack, log):
    header, *lines = log.read_text().splitlines(keepends=True)
    parts = [tmp_path / "a.csv", tmp_path / "b.csv"]
    parts[0].write_text(header + "".join(lines[:333]))
    parts[1].write_text(header + "".join(lines[333:]))
    whole, joined = api.replay(log, pack, tmp_path / "whole"), api.replay(parts, pack, tmp_path / "parts")
    assert whole.cells().equals(joined.cells())
    assert whole.pack().equals(joined.pack())


def test_one_recording_gives_the_same_estimates_in_both_of_its_formats(tmp_path, data):
    folder, pack = data / "cars" / "orion-bms2", Path(__file__).parents[2] / "packs" / "orion-bms2.toml"
    asc, candump = (
        api.replay(folder / name, pack, tmp_path / name, dbc=folder / "Orion_CANBUS.dbc")
        for name in ("can0.asc", "candump-2025-11-05_214230.log")
    )
    assert np.isfinite(column(asc.cells(), "soc")[-72:]).sum() == 67
    assert asc.cells().equals(candump.cells())
    assert asc.pack().equals(candump.pack())


def test_a_part_whose_clock_restarts_adds_one_tick_and_an_event(tmp_path, pack, log):
    second = tmp_path / "second.csv"
    write_table(second, soc=0.76)
    run = api.replay([log, second], pack, tmp_path / "out")
    assert len(run.pack()) == 1200
    assert [(event["time_s"], event["kind"]) for event in run.events() if "clock" in event["kind"]] == [
        (60.0, "clock_jump")
    ]


def test_garbled_lines_and_times_are_skipped_and_counted(tmp_path, pack, log):
    lines = log.read_text().splitlines()
    lines[100] = "\x00\x00garbage"
    lines[200] = "419.9" + lines[200][lines[200].index(",") :]
    log.write_text("\n".join(lines) + "\n")
    summary = api.replay(log, pack, tmp_path / "out").summary()
    assert (summary["skipped_lines"], summary["duration_s"]) == (2, 59.9)


@pytest.mark.parametrize("size", [1, 2, 3, 20])
def test_stray_times_go_and_real_jumps_stay_wherever_blocks_are_cut(size):
    time_s = np.array([0, 0.1, 99, 0.2, 0.3, 500, 500.1, -7, 500.2, 560, 620, 0, 0.1, 900])
    blocks = (Rows(time_s[i : i + size], {}) for i in range(0, len(time_s), size))
    keep = MistimedFilter()
    kept = np.concatenate([block.time_s for block in keep(blocks)])
    assert kept.tolist() == [0, 0.1, 0.2, 0.3, 500, 500.1, 500.2, 560, 620, 0, 0.1, 900]
    assert keep.dropped == 2


@pytest.mark.parametrize(
    ("arguments", "old", "new", "remedy"),
    [
        (["absent.csv"], "", "", "absent.csv: there is no such log"),
        ([str(REFERENCE_DBC)], "", "", "this is a DBC, not a log"),
        (["log.csv"], "series", "seris", 'Did you mean "series"?'),
        (["log.csv"], "series = 4", "series = 5", "series"),
        (["log.csv"], '"current_a"', '"curent_a"', '"current_a"'),
        (["log.csv", "--estimator", "adaptve"], "", "", 'Did you mean "adaptive"?'),
        (["log.csv", "--start", "noon"], "", "", "2025-08-16T14:30"),
        (["log.csv", "--baseline"], "", "", "--state-dir"),
        (["log.csv", "--out", "cell.toml"], "", "", "another --out"),
    ],
)
def test_bad_input_exits_2_with_the_remedy_and_leaves_nothing(tmp_path, pack, arguments, old, new, remedy):
    pack.write_text(pack.read_text().replace(old, new))
    done = packlens("replay", *arguments, "--pack", "pack.toml", cwd=tmp_path)
    assert (done.returncode, remedy in done.stderr, "Traceback" in done.stderr) == (2, True, False), (
        done.stderr
    )
    assert not (tmp_path / "packlens-out").exists()


def test_a_log_without_battery_frames_is_refused_and_earlier_outputs_are_kept(tmp_path, pack, log):
    out = api.replay(log, pack, tmp_path / "out").folder
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    other = tmp_path / "other.log"
    other.write_text("".join(f"({1.7e9 + i:.6f}) can0 7FE#00\n" for i in range(5)))
    with pytest.raises(api.InputError, match=r"no battery frames: none of its 5 frames.*packlens init"):
        api.replay(other, "demo", out)
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before


def test_a_run_replayed_twice_counts_once_however_it_is_named_or_packed(tmp_path, pack, log):
    state = tmp_path / "state"
    first = api.replay(log, pack, tmp_path / "a", state_dir=state)
    packed = tmp_path / "renamed.csv.gz"
    packed.write_bytes(gzip.compress(log.read_bytes()))
    shutil.copytree(state, tmp_path / "once")
    assert api.replay(packed, pack, tmp_path / "b", state_dir=state).cells().equals(first.cells())

    write_table(tmp_path / "next.csv", soc=0.76, current=lambda time_s: racing(time_s + 5))
    twice, once, never = (
        api.replay(tmp_path / "next.csv", pack, tmp_path / "c", state_dir=folder).cells()
        for folder in (state, tmp_path / "once", None)
    )
    assert twice.equals(once)
    assert column(twice, "resistance_std_ohm")[4] < 0.9 * column(never, "resistance_std_ohm")[4]


def test_a_folder_is_separate_runs_in_natural_order_that_carry_what_was_learned(tmp_path, pack):
    folder = tmp_path / "season"
    folder.mkdir()
    write_table(folder / "run10.csv", soc=0.6)
    write_table(folder / "run9.csv", soc=0.9)
    (folder / "notes.txt").write_text("Sunny, and the left tyre is soft.\n")
    done = packlens("replay", folder, "--pack", pack, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stderr
    assert done.stdout.index("notes.txt") < done.stdout.index("run9:") < done.stdout.index("run10:")
    first, second = (api.Replay(tmp_path / "out" / name).cells() for name in ("run9", "run10"))
    assert column(second, "soc")[-1] == pytest.approx(0.56, abs=0.02)
    assert column(second, "resistance_std_ohm")[4] < 0.9 * column(first, "resistance_std_ohm")[4]


def test_a_log_without_dates_ends_at_its_files_time_unless_it_is_placed(tmp_path, pack, log):
    os.utime(log, (1.7e9, 1.7e9))
    assert replay([log], load_pack(pack), tmp_path / "out")["end_time"] == pytest.approx(1.7e9, abs=0.01)
    assert replay([log], load_pack(pack), tmp_path / "out", Options(start_s=1.6e9))["start_time"] == 1.6e9
    write_table(log, start_s=1.75e9)
    assert replay([log], load_pack(pack), tmp_path / "out")["start_time"] == 1.75e9


def test_a_paced_replay_shows_every_tick_and_is_stamped_with_the_present(tmp_path, pack, log):
    shown, began_s = [], time.time()
    options = Options(
        speed=100, on_tick=lambda results, run: shown.append((results.first_tick, len(results), run))
    )
    summary = replay([log], load_pack(pack), tmp_path / "out", options)
    assert shown == [(tick, 1, "log") for tick in range(600)]
    assert began_s <= summary["start_time"] <= summary["end_time"] - 0.59 <= time.time() - 0.58


def test_a_replay_that_could_not_deliver_exits_1_with_its_files_written(tmp_path, pack, log):
    from tests.support.servers import dead_port

    with dead_port() as port:
        url = f"http://127.0.0.1:{port}"
        done = packlens(
            "replay",
            log,
            "--pack",
            pack,
            "--out",
            tmp_path / "out",
            "--influx",
            url,
            "--influx-database",
            "x",
        )
    assert (done.returncode, "did not reach InfluxDB" in done.stderr) == (1, True), done.stderr
    assert len(api.Replay(tmp_path / "out").pack()) == 600


def test_a_placed_replay_is_published_at_its_start_and_reads_its_log_once(
    tmp_path, pack, log, influxdb, monkeypatch
):
    passes, blocks = [], CsvTable.blocks
    monkeypatch.setattr(CsvTable, "blocks", lambda *given: passes.append(1) or blocks(*given))
    replay([log], load_pack(pack, {"influx.url": influxdb.url}), tmp_path / "out", Options(start_s=1.6e9))
    assert influxdb.query("SELECT time_s FROM pack LIMIT 1")[0]["time"] == 1.6e15
    assert (influxdb.count("pack"), len(passes)) == (600, 1)


def test_a_second_replay_leaves_one_copy_in_influxdb(tmp_path, pack, log, influxdb):
    pack.write_text(pack.read_text() + f'[influx]\nurl = "{influxdb.url}"\ndatabase = "packlens"\n')
    for _ in range(2):
        done = packlens("replay", log, "--pack", pack, "--out", tmp_path / "out")
        assert "In Grafana, set the time range" in done.stdout, done.stderr
        assert (influxdb.count("pack"), influxdb.count("cell")) == (600, 60 * 4)
