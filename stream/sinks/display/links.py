"""The state of the bus, the servers and the disk."""

from stream.sinks.display.numbers import show
from stream.sinks.display.scene import Tone
from stream.sinks.registry import SINKS
from stream.sinks.telemetry import Status

WORKING = ("receiving", "connected", "writing", "serving")


def links(status: Status) -> list[tuple[str, Tone]]:
    """A replay has none."""
    if "bus" not in status:
        return []
    shown: list[tuple[str, Tone]] = []
    labels = {"bus": "Bus", **{name: entry.label for name, entry in SINKS.items()}, "disk": "Disk"}
    for key, label in labels.items():
        if status.get(key) in WORKING:
            shown.append((f"✓ {label}", "good"))
        elif status.get(key) == "connecting":
            shown.append((f"… {label}", ""))
        elif status.get(key):
            shown.append((f"✗ {label} {status[key]}", "bad"))
    if status.get("backlog_points"):
        shown.append((f"{status['backlog_points']:,} waiting", "caution"))
    tick_ms = status.get("tick_mean_ms")
    late = f", {status['overruns']} late" if status.get("overruns") else ""
    return [*shown, (f"tick {show(None if tick_ms is None else float(tick_ms), '.1f', 'ms')}{late}", "")]
