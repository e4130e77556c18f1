"""The first demo after installing, and the replay of a 30 s log, beside those of an earlier release.

    git worktree add ../released 758f8a1
    python -m benchmarks.first_run ../released

Both sides run in this Python, with their bytecode compiled as pip leaves it. Each has a kernel cache of its
own, which is empty for the demo. Run it on a quiet machine: the first run uses every core.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from itertools import takewhile
from pathlib import Path
from statistics import median
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
SHORT_LOG_S = 30.0
REPLAYS = 9


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float  # with that of its helper processes
    peak_mb: float  # of its largest process


class Side:
    """A checkout, with a scratch folder."""

    def __init__(self, checkout: Path, folder: Path) -> None:
        self.folder = folder
        folder.mkdir()
        self._env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        self._env.pop("PYTHONDONTWRITEBYTECODE", None)
        self._env |= {
            "PYTHONPATH": str(checkout),
            "NUMBA_CACHE_DIR": str(folder / "kernels"),
            "XDG_CACHE_HOME": str(folder / "cache"),
        }
        self.python("-m", "compileall", "-q", *(checkout / name for name in ("packlens", "replay", "stream")))

    def python(self, *arguments: object) -> Cost:
        began_s = time.perf_counter()
        command = [sys.executable, *map(str, arguments)]
        with subprocess.Popen(command, cwd=self.folder, env=self._env, stdout=subprocess.DEVNULL) as process:
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f"{' '.join(command)} failed.")
        peak_mb = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
        return Cost(time.perf_counter() - began_s, usage.ru_utime + usage.ru_stime, peak_mb)

    def demo(self) -> Cost:
        return self.python("-m", "packlens", "demo", "--out", "demo")

    def cut_log(self) -> None:
        with (self.folder / "demo" / "endurance.log").open() as log:
            end_s = _time_s(next(log)) + SHORT_LOG_S
            (self.folder / "short.log").write_text(
                "".join(takewhile(lambda line: _time_s(line) < end_s, log))
            )

    def replay(self, number: int) -> Cost:
        return self.python(
            "-m", "packlens", "replay", "short.log", "--pack", "demo/pack.toml", "--out", number
        )


def _time_s(line: str) -> float:
    return float(line[1 : line.index(")")])


def show(work: str, released: Cost, today: Cost) -> None:
    for field, before, now in zip(Cost._fields, released, today, strict=True):
        print(f"{work:12} {field:8} {before:8.2f} {now:8.2f} {now / before:6.2f}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("released", type=Path, help="a checkout of the release to compare with")
    released = parser.parse_args().released.resolve()
    with tempfile.TemporaryDirectory() as scratch:
        sides = [Side(released, Path(scratch, "released")), Side(ROOT, Path(scratch, "today"))]
        print(f"{'':21} {'released':>8} {'today':>8} {'ratio':>6}")
        show("first demo", *(side.demo() for side in sides))
        for side in sides:
            side.cut_log()
        # The sides take turns, so that a change in the machine's load meets both.
        turns = [[side.replay(number) for side in sides] for number in range(REPLAYS)]
        medians = [Cost(*map(median, zip(*costs, strict=True))) for costs in zip(*turns, strict=True)]
        show("30 s replay", *medians)


if __name__ == "__main__":
    main()
