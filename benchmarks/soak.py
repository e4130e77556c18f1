"""Run the whole service for eight hours on an accelerated clock, and watch its memory.

    python -m benchmarks.soak [--hours 8]

The demo's endurance repeats, with the pack away for a charge in between. The broker and the database are
real, and both are down from a quarter to half of the way. The service has a process to itself.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.rig.accelerated import Drive
from benchmarks.rig.spans import delayed, load_blocks, save_blocks
from stream.blocks import Frames
from stream.bus.live import import_can_without_mf4
from stream.config.pack import load_pack

AWAY_S = 660.0
SAMPLES = 16


def measure(folder: Path, hours: float, series: int = 140, endurance_s: float | None = None) -> list[Any]:
    """Return the service's status at even steps."""
    # Imported here, so that the service's process is without the simulator.
    from benchmarks.rig.car import write_pack
    from replay.simulate.demo import record
    from replay.simulate.endurance import Scenario
    from tests.support.servers import InfluxDB, Mosquitto

    statuses = []
    with Mosquitto(folder / "broker") as broker, InfluxDB(folder / "database") as database:
        settings = {"mqtt.url": broker.url, "influx.url": database.url, "recorder.max_mb": 200}
        frames, _ = record(write_pack(folder, series, settings), Scenario(duration_s=endurance_s))
        save_blocks(folder / "frames", frames)
        command = [sys.executable, "-m", "benchmarks.soak", "--hours", str(hours), "--serve", str(folder)]
        with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[1]) as service:
            for line in service.stdout or ():
                statuses.append(json.loads(line))
                for server in (broker, database):
                    if len(statuses) == SAMPLES // 4:
                        server.stop()
                    elif len(statuses) == SAMPLES // 2:
                        server.start()
        if service.returncode:
            raise RuntimeError(f"the service ended with status {service.returncode}")
    return statuses


def serve(folder: Path, hours: float) -> None:
    import_can_without_mf4()  # as the car does
    samples = 0

    def endurances() -> Iterator[Frames]:
        start_s = 0.0
        while True:
            for block in load_blocks(folder / "frames"):
                yield delayed(block, start_s)
            start_s += block.time_s[-1] + AWAY_S

    def report(drive: Drive) -> bool:
        nonlocal samples
        if samples < SAMPLES and drive.bus.time_s >= 3600 * hours * (samples + 1) / SAMPLES:
            samples += 1
            held = {"threads": threading.active_count(), "files": len(list(Path("/proc/self/fd").iterdir()))}
            print(json.dumps({**drive.status, **held, "runs": len(drive.runs)}), flush=True)
        return samples == SAMPLES

    Drive(load_pack(folder / "pack.toml"), keep_blocks=False).run(endurances(), report)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--hours", type=float, default=8.0)
    parser.add_argument("--serve", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve(options.serve, options.hours)
        return
    names = ("uptime_s", "ticks", "runs", "memory_mb", "threads", "files", "backlog_points", "dropped_points")
    with tempfile.TemporaryDirectory() as folder:
        statuses = measure(Path(folder), options.hours)
    print("".join(f"{name:>16}" for name in names))
    for status in statuses:
        print("".join(f"{status[name]:16,.0f}" for name in names))


if __name__ == "__main__":
    main()
