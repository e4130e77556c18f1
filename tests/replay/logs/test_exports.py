"""What particular exporters write: names, short payloads, odd dates, archives and workbooks."""

import bz2
import gzip
import lzma
import struct
from datetime import UTC, datetime, timedelta

import can
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from replay.calibrate.impedance.tables import holds_sweeps
from replay.logs.delimited import workbook
from replay.logs.registry import open_log
from stream.bus.catalog import Catalog, Message, Signal
from stream.errors import InputError
from tests.replay.logs.recordings import (
    START_S,
    WIDE_CSV,
    read,
    read_table,
    write_old_excel,
    write_open_document,
    write_workbook,
    zipped,
)

UTC_S = datetime(2025, 11, 2, 5, 59, 59, tzinfo=UTC).timestamp()
LOCAL_S = datetime(2025, 11, 2, 5, 59, 59).timestamp()
PAYLOADS = [
    bytes.fromhex(text) for text in ("3c0f460f500f5a0f", "0043620000000001", "0a00000000000000", "00" * 8)
]


@pytest.fixture
def written(tmp_path):
    def write(*lines):
        content = lines[0] if isinstance(lines[0], bytes) else "\n".join([*lines, ""]).encode()
        (tmp_path / "log").write_bytes(content)
        return tmp_path / "log"

    return write


def test_an_asc_with_message_names_takes_their_identifiers_from_the_dbc(written):
    names = {"Status_BMS": 0x10, "ACC": 0x20, "A1": 0x30, "Car::StartUp": 0x18FF0001}
    lines = [f" 0.{at} 1 {name} Rx d 1 0{at}" for at, name in enumerate([*names, "B2", "Unknown"])]
    log = open_log(written("base hex  timestamps absolute", *lines))
    messages = [Message(name.removeprefix("Car::"), can_id, can_id > 0x7FF) for name, can_id in names.items()]
    log.use_dbc(lambda: Catalog(tuple(Signal("x", message) for message in messages), "car.dbc"))
    (frames,) = log.blocks()
    assert frames.can_id.tolist() == [*names.values(), 0xB2]
    assert frames.extended.tolist() == [False, False, False, True, False]
    assert log.skipped_lines == 1 and "names in place of identifiers" in log.notes[0]


def test_the_identifier_at_the_end_of_an_asc_line_beats_a_name_that_looks_like_one(written):
    path = written("base hex  timestamps absolute", " 0.5 1 ACC Rx d 1 07  Length = 9 BitCount = 5 ID = 17")
    assert read(path)[1] == [(0, 17, b"\7")]


@pytest.mark.parametrize(("flags", "ticks"), [(2, -1_500_000_000), (1, -150_000)])
def test_blf_frames_from_before_the_trigger_keep_their_times(tmp_path, written, flags, ticks):
    with can.BLFWriter(tmp_path / "whole", compression_level=0) as writer:
        for after_s in (0, 1):
            writer.on_message_received(can.Message(timestamp=START_S + after_s, arbitration_id=5, data=b"\1"))
    content = bytearray((tmp_path / "whole").read_bytes())
    struct.pack_into("<I4xq", content, content.index(b"LOBJ", 150) + 16, flags, ticks)
    log = open_log(written(bytes(content)))
    assert next(log.blocks()).time_s.tolist() == [START_S - 1.5, START_S + 1]
    assert log.dated


@pytest.mark.parametrize("separators", [("", "T", "", ""), ("/", " ", ":", ".")])
@pytest.mark.parametrize("fields", range(1, 8))
def test_every_time_format_of_a_cl2000_runs_on_past_the_years_end(written, fields, separators):
    date, gap, clock, point = separators
    start = datetime(2025, 12, 31, 23, 59, 58)
    forms = [f"%Y{date}", f"%m{date}", f"%d{gap}", f"%H{clock}", f"%M{clock}", f"%S{point}", "%f"]
    times = [start + timedelta(seconds=0.25 * at) for at in range(20)]
    log = open_log(
        written(
            f"# Time: {start:%Y%m%dT%H%M%S}\n# Time format: {fields - 1}\nTimestamp;Lost;Type;ID;Length;Data",
            *(f"{time.strftime(''.join(forms[-fields:]))[:-3]};0;8;7b;2;01ff" for time in times),
        )
    )
    (frames,) = log.blocks()
    assert frames.time_s.tolist() == [time.timestamp() for time in times]
    assert (set(frames.can_id), log.skipped_lines, log.notes) == ({0x7B}, 0, [])


def number_log(written, header, spell):
    lines = (
        f"{at}.5,0x12{at % 4},{'8,' * ('len' in header)}{spell(data)}" for at, data in enumerate(PAYLOADS * 9)
    )
    return written(header, *lines)


@pytest.mark.parametrize(
    "spell",
    [
        lambda data: f"{int.from_bytes(data):X}",
        lambda data: hex(int.from_bytes(data)),
        lambda data: (data.lstrip(b"\0") or b"\0").hex(),
    ],
)
def test_a_payload_printed_as_a_number_gets_its_zeros_back(written, spell):
    log, frames = read(number_log(written, "time,msg.id,msg.len,msg.data", spell))
    assert [frame[2] for frame in frames] == PAYLOADS * 9
    assert "lost their leading zeros" in log.notes[0]


@pytest.mark.parametrize(
    "spell", [lambda data: data.rstrip(b"\0").hex(), lambda data: "".join(f"{byte:X}" for byte in data)]
)
def test_a_payload_that_lost_other_zeros_is_never_padded(written, spell):
    log, frames = read(number_log(written, "time,id,len,data", spell))
    assert all(data == PAYLOADS[can_id % 4] for _, can_id, data in frames)
    assert log.skipped_lines == 36 - len(frames) > 0
    assert "shorter than their stated length" in log.unread


def test_payloads_without_zeros_or_a_length_are_refused(written):
    with pytest.raises(InputError, match="lost their zeros"):
        read(number_log(written, "time,id,data", lambda data: f"{int.from_bytes(data):X}"))


@pytest.mark.parametrize(
    ("first", "second", "start_s"),
    [
        ("Sun Nov 02 01:59:59 EDT 2025", "Sun Nov 02 01:00:00 EST 2025", UTC_S),
        ("Sun Nov 2 06:59:59 CET 2025", "Sun Nov 2 07:00:00 CET 2025", UTC_S),
        ("Sun Nov 02 11:29:59 GMT+05:30 2025", "Sun Nov 02 06:00:00 UTC 2025", UTC_S),
        ("Sun Nov  2 05:59:59 2025", "Sun Nov  2 06:00:00 XYZT 2025", LOCAL_S),
        ("Sun Nov 02 2025 06:59:59 GMT+0100 (Central European Time)", "2025-11-02 07:00:00 +0100 CET", UTC_S),
        ("20251102T055959Z", "20251102T060000.000Z", UTC_S),
        ("20251102055959", "20251102060000", LOCAL_S),
        ("20251102055959000", "20251102_060000", LOCAL_S),
    ],
)
def test_dates_with_zones_by_name_or_without_separators_are_read(written, first, second, start_s):
    path = written("Time,current", f"{first},1.5", f"{second},1.5")
    assert read_table(path, ["current"])[1] == [start_s, start_s + 1]


def timed_twice(written, heading, counts_per_s, clock):
    times = [datetime(2025, 5, 20, 9) + timedelta(seconds=at / 4) for at in range(80)]
    rows = (f"{at * counts_per_s / 4},{clock(time)},1.5" for at, time in enumerate(times))
    return written(f"{heading},Date,current", *rows)


@pytest.mark.parametrize(
    "clock", [str, "{:%d.%m.%Y %H:%M:%S}".format, "{:%H:%M:%S}".format, datetime.timestamp]
)
@pytest.mark.parametrize(
    ("heading", "counts_per_s", "notes"),
    [
        ("Time (s)", 1000, 1),
        ("Time (ms)", 1, 1),
        ("Time", 1e6, 1),
        ("Time (s)", 1 / 3600, 1),
        ("Time (s)", 1, 0),
    ],
)
def test_the_dates_beside_a_time_column_overrule_its_heading(written, heading, counts_per_s, notes, clock):
    log, time_s, _ = read_table(timed_twice(written, heading, counts_per_s, clock), ["current"])
    assert time_s == pytest.approx(np.arange(80) / 4)
    assert len(log.notes) == notes


def test_counts_of_no_known_unit_are_refused_until_the_user_decides(written):
    path = timed_twice(written, "Time (s)", 100, str)
    with pytest.raises(InputError, match=r'one count lasts 0.01 s. Set \[signals\] time = "Date"'):
        open_log(path)
    assert read_table(path, ["current"], time_unit="s")[1][1] == 25


def test_unix_milliseconds_under_a_heading_of_seconds_are_milliseconds(written):
    path = written("Time (s),current", f"{START_S}000,1.5", f"{START_S}250,1.5")
    assert read_table(path, ["current"])[1] == [START_S, START_S + 0.25]


def test_rows_in_quotes_keep_their_own_quoted_cells(written):
    path = written('"time,""current, A"",note";;', *(f'"{at},""{at}.5"",ok";;' for at in range(5)))
    assert read_table(path, ["current, A"])[2] == [0.5, 1.5, 2.5, 3.5, 4.5]


@pytest.mark.parametrize(
    "pack",
    [
        bz2.compress,
        lzma.compress,
        lambda content: zipped(gzip.compress(content)),
        lambda content: zipped(content, "__MACOSX/day 1/._run.txt", "README.txt", "car.dbc", "day 1/"),
    ],
)
def test_a_compressed_table_reads_like_the_plain_one(written, pack):
    plain = read_table(written(WIDE_CSV.encode()), ["current"])[1:]
    assert read_table(written(pack(WIDE_CSV.encode())), ["current"])[1:] == plain


def test_an_archive_of_several_logs_is_refused_with_their_names(written):
    with pytest.raises(InputError, match=r"holds 2 files \(run.txt, second.csv\)"):
        open_log(written(zipped(WIDE_CSV, "second.csv")))


@pytest.mark.parametrize(
    "origin", [datetime(2025, 3, 4, 23, 59, 59), timedelta(hours=30), timedelta(hours=24, seconds=-1)]
)
@pytest.mark.parametrize(
    "write", [lambda path, rows: write_workbook(path, Sheet=rows), write_old_excel, write_open_document]
)
def test_a_workbook_keeps_its_dates_durations_and_decimals(tmp_path, origin, write):
    rows = [[origin + timedelta(seconds=at / 2), 3.601, "3,5"] for at in range(6)]
    write(tmp_path / "log", [["Time", "u", "typed"], *rows])
    _, time_s, voltage, typed = read_table(tmp_path / "log", ["u", "typed"])
    assert (np.diff(time_s).tolist(), set(voltage), set(typed)) == ([0.5] * 5, {3.601}, {3.5})


def test_only_a_full_sheet_is_continued_by_the_next(tmp_path, monkeypatch):
    def sheet(rows):
        return [["time", "current"], *([at, 1.5] for at in rows)]

    write_workbook(tmp_path / "runs", first=sheet(range(30)), second=sheet(range(20)))
    log, time_s, _ = read_table(tmp_path / "runs", ["current"])
    assert len(time_s) == 30 and 'only its sheet "first" is read' in log.notes[0]
    monkeypatch.setattr(workbook, "FULL_SHEET_ROWS", 30)
    write_workbook(tmp_path / "long", first=sheet(range(30)), second=sheet(range(30, 50)))
    log, time_s, _ = read_table(tmp_path / "long", ["current"])
    assert (time_s, log.notes) == (list(range(50)), [])


def test_a_workbook_with_a_far_cell_is_refused_before_it_is_loaded(tmp_path):
    write_workbook(tmp_path / "log", Sheet=[["time"], *[[]] * 2000, [None] * 16_000 + [1]])
    with pytest.raises(InputError, match="2,002 rows by 16,001 columns"):
        open_log(tmp_path / "log")
    write_open_document(tmp_path / "log", [["time"]], padding=(2001, 16_000), far_cell=True)
    with pytest.raises(InputError, match="2,002 rows by 16,001 columns"):
        open_log(tmp_path / "log")


@pytest.mark.parametrize("start", [b"", b"(1.000000) can0 123#0102\n" * 9])
@pytest.mark.parametrize("filler", [b"\0", b"\n", b" \r\n"])
def test_a_gigabyte_of_compressed_nothing_is_refused(written, start, filler):
    path = written(gzip.compress(start) + gzip.compress(filler * 2**20) * 1024)
    with pytest.raises(InputError, match="zeros or blank lines" if start else "zeros|is empty"):
        read(path)


def test_a_pattern_that_backtracks_skips_a_garbled_line_and_refuses_many(written):
    pattern = r"(?P<time>.*),(.*),(.*),(.*),(.*),(.*),(?P<id>.*),(?P<data>.*),\1"
    sound = [f"{at}.5,a,b,c,d,e,123,0102,{at}.5" for at in range(20)]
    log, frames = read(written(*sound[:9], "x" + "1," * 400, *sound[9:]), pattern=pattern)
    assert (len(frames), log.skipped_lines) == (20, 1)
    with pytest.raises(InputError, match=r"backtracks without end.*in place of \.\*"):
        read(written(*sound, *["x" + "1," * 400] * 50), pattern=pattern)


def test_a_parquet_file_that_inflates_absurdly_is_refused(tmp_path):
    huge = pa.table({"time": [0.0, 1.0], "current": ["0" * 40 * 2**20] * 2})
    pq.write_table(huge, tmp_path / "cell", compression="zstd", use_dictionary=False, write_statistics=False)
    with pytest.raises(InputError, match="inflate to 80 MiB"):
        read_table(tmp_path / "cell", ["current"])
    pq.write_table(pa.table({"time": pa.nulls(6_000_000, pa.int8())}), tmp_path / "rows")
    with pytest.raises(InputError, match="claims 6,000,000 rows"):
        open_log(tmp_path / "rows")


@pytest.mark.parametrize("digit", ["9", b"9"])
def test_a_long_text_that_every_row_repeats_is_not_multiplied(tmp_path, digit):
    repeated = pa.DictionaryArray.from_arrays(np.zeros(5000, np.int32), [digit * 2**20])
    pq.write_table(
        pa.table({"time": np.arange(5000.0), "current": repeated}), tmp_path / "log", store_schema=False
    )
    assert len(read_table(tmp_path / "log", ["current"])[1]) == 5000


def test_the_dates_beside_frames_overrule_their_times_heading(written):
    rows = (f"{250 * at},2025-05-20 09:00:{at // 4:02},0x123,0102" for at in range(80))
    assert read(written("Time (s),Date Time,ID,Data", *rows))[1][-1][0] == 79 * 250


def test_a_column_that_mixes_milliamps_and_amps_is_refused(written):
    assert read_table(written("time,current", "0.5 s,1.2 A", "1.5 s,0.9 A"), ["current"])[1:] == (
        [0.5, 1.5],
        [1.2, 0.9],
    )
    with pytest.raises(InputError, match="mix the units A and mA"):
        read_table(written("time,current", "0.5,1.2 A", "1.5,950 mA"), ["current"])


def test_a_cycler_file_with_empty_columns_for_impedance_holds_no_sweeps(written):
    header = "time/s,Ecell/V,I/mA,freq/Hz,Re(Z)/Ohm,-Im(Z)/Ohm"
    rows = [f"{at},3.7,500,0,0,0" for at in range(150)]
    assert not holds_sweeps(written(header, *rows))
    assert holds_sweeps(written(header, *rows, "150,3.7,0,1000,0.01,0.001"))
