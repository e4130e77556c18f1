"""Count the instructions of a live second, and estimate the share of a Raspberry Pi 4's core that they need.

    python -m benchmarks.instructions [--estimator NAME] [--cells 140] [--frames-hz 1000]

It needs Linux and Valgrind. The count hardly depends on the machine's speed or load. It covers every thread
of the service: reading slcan, the ticks, MQTT, InfluxDB, the journal's lines, the state and the recorder.
With the default options, it exits 1 above MOST_INSTRUCTIONS.

Valgrind is too slow for real time. So the service's clock moves only between turns, and each turn first
reads its frames from the adapter in the same small portions as in real time.
"""

import argparse
import asyncio
import os
import select
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.rig.accelerated import Computer
from benchmarks.rig.adapter import Adapter, slcan_text
from benchmarks.rig.spans import between, joined, load_blocks, save_blocks
from stream.blocks import Frames
from stream.bus.decoder import FrameDecoder
from stream.bus.live import LiveBus, import_can_without_mf4, open_bus
from stream.config.pack import Pack, load_pack

MOST_INSTRUCTIONS = 185e6  # in a live second: a tenth above the figure in the manual
SETTLING_S = 12.0  # the start, the first connections and the first ticks are left out
COUNTED_S = 10.0  # whole periods of the forecasts, the saves and the journal's lines
READS_IN_TURN = 20  # the slcan receiver reads every 5 ms
TURN_S = 0.1
PAUSE_S = 0.5  # real time for the workers, after each turn under Valgrind
SLOWED_BUDGET_S = 1000.0  # so that the service does not shed work under Valgrind
MARK = "getloadavg"  # Valgrind writes its count when this C function is called, which nothing else does
# The Pi's side is assumed. Its Cortex-A72 can issue three instructions in a cycle, but an interpreter that
# wakes with cold caches gets far fewer. ARM is taken to need as many instructions as x86.
PI_HZ = 1.5e9
PI_INSTRUCTIONS_PER_CYCLE = (1.0, 0.4)


class SteppedBus(LiveBus):
    """The live bus without its thread. `take` sends a turn's frames through the adapter, and reads them."""

    def __init__(
        self, pack: Pack, decoder: FrameDecoder, now_s: Callable[[], float], texts: Iterator[bytes]
    ) -> None:
        self._read_s = 0.0
        super().__init__(pack, decoder, lambda: self._read_s)
        self._turn_s = now_s
        self._texts = texts
        self._stack = ExitStack()
        self._adapter = self._stack.enter_context(Adapter(pack.settings.bus.channel))
        self._receiver = self._stack.enter_context(open_bus(pack, self.faults))

    def start(self) -> None:
        """There is no thread to start."""

    def stop(self) -> None:
        self._texts = iter(())
        self._stack.close()

    def take(self) -> Frames:
        now_s = self._turn_s()
        for still_to_come, text in zip(reversed(range(READS_IN_TURN)), self._texts, strict=False):
            self._read_s = now_s - still_to_come * TURN_S / READS_IN_TURN
            self._adapter.write(text)
            self.keep(self._receiver.read())
        return super().take()


def serve(folder: Path, estimator: str, counted: bool) -> None:
    """Run the service. If it is `counted`, wait for Valgrind's start, and mark the span."""
    import_can_without_mf4()
    from stream.service.process import steady_interpreter
    from stream.service.service import Service

    frames = joined(list(load_blocks(folder / "frames")))
    read_s = TURN_S / READS_IN_TURN
    texts = [
        slcan_text(between(frames, begin_s, begin_s + read_s))
        for begin_s in np.arange(0.0, frames.time_s[-1], read_s)
    ]
    computer = Computer()
    first_mark = round(SETTLING_S / TURN_S)
    last_mark = first_mark + round(COUNTED_S / TURN_S)

    def portions() -> Iterator[bytes]:
        for turn in range(last_mark + 1):
            if counted and turn == first_mark - round(1 / TURN_S):
                print(flush=True)
                while not select.select([sys.stdin], [], [], 0.05)[0]:  # Valgrind listens only while we run
                    pass
                computer.pause_s = PAUSE_S
            if turn in (first_mark, last_mark):
                os.getloadavg()
            if turn == last_mark:
                service.stop()
            yield from texts[turn * READS_IN_TURN : (turn + 1) * READS_IN_TURN]

    pack = load_pack(folder / "pack.toml", {"estimator": estimator})
    with (folder / "journal").open("w") as journal:
        service = Service(pack, journal, computer, lambda *given: SteppedBus(*given, portions()))
        service._budget.budget_s = SLOWED_BUDGET_S
        steady_interpreter()
        asyncio.run(service.run())
    status = service.status
    if lost := [
        name for name in status if name.startswith(("dropped", "unrecorded", "shed")) and status[name]
    ]:
        sys.exit(f"The service left work undone, so its count would be too low: {', '.join(lost)}.")


def measure(folder: Path, options: argparse.Namespace) -> float:
    """Return the instructions of one live second."""
    # Imported here, so that the service's process is without the simulator.
    from benchmarks.rig.car import write_loaded_car
    from replay.simulate.traffic import traffic
    from tests.support.servers import InfluxDB, Mosquitto

    # Valgrind lacks the newest vector instructions. A plain x86-64's are 128 bits wide, as are the Pi's.
    env = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "", "OPENBLAS_NUM_THREADS": "1"}
    service = [sys.executable, "-m", "benchmarks.instructions", f"--estimator={options.estimator}"]
    service.append(f"--serve={folder}")
    valgrind = ["valgrind", "--quiet", "--tool=callgrind", "--instr-atstart=no", f"--dump-before={MARK}"]
    valgrind += [f"--callgrind-out-file={folder}/count", "--sim-hints=lax-ioctls"]
    source = Path(__file__).parents[1]
    with Mosquitto(folder / "broker") as broker, InfluxDB(folder / "database") as database:
        write_loaded_car(folder, options.cells, broker.url, database.url)
        save_blocks(folder / "frames", traffic(options.cells, SETTLING_S + COUNTED_S + 2, options.frames_hz))
        subprocess.run([*service, "--rehearse"], env=env, cwd=source, check=True)  # to compile at full speed
        shutil.rmtree(folder / "state")
        pipe = subprocess.PIPE
        with subprocess.Popen([*valgrind, *service], stdin=pipe, stdout=pipe, env=env, cwd=source) as counted:
            if counted.stdout and counted.stdout.readline():
                start = ["callgrind_control", "--instr=on", str(counted.pid)]
                subprocess.run(start, check=True, capture_output=True)
            counted.communicate()
    if counted.returncode:
        sys.exit(counted.returncode)
    between_marks = (folder / "count.2").read_text()
    return int(between_marks.partition("\nsummary:")[2].split()[0]) / COUNTED_S


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--estimator", default="adaptive")
    parser.add_argument("--cells", type=int, default=140)
    parser.add_argument("--frames-hz", type=float, default=1000.0)
    parser.add_argument("--serve", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--rehearse", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve(options.serve, options.estimator, counted=not options.rehearse)
        return
    if not shutil.which("callgrind_control"):
        sys.exit("This needs Valgrind: install the package valgrind.")
    with tempfile.TemporaryDirectory() as folder:
        instructions = measure(Path(folder), options)
    least, most = (instructions / (PI_HZ * rate) for rate in PI_INSTRUCTIONS_PER_CYCLE)
    print(f"{instructions / 1e6:.0f} million instructions in a live second, without the operating system's")
    print(f"An estimate for a Raspberry Pi 4: {least:.0%} to {most:.0%} of one core")
    if options == parser.parse_args([]) and instructions > MOST_INSTRUCTIONS:
        sys.exit(f"That is more than the {MOST_INSTRUCTIONS / 1e6:.0f} million allowed.")


if __name__ == "__main__":
    main()
