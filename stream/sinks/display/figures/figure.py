"""One large figure."""

from typing import NamedTuple

from stream.sinks.display.scene import Tone


class Figure(NamedTuple):
    key: str  # its name in InfluxDB
    label: str
    value: str
    remark: str = ""
    tone: Tone = ""
