"""A real destination for each sink, for the contract suite. A new sink adds one here."""

import io
import os
import re
import socket
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field

from benchmarks.rig.viewers import Viewer
from tests.support.servers import LOOPBACK, InfluxDB, Mosquitto, dead_port, free_port


@dataclass
class Destination:
    settings: dict = field(default_factory=dict)  # for `small_pack`
    terminal: io.TextIOBase | None = None
    messages: Callable[[], list[str]] = list  # of the events that have arrived
    times_s: Callable[[], list[float]] | None = None  # of the pack rows; None if it shows only the newest
    is_server: bool = True
    is_served: bool = False  # it is the sink that listens, and only while there is a present to show
    caught_up: Callable[[], bool] = lambda: True  # false until a client has connected


@contextmanager
def mqtt(folder, working):
    if not working:
        with dead_port() as port:
            yield Destination({"mqtt__url": f"mqtt://{LOOPBACK}:{port}"})
        return
    with Mosquitto(folder / "broker") as broker, broker.subscribe() as inbox:
        yield Destination(
            {"mqtt__url": broker.url},
            messages=lambda: [event["message"] for event in inbox.on("events")],
            times_s=lambda: [row["time_s"] for row in inbox.on("pack")],
        )


@contextmanager
def influx(folder, working):
    if not working:
        with dead_port() as port:
            yield Destination({"influx__url": f"http://{LOOPBACK}:{port}"})
        return
    with InfluxDB(folder / "database") as database:
        yield Destination(
            {"influx__url": database.url},
            messages=lambda: [point["message"] for point in database.query("SELECT message FROM event")],
            times_s=lambda: [point["time_s"] for point in database.query("SELECT time_s FROM pack")],
        )


@contextmanager
def terminal(folder, working):
    if not working:
        reading, writing = os.pipe()
        os.close(reading)
        with os.fdopen(writing, "w") as broken_pipe:
            yield Destination(terminal=broken_pipe, is_server=False)
        return
    output = io.StringIO()
    yield Destination(
        terminal=output,
        messages=lambda: re.findall(r"^ +[\d:]+  (?:info|warning) +(.*)$", output.getvalue(), re.MULTILINE),
        is_server=False,
    )


@contextmanager
def web(folder, working):
    if not working:
        with socket.create_server((LOOPBACK, 0)) as holder:
            yield Destination({"web__listen": str(holder.getsockname()[1])}, is_served=True)
        return
    viewer = Viewer(free_port())
    with viewer.watching():
        yield Destination(
            {"web__listen": str(viewer.port)},
            messages=lambda: [message for _, _, message in reversed(viewer.now.get("events", []))],
            is_served=True,
            caught_up=lambda: bool(viewer.now),
        )


@contextmanager
def example(folder, working):
    path = folder / ("rows.txt" if working else "missing/rows.txt")

    def values(kind):
        lines = path.read_text().splitlines() if path.exists() else []
        return [line.removeprefix(kind) for line in lines if line.startswith(kind)]

    yield Destination(
        {"publish__sinks": {"example": {"path": str(path)}}},
        messages=lambda: values("event "),
        times_s=lambda: [float(value) for value in values("pack ")],
    )
