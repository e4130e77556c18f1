"""Opening a log of any format. The content decides which, never the file's name."""

import re
from pathlib import Path

from replay.logs.asc import AscLog
from replay.logs.base import FrameLog, TableLog
from replay.logs.blf import BlfLog
from replay.logs.busmaster import BusMasterLog
from replay.logs.candump import CandumpLog, CandumpScreen
from replay.logs.clx000 import Clx000Log
from replay.logs.column_log import BinaryTableLog
from replay.logs.csv_table import CsvTable
from replay.logs.delimited.source import MAX_LINE_BYTES, Source
from replay.logs.frame_csv import BareFrameCsv, HeadedFrameCsv
from replay.logs.kvaser import CanKingLog, MemoratorLog
from replay.logs.long_table import LongTable
from replay.logs.mf4 import Mf4Log
from replay.logs.pattern import CommonPatternLog, PatternLog
from replay.logs.sqlite import SqliteLog
from replay.logs.trc import TrcLog
from stream.bus.dbc import load_dbcs
from stream.config.log import LogSettings
from stream.config.pack import Pack
from stream.errors import InputError

NOTHING_RECORDED = "Check that the logger was recording."
# The first to recognise a file reads it: formats with a signature come first, the loosest last.
FORMATS: tuple[type[FrameLog] | type[TableLog], ...] = (
    BlfLog,
    Mf4Log,
    SqliteLog,
    BinaryTableLog,
    PatternLog,
    AscLog,
    TrcLog,
    BusMasterLog,
    CanKingLog,
    MemoratorLog,
    Clx000Log,
    CandumpLog,
    CandumpScreen,
    CommonPatternLog,
    HeadedFrameCsv,
    BareFrameCsv,
    LongTable,
    CsvTable,
)


def open_log(
    path: Path | str, settings: LogSettings | None = None, time_column: str | None = None
) -> FrameLog | TableLog:
    """Open a log of frames or a decoded table. `time_column` is the pack file's [signals] time."""
    source = Source(Path(path), "log")
    given = settings or LogSettings()
    if any(re.match(r"\s*(NS_|BU_) ?:", line) for line in source.head if "_" in line):
        raise InputError(f"{source.path}: this is a DBC, not a log. Give it with --dbc, and name a log here.")
    for kind in FORMATS:
        if kind is BareFrameCsv and re.fullmatch(r"column\d+", time_column or ""):
            continue  # a table of small whole numbers without a header looks just like frames
        if log := kind.recognise(source, given):
            if isinstance(log, TableLog):
                log.choose_time(time_column)
            return log
    raise _unrecognised(source, given)


def open_pack_log(path: Path, pack: Pack) -> FrameLog | TableLog:
    """Open a log with a pack file's settings and DBC."""
    log = open_log(path, pack.settings.log, pack.settings.signals.time)
    if isinstance(log, FrameLog) and pack.dbc_paths:
        log.use_dbc(lambda: load_dbcs(pack.dbc_paths))
    return log


def _unrecognised(source: Source, given: LogSettings) -> InputError:
    lines = [line.strip() for line in source.head if line.strip()]
    if not lines and source.skipped and len(source.start) >= min(MAX_LINE_BYTES, 2**16):
        return source.too_long()
    if not lines:
        return InputError(f"{source.path}: this log is empty. {NOTHING_RECORDED}")
    if source.start.startswith((b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd", b"Rar!")):
        return InputError(f"{source.path}: this is a 7-Zip, Zstandard or RAR archive. Unpack the log first.")
    if len(lines) == 1 and not given.pattern and re.search(r"[a-zA-Z]\S*[,;\t].*[,;\t]", lines[0][:200]):
        return InputError(f"{source.path}: this log has a header but no rows. {NOTHING_RECORDED}")
    example = ascii(lines[len(lines) // 2][:80])
    if given.pattern:
        return InputError(
            f"{source.path}: [log] pattern matches none of its first lines, such as {example}. "
            "Mend the pattern, or check that this is the right log."
        )
    known = ", ".join(dict.fromkeys(kind.format for kind in FORMATS if kind.format != "pattern"))
    return InputError(
        f"{source.path}: this is not a log in a known format ({known}). One of its lines is {example}. "
        "If it is a home-made text log, describe a line with [log] pattern."
    )
