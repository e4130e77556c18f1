"""One made-up recording, and a writer for each format. python-can writes those that it can."""

import io
import random
import zipfile
from datetime import UTC, datetime, timedelta

import can
import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import xlwt
from odf.opendocument import OpenDocumentSpreadsheet
from odf.table import Table, TableCell, TableRow
from scipy.io import savemat

from replay.logs.registry import open_log
from stream.config.log import LogSettings

START_S = 1_750_000_000
IDS = (0x0A1, 0x3F5, 0x6B0, 0x18FF01F4)
LENGTHS = dict(zip(IDS, (8, 8, 3, 8), strict=True))


def traffic(count=240, lengths=LENGTHS):
    """Frames as (milliseconds, identifier, payload, bus), one every 5 ms."""
    chance = random.Random(1)
    ids = [IDS[index % len(IDS)] for index in range(count)]
    return [
        (5 * at, can_id, chance.randbytes(lengths[can_id]), 1 + at % 3 // 2) for at, can_id in enumerate(ids)
    ]


def read(path, **settings):
    """Return the log, and its frames as (milliseconds from the first, identifier, payload)."""
    log = open_log(path, LogSettings(**settings))
    rows = [
        (time_s, int(can_id), bytes(data[:length]))
        for block in log.blocks()
        for time_s, can_id, length, data in zip(
            block.time_s, block.can_id, block.length, block.data, strict=True
        )
    ]
    return log, [(round((time_s - rows[0][0]) * 1e3, 3), *rest) for time_s, *rest in rows]


def read_table(path, columns, time=None, **settings):
    """Return the log, and its times and columns as lists, with None for no reading."""
    log = open_log(path, LogSettings(**settings), time)
    blocks = [np.array([block.time_s, *block.columns.values()]) for block in log.blocks(columns)]
    joined = np.concatenate(blocks, axis=1).tolist()
    return log, *([None if np.isnan(value) else value for value in column] for column in joined)


def through_python_can(suffix):
    def write(path, frames):
        named = path.with_name("written" + suffix)
        with can.Logger(named) as logger:
            for at, (ms, can_id, data, bus) in enumerate(frames):
                common = {"timestamp": START_S + ms / 1e3, "arbitration_id": can_id, "channel": bus - 1}
                common["is_extended_id"] = can_id > 0x7FF
                logger.on_message_received(can.Message(data=data, is_fd=len(data) > 8, **common))
                if at == 7 and suffix != ".trc":  # which has no way to write them
                    logger.on_message_received(can.Message(is_remote_frame=True, dlc=8, **common))
                    logger.on_message_received(can.Message(is_error_frame=True, **common))
        named.rename(path)

    return write


def as_lines(line, header=""):
    def write(path, frames):
        path.write_text(header + "".join(line(*frame) + "\n" for frame in frames), encoding="utf-8")

    return write


def spaced(data, mark=" "):
    return data.hex(mark).upper()


def short(can_id):
    return f"{can_id:08X}" if can_id > 0x7FF else f"{can_id:03X}"


def decimal(data, mark=","):
    return mark.join(map(str, data))


def date(ms):
    return datetime.fromtimestamp(START_S + ms / 1e3, UTC).strftime("%Y-%m-%d %H:%M:%S.%f")


def zipped(content, *companions):
    """A zip archive of `content`, beside files with these names."""
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in {"day 1/run.txt": content, **dict.fromkeys(companions, b"other")}.items():
            archive.writestr(zipfile.ZipInfo(name), text, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def write_workbook(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


def write_old_excel(path, rows):
    """Times are days, as Excel stores them. xlwt would drop a datetime's fraction of a second."""
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sheet")
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            style = "General"
            if isinstance(cell, datetime):
                style = "yyyy-mm-dd hh:mm:ss.000"
                cell = (cell - datetime(1899, 12, 30)) / timedelta(days=1)
            elif isinstance(cell, timedelta):
                style = "[h]:mm:ss.000"
                cell = cell / timedelta(days=1)
            sheet.write(row, column, cell, xlwt.easyxf(num_format_str=style))
    book.save(str(path))


def write_open_document(path, rows, padding=(1_048_000, 16_000), far_cell=False):
    """Empty rows follow the data, as they do in a sheet whose columns were formatted."""

    def table_cell(cell):
        if isinstance(cell, datetime):
            return TableCell(valuetype="date", datevalue=cell.isoformat())
        if isinstance(cell, timedelta):
            minutes, seconds = divmod(cell.total_seconds(), 60)
            iso = f"PT{minutes // 60:02.0f}H{minutes % 60:02.0f}M{seconds:04.1f}S"
            return TableCell(valuetype="time", timevalue=iso)
        if isinstance(cell, str):
            return TableCell(valuetype="string", stringvalue=cell)
        return TableCell(valuetype="float", value=cell)

    table = Table(name="Sheet")
    for cells in rows:
        table.addElement(row := TableRow())
        for cell in cells:
            row.addElement(table_cell(cell))
    table.addElement(row := TableRow(numberrowsrepeated=padding[0]))
    row.addElement(TableCell(numbercolumnsrepeated=padding[1]))
    if far_cell:
        row.addElement(table_cell(1))
    document = OpenDocumentSpreadsheet()
    document.spreadsheet.addElement(table)
    document.save(str(path))


CANKING_HEADER = "Chn Identifier Flg   DLC  D0...1...2...3...4...5...6..D7       Time     Dir\n"
TEXT_WRITERS = {
    "candump": through_python_can(".log"),
    "asc": through_python_can(".asc"),
    "trc": through_python_can(".trc"),
    "python-can print": through_python_can(".txt"),
    "python-can csv": through_python_can(".csv"),
    "candump -ta": as_lines(
        lambda t, i, d, b: f" ({START_S + t / 1e3:.6f})  can{b}  {short(i):>8}   [{len(d)}]  {spaced(d)}"
    ),
    "candump -td -x": as_lines(
        lambda t, i, d, b: (
            f" ({0.005 if t else 0:010.6f})  can{b}  RX - -  {short(i):>8}   [{len(d)}]  {spaced(d)}"
        )
    ),
    "candump -tA -a -c": as_lines(
        lambda t, i, d, b: (
            f" ({date(t)})  \x1b[31mcan{b}\x1b[0m  {short(i)}   [{len(d)}]  {spaced(d):24}  '..A.'"
        )
    ),
    "putty": as_lines(
        lambda t, i, d, b: f"({12 + t / 1e3:.3f}) RX{b} {i:X} [{len(d)}] {spaced(d)}".replace(
            " A1 [", " 0A1 ["
        ),
        "=~=~=~=~=~= PuTTY log 2025.01.02 03:04:05 =~=~=~=~=~=\n",
    ),
    "asc decimal relative": as_lines(
        lambda t, i, d, b: (
            f"  {0.005 if t else 0:.6f} {b}  {i}{'x' * (i > 0x7FF)}  Rx  d {len(d)} {decimal(d, ' ')}"
        ),
        "date Die Mär 4 01:02:03 pm 2025\nbase dec  timestamps relative\n",
    ),
    "trc 1.1": as_lines(
        lambda t, i, d, b: f"  {t + 1})  {t:.1f}  Rx  {i:04X}  {len(d)}  {spaced(d)} ",
        ";$FILEVERSION=1.1\n;$STARTTIME=45000.5\n",
    ),
    "busmaster": as_lines(
        lambda t, i, d, b: (
            f"9:0:{t // 1000}:{t % 1000:03}0 Rx {b} {i:#x} {'sx'[i > 0x7FF]} {len(d)} {spaced(d)} "
        ),
        "***BUSMASTER Ver 3.2.2***\n***START DATE AND TIME 4:3:2025 8:59:0:0***\n"
        "***HEX***\n***SYSTEM MODE***\n",
    ),
    "gvret": as_lines(
        lambda t, i, d, b: (
            f"{t * 1000},{i:08X},{i > 0x7FF},Rx,{b},{len(d)},{spaced(d.ljust(8, bytes(1)), ',')},"
        ),
        "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n",
    ),
    "canedge csv": as_lines(
        lambda t, i, d, b: (
            f"{START_S + t / 1e3:.5f};{b};{i:X};{int(i > 0x7FF)};{len(d)};{len(d)};0;{d.hex()}"
        ),
        "TimestampEpoch;BusChannel;ID;IDE;DLC;DataLength;Dir;DataBytes\n",
    ),
    "tabs": as_lines(
        lambda t, i, d, b: f"{b}\tRX\t{90000 + t}\t\t0x{i:08x}\t{len(d)}\t0x{d.hex(' ')} \tparser\t",
        "Ch\tT/R\tTime\tFlags\tCAN ID\tLen\tData\tName\t\n",
    ),
    "quoted, with dates": as_lines(
        lambda t, i, d, b: f'"{date(t)}", "0x{i:X}", "{list(d)}"', "Logger 2\n\ntimestamp, can_id, payload\n"
    ),
    "bare decimal": as_lines(lambda t, i, d, b: f"{2000 + t},CAN{b},{i},{decimal(d)}" + "," * (i == 0x3F5)),
    "bare hexadecimal": as_lines(
        lambda t, i, d, b: f"{t * 1000} {i:X} {len(d)} {' '.join(f'{x:X}' for x in d)}"
    ),
    "bare, payload in one": as_lines(lambda t, i, d, b: f"{t / 1e3};0x{i:X};{d.hex()}".replace(".", ",")),
    "canking": as_lines(
        lambda t, i, d, b: (
            f" {b}    {i:08X} {' X'[i > 0x7FF]}       {len(d)}  {'  '.join(spaced(d).split()):30}"
            f" {100 + t / 1e3:14.6f} R"
        ),
        CANKING_HEADER,
    ),
    "canking decimal": as_lines(
        lambda t, i, d, b: (
            f" {b}  {i:10} {' X'[i > 0x7FF]}       {len(d)} {decimal(d, ' '):31} {t / 1e3:14.6f} T"
        ),
        CANKING_HEADER,
    ),
    "memorator": as_lines(
        lambda t, i, d, b: (
            f"{t / 1e3:12.6f}  {b}  {i:10X}{' x'[i > 0x7FF]}   Rx    {len(d):3}  {spaced(d):24} {t:12}"
        ),
        "   Kvaser Memorator Log\n   ====\n\nSettings:\n   Format of data field: HEX\n"
        "   Format of id field:   HEX\n\n  Time Chan   Identifier Flags   DLC  Data   Counter\n=====\n",
    ),
    "cl2000": as_lines(
        lambda t, i, d, b: f"15T1506{40_000 + t};{int(i > 0x7FF)};{i:x};{d.hex()}",
        "# Logger type: CL2000\n# Time: 20250615T150640\n# Time format: 4\nTimestamp;Type;ID;Data\n",
    ),
    "rows in quotes": as_lines(
        lambda t, i, d, b: f'"{t / 1e3},0x{i:X},{len(d)},{d.hex()}"', '"time,id,len,data"\n'
    ),
    "hexadecimal counter": as_lines(lambda t, i, d, b: f"{(t - 100) % 2**32:08X}x{i:08X}{d.hex().upper()}"),
}
FRAME_WRITERS = TEXT_WRITERS | {
    "blf": through_python_can(".blf"),
    "mf4": through_python_can(".mf4"),
    "sqlite": through_python_can(".db"),
}

TIME_S = [at / 4 for at in range(200)]
CURRENT_A = [at * 1.5 - 20 for at in range(200)]
VOLTAGE_V = [None if at % 3 else 4 - at / 256 for at in range(200)]
_ROWS = list(zip(TIME_S, CURRENT_A, VOLTAGE_V, strict=True))
_TABLE = {"time": TIME_S, "current": CURRENT_A, "voltage": VOLTAGE_V}
WIDE_CSV = "time,current,voltage\n" + "".join(f"{t},{i},{v or ''}\n" for t, i, v in _ROWS)


def _long(path, order=lambda row: row[0]):
    rows = [
        (t, name, value) for t, i, v in _ROWS for name, value in (("current", i), ("voltage", v)) if value
    ]
    rows.sort(key=order)
    path.write_text("time,signal,value\n" + "".join(f"{t},{name},{value}\n" for t, name, value in rows))


TABLE_WRITERS = {
    "csv": lambda path: path.write_text(WIDE_CSV),
    "long csv": _long,
    "long csv by signal": lambda path: _long(path, lambda row: row[1]),
    "csv, newest first": lambda path: path.write_text(
        "time,current,voltage\n" + "".join(reversed(WIDE_CSV.splitlines(keepends=True)[1:]))
    ),
    "workbook": lambda path: write_workbook(
        path, Notes=[["Cell", 7]], Data=[["Run 4"], list(_TABLE), *_ROWS]
    ),
    "parquet": lambda path: pq.write_table(pa.table(_TABLE), path),
    "mat vectors": lambda path: savemat(
        path, {k: np.array(v, float) for k, v in _TABLE.items()}, appendmat=False
    ),
    "mat struct": lambda path: savemat(
        path,
        {"meas": {k: np.array(v, float) for k, v in _TABLE.items()}},
        appendmat=False,
        do_compression=True,
    ),
}
