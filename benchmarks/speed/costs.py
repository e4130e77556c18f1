"""What a whole process costs."""

import compileall
import os
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

# A child's peak memory starts at its parent's, so a small process in between does the measuring.
_MEASURE = """
import resource, subprocess, sys, time
began_s = time.perf_counter()
subprocess.run(sys.argv[2:], check=sys.argv[1] == "True", stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
peak_mb = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
print(time.perf_counter() - began_s, used.ru_utime + used.ru_stime, peak_mb)
"""


class Cost(NamedTuple):
    wall_s: float
    cpu_s: float  # of all its processes
    peak_mb: float  # of the largest

    def __str__(self) -> str:
        return f"{self.wall_s:.2f} s ({self.cpu_s:.2f} s of CPU), {self.peak_mb:.0f} MB"


class Command(NamedTuple):
    arguments: Sequence[object]  # of Python
    source: Path  # the checkout that it runs in
    out: Path | None = None  # removed before each run
    must_succeed: bool = True
    env: Mapping[str, str] | None = None  # in place of this process's

    def cost(self) -> Cost:
        if self.out:
            shutil.rmtree(self.out, ignore_errors=True)
        env = dict(os.environ if self.env is None else self.env)
        paths = os.pathsep.join(filter(None, [str(self.source), env.get("PYTHONPATH")]))
        printed = subprocess.check_output(
            [
                sys.executable,
                "-c",
                _MEASURE,
                str(self.must_succeed),
                sys.executable,
                *map(str, self.arguments),
            ],
            env=env | {"PYTHONPATH": paths},
            cwd=self.source,
        )
        return Cost(*map(float, printed.split()))


class Checkout(NamedTuple):
    source: Path

    def compile_source(self) -> None:
        """As installing does. Where Python may not write bytecode, each start would compile it again."""
        for package in ("packlens", "replay", "stream"):
            compileall.compile_dir(self.source / package, quiet=1)

    def command(self, *arguments: object) -> Command:
        return Command(["-m", "packlens", *arguments], self.source)

    def replay(self, log: Path, pack_options: Sequence[object], out: Path) -> Command:
        return self.command("replay", log, *pack_options, "--out", out)._replace(out=out)


HERE = Checkout(Path(__file__).parents[2])


class Bench(NamedTuple):
    """What each part of the benchmark is given."""

    scratch: Path
    earlier: Checkout | None
    size: float


def measure(commands: Mapping[str, Command], repeats: int = 1) -> dict[str, Cost]:
    """The median run of each. They take turns, so that a change in the machine's speed meets them all."""
    rounds = [{name: command.cost() for name, command in commands.items()} for _ in range(repeats)]
    return {name: sorted(costs[name] for costs in rounds)[repeats // 2] for name in commands}


def size_mb(path: Path) -> float:
    files = [path] if path.is_file() else [each for each in path.rglob("*") if each.is_file()]
    return sum(each.stat().st_size for each in files) / 1e6
