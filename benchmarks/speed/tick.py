"""One tick of 140 cells, beside filterpy."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.filterpy_ukf import FilterpyPack
from benchmarks.speed.costs import Bench
from replay.evaluate.bench import tick_blocks, time_ticks
from replay.simulate.traffic import write_car
from stream.config.pack import load_pack
from stream.estimators.registry import create_estimator
from stream.sampling.aligned import aligned_ticks


def timed(step: Callable[..., Any], calls: list[tuple[Any, ...]]) -> tuple[float, list[Any]]:
    """The median time of a call, and what each returned."""
    took_s = []
    results = []
    for arguments in calls:
        began_s = time.perf_counter()
        results.append(step(*arguments))
        took_s.append(time.perf_counter() - began_s)
    return statistics.median(took_s), results


def tick(bench: Bench) -> None:
    pack = load_pack(
        write_car(bench.scratch, 140), {"parallel": 2, "estimator": "ukf-randles", "tuning.literal": True}
    )
    current_a = 30 + 25 * np.sin(0.3 * np.arange(60))
    voltage_v = 3.8 - 0.002 * current_a[:, None] + np.random.default_rng(0).normal(0, 0.002, (60, 140))
    theirs = FilterpyPack(pack, 140, full=True)
    ours = create_estimator(pack, 140)
    blocks = [aligned_ticks(current_a[k : k + 1], voltage_v[k : k + 1], 25.0, 0.1, k) for k in range(60)]
    filterpy_s, states = timed(theirs.step, list(zip(current_a, voltage_v, strict=True)))
    randles_s, estimates = timed(ours.step, [(block,) for block in blocks])
    apart = max(np.abs(a.soc[0] - b[:, -1]).max() for a, b in zip(estimates, states, strict=True))
    whole_s = float(np.median(time_ticks("adaptive", 140, tick_blocks(140, 1200))))
    print(f"filterpy, the nine-state UKF on 140 cells: {1e6 * filterpy_s:,.0f} µs a tick")
    print(
        f"ukf-randles: {1e6 * randles_s:.0f} µs, {filterpy_s / randles_s:.0f} times faster; ΔSOC {apart:.0e}"
    )
    print(f"a whole tick with adaptive: {1e6 * whole_s:.0f} µs, 1/{filterpy_s / whole_s:.0f} of filterpy's")
