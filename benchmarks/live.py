"""What `packlens run` costs, with MQTT, InfluxDB, the spool and the recorder on. Needs a quiet Linux machine.

    python -m benchmarks.live                               # 140 cells, 1,000 frames a second, 30 minutes
    python -m benchmarks.live --minutes 2 --database-down   # with every point going to the spool
    python -m benchmarks.live --minutes 2 --cells 1400 --frames-hz 3600
    python -m benchmarks.live --minutes 2 --web-clients 10  # then again with the live page; one client stalls

Frames go over slcan on a pseudo-terminal in real time: first to the live bus by itself, which gives the
cost of receiving alone, then to the service.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from benchmarks.rig.adapter import Adapter
from benchmarks.rig.car import Running, slcan_settings
from benchmarks.rig.spans import between, delayed, joined
from benchmarks.rig.viewers import Viewers
from replay.simulate.traffic import traffic, write_car
from stream.blocks import Frames
from stream.config.pack import Pack, load_pack
from tests.support.servers import InfluxDB, Mosquitto, free_port, wait_for

BARE_LOOP = """
import sys, time
from stream.bus.decoder import FrameDecoder
from stream.bus.live import LiveBus
from stream.config.pack import load_pack
pack = load_pack(sys.argv[1])
bus = LiveBus(pack, FrameDecoder(pack), time.monotonic)
bus.start()
while True:
    time.sleep(0.1)
    bus.take()
"""
WARM_UP_S = 10.0
LONGEST_BARE_S = 120.0
STARTS = 3


def cpu_percent(pid: int, adapter: Adapter, frames: Frames, duration_s: float) -> float:
    def cpu_s() -> float:
        fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    adapter.discard()
    adapter.play(frames, 0.0, WARM_UP_S)
    began_cpu_s = cpu_s()
    began_s = time.monotonic()
    adapter.play(frames, WARM_UP_S, WARM_UP_S + duration_s)
    return 100 * (cpu_s() - began_cpu_s) / (time.monotonic() - began_s)


def receiving_percent(pack: Pack, frames: Frames, duration_s: float) -> float:
    command = [sys.executable, "-c", BARE_LOOP, str(pack.path)]
    with Adapter(pack.settings.bus.channel) as adapter, subprocess.Popen(command) as bare:
        try:
            wait_for(lambda: adapter.openings)
            return cpu_percent(bare.pid, adapter, frames, duration_s)
        finally:
            bare.kill()


def first_estimate_s(pack: Pack, frames: Frames, broker: Mosquitto) -> float:
    """Time a start, from making the process to the first SOC at a subscriber."""
    with Adapter(pack.settings.bus.channel) as adapter, broker.subscribe("packlens/+/pack") as inbox:
        began_s = time.monotonic()
        with Running(pack) as service:
            wait_for(lambda: service.alive() and adapter.openings, deadline_s=600)
            adapter.play(frames, 0.0, WARM_UP_S, lambda: any(row["soc"] for row in inbox.on("pack")))
            return time.monotonic() - began_s


def service_cost(
    pack: Pack, frames: Frames, duration_s: float, broker: Mosquitto, viewers: Viewers | None = None
) -> tuple[float, list[dict[str, Any]]]:
    """Return the service's share of a core, and its statuses."""
    run = "viewed" if viewers else "measured"
    options = ["--web", str(viewers.port)] if viewers else []
    with (
        Adapter(pack.settings.bus.channel) as adapter,
        broker.subscribe("packlens/+/status") as inbox,
        Running(pack, "--run", run, *options) as service,
    ):
        wait_for(lambda: service.alive() and adapter.openings)
        with viewers or nullcontext():
            percent = cpu_percent(service.process.pid, adapter, frames, duration_s)
        return percent, [row for row in inbox.on("status") if row.get("run") == run and row["tick_mean_ms"]]


def page_cost(
    pack: Pack, frames: Frames, duration_s: float, broker: Mosquitto, clients: int, without: float
) -> dict[str, float]:
    """`without` is the service's share of a core with the page off."""
    viewers = Viewers(free_port(), clients)
    percent, statuses = service_cost(pack, frames, duration_s, broker, viewers)
    return {
        "page_clients": float(np.median([row["web_clients"] for row in statuses])),
        "page_answers_hz": viewers.answers / (WARM_UP_S + duration_s),
        "page_answer_bytes": viewers.bytes / viewers.answers,
        "page_more_cpu_percent": percent - without,
        "page_tick_p999_ms": statuses[-1]["tick_p999_ms"],
        "page_overruns": statuses[-1]["overruns"],
        "page_memory_last_mb": statuses[-1]["memory_mb"],
    }


def measure(
    folder: Path, cells: int, frames_hz: float, duration_s: float, down: bool, clients: int = 0
) -> dict[str, float]:
    with Mosquitto(folder / "broker") as broker, InfluxDB(folder / "database") as database:
        path = write_car(folder, cells)
        values = tomlkit.parse(path.read_text("utf-8")).unwrap()
        values["bus"].update(slcan_settings(folder))
        values.update(state_dir="state", mqtt={"url": broker.url}, influx={"url": database.url})
        path.write_text(tomlkit.dumps(values), "utf-8")
        pack = load_pack(path)
        frames = traffic(cells, WARM_UP_S + duration_s + 1, frames_hz)
        while frames.time_s[-1] < WARM_UP_S + duration_s:  # longer than the endurance: the car stands
            end_s = float(frames.time_s[-1])
            frames = joined([frames, delayed(between(frames, end_s - 30, end_s + 1), 30.001)])
        if down:
            database.stop()
        starts_s = [first_estimate_s(pack, frames, broker) for _ in range(1 + STARTS)][1:]  # one to compile
        bare = receiving_percent(pack, frames, min(duration_s, LONGEST_BARE_S))
        whole, statuses = service_cost(pack, frames, duration_s, broker)
        page = page_cost(pack, frames, duration_s, broker, clients, whole) if clients else {}
    last = statuses[-1]
    warm = statuses[min(int(WARM_UP_S) * 6, len(statuses) // 2)]
    return {
        "minutes": duration_s / 60,
        "frames_hz": (last["frames"] - warm["frames"]) / (last["uptime_s"] - warm["uptime_s"]),
        "ticks_hz": (last["ticks"] - warm["ticks"]) / (last["uptime_s"] - warm["uptime_s"]),
        "receiving_cpu_percent": bare,
        "service_cpu_percent": whole,
        "above_receiving_percent": whole - bare,
        "tick_mean_ms": float(np.mean([row["tick_mean_ms"] for row in statuses])),
        "tick_p999_ms": last["tick_p999_ms"],
        "tick_max_ms": max(row["tick_max_ms"] for row in statuses),
        "overruns": last["overruns"],
        "dropped_frames": last["dropped_frames"],
        "memory_warm_mb": warm["memory_mb"],
        "memory_last_mb": last["memory_mb"],
        "first_estimate_s": float(np.median(starts_s)),
        **page,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=30.0)
    parser.add_argument("--cells", type=int, default=140)
    parser.add_argument("--frames-hz", type=float, default=1000.0)
    parser.add_argument("--database-down", action="store_true")
    parser.add_argument("--web-clients", type=int, default=0)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        arguments = (options.cells, options.frames_hz, 60 * options.minutes, options.database_down)
        for name, value in measure(Path(folder), *arguments, options.web_clients).items():
            print(f"{name:26}{value:,.4g}")


if __name__ == "__main__":
    main()
