"""What a team would write today. Each only reads the long log and decodes the battery's frames."""

import re
from pathlib import Path

import cantools
import numpy as np
from asammdf import MDF, Signal
from asammdf.blocks.v4_blocks import SourceInformation
from asammdf.blocks.v4_constants import BUS_TYPE_CAN, SOURCE_BUS

from benchmarks.speed.costs import HERE, Command
from benchmarks.speed.logs import DBC, drive, repeated_ms

BATTERY_MESSAGES = ("BMU_CellVoltage", "BMU_ChannelTemp", "BMU_stateBusHV")
PLAIN_LOOP = """
import sys, can, cantools
database = cantools.database.load_file(sys.argv[2], strict=False)
wanted = {message.frame_id: message for message in database.messages}
decoded = 0
for frame in can.LogReader(sys.argv[1]):
    if message := wanted.get(frame.arbitration_id):
        message.decode(frame.data)
        decoded += 1
assert decoded
"""
EXTRACTION = """
import sys, asammdf
decoded = asammdf.MDF(sys.argv[1]).extract_bus_logging({"CAN": [(sys.argv[2], 0)]})
assert all(len(decoded.get(name)) for name in ("CurrentBusHV", "VoltageCell01", "VoltageCell140"))
"""
_FIELDS = {"BusChannel": "u1", "ID": "<u4", "IDE": "u1", "DLC": "u1", "DataLength": "u1", "DataBytes": "8u1"}


def write_battery_dbc(path: Path) -> Path:
    """Only the battery's messages, and none of the value tables that cantools refuses."""
    text = re.sub(r"(?m)^VAL_ .*$", "", DBC.read_text(encoding="cp1252"))
    whole = cantools.database.load_string(text, strict=False)
    messages = [message for message in whole.messages if message.name in BATTERY_MESSAGES]
    cantools.database.dump_file(cantools.database.Database(messages, strict=False), path)
    return path


def plain_loop(log: Path, dbc: Path) -> Command:
    return Command(["-c", PLAIN_LOOP, log, dbc], HERE.source)


def extraction(mf4: Path, dbc: Path) -> Command:
    return Command(["-c", EXTRACTION, mf4, dbc], HERE.source)


def write_long_mf4(path: Path, minutes: float) -> Path:
    """The long log's frames as ASAM bus logging, sorted and uncompressed, which is the quickest to read."""
    lines = drive()
    can_id = np.array([int(line[9:17], 16) for line in lines])
    payloads = np.frombuffer(bytes.fromhex("".join(line[17:] for line in lines)), np.uint8).reshape(-1, 8)
    frames = np.zeros(len(lines), [(f"CAN_DataFrame.{name}", kind) for name, kind in _FIELDS.items()])
    for name, values in zip(frames.dtype.names, (1, can_id, can_id > 0x7FF, 8, 8, payloads), strict=True):
        frames[name] = values
    repeats = list(repeated_ms(lines, minutes))
    signal = Signal(
        np.concatenate([frames[: len(time_ms)] for time_ms in repeats]),
        np.concatenate(repeats) / 1000,
        name="CAN_DataFrame",
        source=SourceInformation(source_type=SOURCE_BUS, bus_type=BUS_TYPE_CAN),
    )
    with MDF(version="4.10") as file:
        file.append(signal)
        file.save(path)
    return path
