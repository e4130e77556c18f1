"""What ten times the log's length, or ten times the cells, costs."""

import numpy as np

from benchmarks.speed.costs import HERE, Bench, Cost
from benchmarks.speed.logs import PACK_OPTIONS, write_long_log
from replay.evaluate.bench import tick_blocks, time_ticks
from replay.simulate.encode import write_candump
from replay.simulate.traffic import traffic, write_car

MINUTES = 20
CELLS = 140
WIDE_LOG_S = 300


def print_growth(what: str, small: Cost, large: Cost) -> None:
    print(f"{what}: {small} to {large}")
    memory = large.peak_mb / small.peak_mb
    print(f"  {large.wall_s / small.wall_s:.1f} times the time, {memory:.2f} times the memory")


def length(bench: Bench) -> None:
    def cost(minutes: float) -> Cost:
        log = write_long_log(bench.scratch / "long.log", minutes)
        return HERE.replay(log, PACK_OPTIONS, bench.scratch / "out").cost()

    cost(0.5)  # fills the caches
    minutes = MINUTES * bench.size
    print_growth(f"{minutes:g} to {10 * minutes:g} minutes", cost(minutes), cost(10 * minutes))


def cells(bench: Bench) -> None:
    def cost(count: int, duration_s: float) -> Cost:
        log = bench.scratch / "wide.log"
        options = ["--pack", write_car(bench.scratch, count)]
        for each_s in (2.0, duration_s):  # the first fills the caches
            write_candump(log, traffic(count, each_s))
            measured = HERE.replay(log, options, bench.scratch / "out").cost()
        return measured

    duration_s = WIDE_LOG_S * bench.size
    counts = (CELLS, 10 * CELLS)
    what = f"{counts[0]} to {counts[1]:,} cells"
    print_growth(f"{what}, simulated for {duration_s:g} s", *(cost(count, duration_s) for count in counts))
    small_s, large_s = (np.median(time_ticks("adaptive", count, tick_blocks(count, 300))) for count in counts)
    print(f"a whole tick, {what}: {1e6 * small_s:.0f} to {1e6 * large_s:.0f} µs")
