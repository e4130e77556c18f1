"""Tick times against their budget, load shedding, and the process's CPU and memory."""

import math
import mmap
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

from stream.sinks.telemetry import Status

SHED_AFTER = 3  # overruns in a row; after a single one, the next block catches up
SHED_FOR = 50  # ticks on time before publishing returns to its full rate
THINNING = 10  # while shedding, the publishing rates are divided by this
# Tick times are counted in bins 2% wide, from 10 µs to over an hour, so memory does not grow with uptime.
SHORTEST_S = 1e-5
BIN_RATIO = 1.02
BINS = 1000


class Budget:
    def __init__(self, budget_s: float) -> None:
        self.budget_s = budget_s
        self.overruns = 0
        self.shed_ticks = 0
        self._in_a_row = 0
        self._shedding_for = 0
        self._counts = np.zeros(BINS, dtype=np.int64)
        self._recent_s: list[float] = []
        self._upkeep_s: float | None = None
        self._spare_s = budget_s  # that the latest turn left
        self._cpu_s = time.process_time()
        self._wall_s = time.monotonic()

    @property
    def thinning(self) -> int:
        """The present divisor of the publishing rates."""
        return THINNING if self._shedding_for else 1

    def record(self, late_s: float, work_s: float, ticks: int) -> None:
        """Count a turn that began `late_s` after it was due, and closed `ticks` ticks in `work_s`."""
        if ticks:
            self._recent_s.append(work_s)
            self._counts[min(int(math.log(max(work_s / SHORTEST_S, 1.0), BIN_RATIO)), BINS - 1)] += 1
        if self._shedding_for:
            self.shed_ticks += ticks
            self._shedding_for -= 1
        self._spare_s = self.budget_s - late_s - work_s
        overrun = self._spare_s < 0.0
        self.overruns += overrun
        self._in_a_row = self._in_a_row + 1 if overrun else 0
        if self._in_a_row >= SHED_AFTER:
            self._shedding_for = SHED_FOR

    def record_upkeep(self, work_s: float) -> None:
        """Count the work that followed the latest turn. It shares that turn's budget."""
        self._upkeep_s = work_s
        self.overruns += 0.0 <= self._spare_s < work_s

    def status(self) -> Status:
        """Mean, maximum and CPU share are since the last call; the rest is since the start."""
        recent_s = self._recent_s
        self._recent_s = []
        cpu_s = time.process_time()
        wall_s = time.monotonic()
        cpu_share = (cpu_s - self._cpu_s) / max(wall_s - self._wall_s, 1e-3)
        self._cpu_s = cpu_s
        self._wall_s = wall_s
        return {
            "budget_ms": 1000 * self.budget_s,
            "tick_mean_ms": 1000 * sum(recent_s) / len(recent_s) if recent_s else None,
            "tick_max_ms": 1000 * max(recent_s) if recent_s else None,
            "tick_p999_ms": self._percentile_ms(0.999),
            "upkeep_ms": None if self._upkeep_s is None else 1000 * self._upkeep_s,
            "overruns": self.overruns,
            "shed_ticks": self.shed_ticks,
            "cpu_percent": 100 * cpu_share,
            "memory_mb": resident_mb(),
        }

    def _percentile_ms(self, share: float) -> float | None:
        """Return the upper edge of the bin, so that the time is never understated."""
        below = self._counts.cumsum()
        if not below[-1]:
            return None
        return 1000 * SHORTEST_S * BIN_RATIO ** (int(below.searchsorted(share * below[-1])) + 1)


def resident_mb() -> float | None:
    with suppress(OSError):
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * mmap.PAGESIZE / 1e6
    return None
