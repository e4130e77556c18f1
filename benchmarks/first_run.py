"""The first demo after installing, and the replay of a 30 s log, beside those of an earlier release.

    git worktree add ../released 758f8a1
    python -m benchmarks.first_run ../released

Both sides run in this Python, with their bytecode compiled as pip leaves it. Each has a kernel cache of its
own, which is empty for the demo. Run it on a quiet machine: the first run uses every core.
"""

import argparse
import os
import tempfile
from itertools import takewhile
from pathlib import Path
from statistics import median

from benchmarks.speed.costs import HERE, Checkout, Cost

SHORT_LOG_S = 30.0
REPLAYS = 9


class Side:
    """A checkout, with a scratch folder."""

    def __init__(self, checkout: Checkout, folder: Path) -> None:
        self.folder = folder
        folder.mkdir()
        self._checkout = checkout
        self._env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        self._env.pop("PYTHONDONTWRITEBYTECODE", None)
        self._env.pop("PYTHONPATH", None)
        self._env |= {"NUMBA_CACHE_DIR": str(folder / "kernels"), "XDG_CACHE_HOME": str(folder / "cache")}
        checkout.compile_source()

    def demo(self) -> Cost:
        return self._checkout.command("demo", "--out", self.folder / "demo")._replace(env=self._env).cost()

    def cut_log(self) -> None:
        with (self.folder / "demo" / "endurance.log").open() as log:
            end_s = _time_s(next(log)) + SHORT_LOG_S
            (self.folder / "short.log").write_text(
                "".join(takewhile(lambda line: _time_s(line) < end_s, log))
            )

    def replay(self, number: int) -> Cost:
        pack = ["--pack", self.folder / "demo" / "pack.toml"]
        command = self._checkout.replay(self.folder / "short.log", pack, self.folder / str(number))
        return command._replace(env=self._env).cost()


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
        sides = [Side(Checkout(released), Path(scratch, "released")), Side(HERE, Path(scratch, "today"))]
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
