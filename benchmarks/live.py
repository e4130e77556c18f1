"""What `packlens run` costs, with every sink, the spool and the recorder on. Needs a quiet Linux machine.

    python -m benchmarks.live                               # 140 cells, 1,000 frames a second, 30 minutes
    python -m benchmarks.live --beside CHECKOUT             # then another version's service, without the page
    python -m benchmarks.live --minutes 2 --database-down   # with every point going to the spool
    python -m benchmarks.live --minutes 2 --cells 1400 --frames-hz 3600
    python -m benchmarks.live --minutes 1 --web-clients 10 --beside .   # the page's cost; one client stalls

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

from benchmarks.rig.adapter import Adapter
from benchmarks.rig.car import Running, write_loaded_car
from benchmarks.rig.spans import between, delayed, joined
from benchmarks.rig.viewers import Viewers
from replay.simulate.traffic import traffic
from stream.blocks import Frames
from stream.config.pack import Pack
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
LONGEST_BARE_S = 30.0
LONGEST_BESIDE_S = 180.0
STARTS = 3
COMPILING_S = 600.0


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


def first_estimate_s(pack: Pack, frames: Frames, broker: Mosquitto, checkout: Path | None = None) -> float:
    """Time a start, from making the process to the first SOC at a subscriber."""
    with Adapter(pack.settings.bus.channel) as adapter, broker.subscribe("packlens/+/pack") as inbox:
        began_s = time.monotonic()
        with Running(pack, checkout=checkout) as service:
            wait_for(lambda: service.alive() and adapter.openings, deadline_s=COMPILING_S)
            adapter.play(frames, 0.0, WARM_UP_S, lambda: any(row["soc"] for row in inbox.on("pack")))
            return time.monotonic() - began_s


def service_cost(
    pack: Pack,
    frames: Frames,
    duration_s: float,
    broker: Mosquitto,
    viewers: Viewers | None = None,
    checkout: Path | None = None,
) -> dict[str, float]:
    run = "beside" if checkout else "measured"
    options = ["--web", str(viewers.port)] if viewers else []
    with (
        Adapter(pack.settings.bus.channel) as adapter,
        broker.subscribe("packlens/+/status") as inbox,
        Running(pack, "--run", run, *options, checkout=checkout) as service,
    ):
        wait_for(lambda: service.alive() and adapter.openings, deadline_s=COMPILING_S)
        with viewers or nullcontext():
            percent = cpu_percent(service.process.pid, adapter, frames, duration_s)
        private = private_mb(service.process.pid)
        statuses = [row for row in inbox.on("status") if row.get("run") == run and row["tick_mean_ms"]]
    return {"service_cpu_percent": percent, **figures_of(statuses), "memory_private_mb": private}


def private_mb(pid: int) -> float:
    """The resident memory that is no page of a library's file."""
    kilobytes = Path(f"/proc/{pid}/status").read_text().partition("RssAnon:")[2].split()[0]
    return int(kilobytes) * 1024 / 1e6


def figures_of(statuses: list[dict[str, Any]]) -> dict[str, float]:
    last = statuses[-1]
    warm = statuses[min(int(WARM_UP_S) * 6, len(statuses) // 2)]
    upkeep_ms = [row["upkeep_ms"] for row in statuses if row.get("upkeep_ms")] or [np.nan]
    return {
        "minutes": last["uptime_s"] / 60,
        "frames_hz": (last["frames"] - warm["frames"]) / (last["uptime_s"] - warm["uptime_s"]),
        "ticks_hz": (last["ticks"] - warm["ticks"]) / (last["uptime_s"] - warm["uptime_s"]),
        "tick_mean_ms": float(np.mean([row["tick_mean_ms"] for row in statuses])),
        "tick_p999_ms": last["tick_p999_ms"],
        "tick_max_ms": max(row["tick_max_ms"] for row in statuses),
        "upkeep_mean_ms": float(np.mean(upkeep_ms)),
        "upkeep_max_ms": max(upkeep_ms),
        "overruns": last["overruns"],
        "dropped_frames": last["dropped_frames"],
        "memory_warm_mb": warm["memory_mb"],
        "memory_last_mb": last["memory_mb"],
    }


def measure(folder: Path, options: argparse.Namespace) -> list[dict[str, float]]:
    """Return this version's figures, and then those of any checkout beside it."""
    duration_s = 60 * options.minutes
    with Mosquitto(folder / "broker") as broker, InfluxDB(folder / "database") as database:
        pack = write_loaded_car(folder / "car", options.cells, broker.url, database.url)
        frames = traffic(options.cells, WARM_UP_S + duration_s + 1, options.frames_hz)
        while frames.time_s[-1] < WARM_UP_S + duration_s:  # longer than the endurance: the car stands
            end_s = float(frames.time_s[-1])
            frames = joined([frames, delayed(between(frames, end_s - 30, end_s + 1), 30.001)])
        if options.database_down:
            database.stop()
        starts_s = [first_estimate_s(pack, frames, broker) for _ in range(1 + STARTS)][1:]  # one to compile
        bare = receiving_percent(pack, frames, min(duration_s, LONGEST_BARE_S))
        viewers = Viewers(free_port(), options.web_clients) if options.web_clients else None
        figures = service_cost(pack, frames, duration_s, broker, viewers)
        columns = [figures | {"receiving_cpu_percent": bare, "first_estimate_s": float(np.median(starts_s))}]
        if viewers:
            columns[0]["page_answers_hz"] = viewers.answers / (WARM_UP_S + duration_s)
        if options.beside:
            other = write_loaded_car(folder / "beside", options.cells, broker.url, database.url)
            first_estimate_s(other, frames, broker, options.beside)  # to compile
            beside_s = min(duration_s, LONGEST_BESIDE_S)
            columns.append(service_cost(other, frames, beside_s, broker, checkout=options.beside))
    return columns


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=30.0)
    parser.add_argument("--cells", type=int, default=140)
    parser.add_argument("--frames-hz", type=float, default=1000.0)
    parser.add_argument("--database-down", action="store_true")
    parser.add_argument("--web-clients", type=int, default=1)
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        columns = measure(Path(folder), options)
    for name in columns[0]:
        print(f"{name:26}" + "".join(f"{column.get(name, np.nan):12,.4g}" for column in columns))


if __name__ == "__main__":
    main()
