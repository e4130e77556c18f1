"""The time column of a decoded table."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy.io import savemat

from replay.logs.registry import open_log
from replay.logs.tables import mat
from stream.errors import InputError
from tests.replay.logs.recordings import read_table

NOON = datetime(2025, 3, 14, 12, 0, 0)
LOCAL_S = NOON.timestamp()
UTC_S = NOON.replace(tzinfo=UTC).timestamp()


def table(tmp_path, heading, *times):
    (tmp_path / "log").write_text(f"{heading};current\n" + "".join(f"{time};1\n" for time in times))
    return tmp_path / "log"


@pytest.mark.parametrize(
    ("heading", "times", "expected_s"),
    [
        ("Time", ["0", "0,5"], [0, 0.5]),
        ("t [ms]", ["0", "500"], [0, 0.5]),
        ("timestamp_us", ["0", "500000"], [0, 0.5]),
        ("timeMs", ["0", "500"], [0, 0.5]),
        ("millis", [str(2**32 - 100), "400"], [4294967.196, 4294967.696]),
        ("Test Time (min)", ["0", "1.5"], [0, 90]),
        ("timestamp", ["1750000000000", "1750000000500"], [1_750_000_000, 1_750_000_000.5]),
        ("Prog Time", ["37:00:00.000", "37:00:00.500"], [133_200, 133_200.5]),
        ("time", ["23:59:59", "00:00:01"], [86_399, 86_401]),
        ("time", ["59:59.5", "00:00.5"], [3599.5, 3600.5]),
        ("time", ["01:58", "01:59"], [118, 119]),
        ("when", ["2025-03-14T12:00:00Z", "2025-03-14T13:00:00.5+01:00"], [UTC_S, UTC_S + 0.5]),
        ("Date_Time", ["2025/03/14 12:00:00", "2025/03/14 12:00:01"], [LOCAL_S, LOCAL_S + 1]),
        ("Time Stamp", ["3/14/2025 11:59:59 AM", "3/14/2025 12:00:00 PM"], [LOCAL_S - 1, LOCAL_S]),
        ("Zeit", ["14.03.25 12:00:00,0", "14.03.25 12:00:00,5"], [LOCAL_S, LOCAL_S + 0.5]),
        ("time", ["14-Mar-2025 12:00:00", "Mar 14, 2025 12:00:01"], [LOCAL_S, LOCAL_S + 1]),
        ("Date;Time", ["14/03/2025;12:00:00", "14/03/2025;12:00:01"], [LOCAL_S, LOCAL_S + 1]),
        ("date", ["45730.5", "45730.500011574"], [LOCAL_S, LOCAL_S + 1]),
    ],
)
def test_the_time_column_and_its_unit_are_found(tmp_path, heading, times, expected_s):
    log, time_s, _ = read_table(table(tmp_path, heading, *times), ["current"])
    assert time_s == pytest.approx(expected_s, abs=1e-6, rel=0)
    assert log.dated == (expected_s[0] > 1e9)


def test_a_later_row_can_show_the_order_of_a_date(tmp_path):
    path = table(tmp_path, "time", *["03/12/2025 12:00:00"] * 300, "03/14/2025 12:00:00")
    log, time_s, _ = read_table(path, ["current"])
    assert (time_s[-1] - time_s[0], log.notes) == (2 * 86_400, [])


def test_an_order_that_no_row_shows_is_guessed_aloud_and_can_be_set(tmp_path):
    path = table(tmp_path, "time", "03/04/2025 23:59:59", "03/05/2025 00:00:00")
    log, time_s, _ = read_table(path, ["current"])
    assert time_s[1] - time_s[0] == 1 and "date_order" in log.notes[0]
    log, time_s, _ = read_table(path, ["current"], date_order="day first")
    assert time_s[0] == datetime(2025, 4, 3, 23, 59, 59).timestamp() and not log.notes


def test_counts_that_could_be_in_any_unit_need_the_setting(tmp_path):
    path = table(tmp_path, "time", 0, 100, 200)
    with pytest.raises(InputError, match=r"goes up by 100 a row.*\[log\] time_unit"):
        read_table(path, ["current"])
    assert read_table(path, ["current"], time_unit="ms")[1] == [0, 0.1, 0.2]


def test_dates_that_a_spreadsheet_cut_to_the_minute_are_refused(tmp_path):
    with pytest.raises(InputError, match="have no seconds"):
        read_table(table(tmp_path, "time", *["14/03/2025 12:00"] * 50), ["current"])


def test_a_time_column_can_be_named(tmp_path):
    path = table(tmp_path, "Clock A", 1, 2)
    assert read_table(path, ["current"], time="clock a")[1] == [1, 2]
    with pytest.raises(InputError, match=r"looks like a time.*\[signals\] time"):
        read_table(path, ["current"])
    with pytest.raises(InputError, match='Did you mean "Clock A"'):
        read_table(path, ["current"], time="Clok A")


def test_rubbish_costs_a_cell_its_reading_and_a_time_its_row(tmp_path):
    (tmp_path / "log").write_text("time,a,b\n0,1,2\n1,x,3\n?!,4,5\n3,n/a,6\n4,7,8\n5,7,8\n6,7,8\n")
    log, time_s, a, b = read_table(tmp_path / "log", ["a", "b"])
    assert (time_s[:3], a[:3], b[:3], log.skipped_lines) == ([0, 1, 3], [1, None, None], [2, 3, 6], 2)


def test_two_thousand_cells_fit_in_a_table(tmp_path):
    names = [f"cell_voltage_{cell}" for cell in range(2000)]
    rows = (f"{at}," + ",".join(f"{3 + cell / 4096}" for cell in range(2000)) + "\n" for at in range(50))
    (tmp_path / "log").write_text("time," + ",".join(names) + "\n" + "".join(rows))
    _, time_s, *cells = read_table(tmp_path / "log", names)
    assert (len(time_s), cells[1024][49]) == (50, 3.25)


@pytest.mark.parametrize(("zone", "start_s"), [(None, LOCAL_S), (UTC, UTC_S)])
def test_parquet_timestamps_are_dates(tmp_path, zone, start_s):
    times = [NOON.replace(tzinfo=zone) + timedelta(milliseconds=500 * at) for at in range(2)]
    pq.write_table(pa.table({"current": [1, None], "__index_level_0__": times}), tmp_path / "log")
    assert read_table(tmp_path / "log", ["current"])[1:] == ([start_s, start_s + 0.5], [1, None])


def test_a_mat_file_of_several_tables_needs_its_time_named(tmp_path):
    parts = {f"part{n}": {"time": np.arange(2.0 + n), "cells": np.full((2 + n, 2), n)} for n in (1, 2)}
    savemat(tmp_path / "log.mat", parts)
    with pytest.raises(InputError, match=r"one of: part1\.time, part2\.time"):
        read_table(tmp_path / "log.mat", ["cells2"])
    assert read_table(tmp_path / "log.mat", ["cells2"], time="part2.time")[1:] == ([0, 1, 2, 3], [2] * 4)


def test_a_mat_file_is_measured_before_it_is_inflated(tmp_path, monkeypatch):
    savemat(tmp_path / "log.mat", {"time": np.zeros(200_000)}, do_compression=True)
    monkeypatch.setattr(mat, "MAX_CONTENT_BYTES", 2**20)
    with pytest.raises(InputError, match="at most 1 MiB"):
        read_table(tmp_path / "log.mat", [])


def test_naming_a_numbered_time_column_tells_a_table_of_whole_numbers_from_frames(tmp_path):
    (tmp_path / "log").write_text("".join(f"{at},{20 + at % 5},36,37,36,35\n" for at in range(100)))
    assert read_table(tmp_path / "log", ["column2"], time="column1")[2][:3] == [20, 21, 22]


def test_columns_called_name_and_value_do_not_make_a_table_long(tmp_path):
    (tmp_path / "log").write_text("time,name,value,current\n0,run,3,5\n1,run,3,6\n")
    assert read_table(tmp_path / "log", ["current"])[2] == [5, 6]


def test_an_unknown_unit_of_time_is_reported(tmp_path):
    (tmp_path / "log.csv").write_text("time (ticks),current\n" + "".join(f"{t},1.5\n" for t in range(9)))
    (note,) = open_log(tmp_path / "log.csv").notes
    assert '"ticks" is not a unit of time' in note


@pytest.mark.parametrize(
    "text",
    [
        "time,Volts,State\n0,3.6,Idle\n1,3.6,HV Enable\n2,3.6,7\n",
        "time,signal,value\n0,Volts,3.6\n0,State,Idle\n1,Volts,3.6\n1,State,HV Enable\n2,State,7\n",
    ],
)
def test_states_written_as_their_labels_are_read_as_numbers(tmp_path, text):
    (tmp_path / "log.csv").write_text(text)
    log = open_log(tmp_path / "log.csv")
    log.use_labels({"State": {"idle": 2.0, "hv_enable": 3.0}})
    states = np.concatenate([rows.columns["State"] for rows in log.blocks(["Volts", "State"])])
    assert states[~np.isnan(states)].tolist() == [2.0, 3.0, 7.0]
    assert log.skipped_lines == 0
