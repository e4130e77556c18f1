"""The stints of a test day: driving without a stop, and with a current that can be trusted."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.ndimage import median_filter, uniform_filter1d

from replay.plan.reading import Logged
from stream.blocks import Array, Integers, Mask
from stream.health.load import IDLE_C_RATE, MOVING_M_S, STOP_S

SHORTEST_STINT_S = 20.0
LONGEST_DROP_OUT_S = 1.0  # of the current; a shorter one is bridged
SPIKE_S = 0.3  # a median over this removes a wild reading; a longer one would blunt the speed's peaks
ODOMETER_SPAN_S = 2.0  # smooths the steps of an odometer
LEAST_SPEED_COVERAGE = 0.8  # of a stint's ticks under load; with fewer, its speed is unknown


@dataclass(frozen=True)
class Stint:
    """Each array is (T,). A slice of a stint is a stint."""

    dt_s: float
    power_w: Array
    speed_m_s: Array  # NaN throughout if unknown
    lap: Integers  # the flying lap's number; 0 outside one

    def __len__(self) -> int:
        return len(self.power_w)

    def __getitem__(self, ticks: slice) -> Self:
        return replace(
            self, power_w=self.power_w[ticks], speed_m_s=self.speed_m_s[ticks], lap=self.lap[ticks]
        )

    @property
    def duration_s(self) -> float:
        return len(self) * self.dt_s

    @property
    def has_speed(self) -> bool:
        return bool(np.isfinite(self.speed_m_s[0]))

    def ticks_in(self, span_s: float) -> int:
        return max(round(span_s / self.dt_s), 1)


def measured_spans(run: Logged, dt_s: float) -> list[slice]:
    return _spans(_measured(run, dt_s))


def driving_spans(run: Logged, capacity_ah: float, dt_s: float) -> list[slice]:
    """The load decides, because a speed signal may stick when the car is switched off."""
    driving = _bridged(_loaded(run, capacity_ah), STOP_S / dt_s)
    found = _spans(driving & _measured(run, dt_s))
    return [ticks for ticks in found if (ticks.stop - ticks.start) * dt_s >= SHORTEST_STINT_S]


def find_stints(run: Logged, capacity_ah: float, dt_s: float) -> list[Stint]:
    loaded = _loaded(run, capacity_ah)
    speed_m_s = _speed(run, dt_s)
    stints = []
    for ticks in driving_spans(run, capacity_ah, dt_s):
        speed = speed_m_s[ticks]
        if np.mean(speed[loaded[ticks]] > MOVING_M_S) >= LEAST_SPEED_COVERAGE:
            speed = median_filter(_filled(speed), odd_ticks(SPIKE_S, dt_s), mode="nearest")
        else:
            speed = np.full(len(speed), np.nan)
        power_w = _filled(np.where(run.sound[ticks], run.power_w[ticks], np.nan))
        stints.append(Stint(dt_s, power_w, speed, run.lap[ticks]))
    return stints


def odd_ticks(span_s: float, dt_s: float) -> int:
    """The length of a filter that is centred on its tick."""
    return 2 * (round(span_s / dt_s) // 2) + 1


def _measured(run: Logged, dt_s: float) -> Mask:
    return _bridged(run.sound, LONGEST_DROP_OUT_S / dt_s) & ~run.after_break


def _loaded(run: Logged, capacity_ah: float) -> Mask:
    return run.sound & (np.abs(run.current_a) > IDLE_C_RATE * capacity_ah)


def _spans(chosen: Mask) -> list[slice]:
    """Each unbroken stretch of true values."""
    edges = np.flatnonzero(np.diff(np.r_[False, chosen, False])).tolist()
    return [slice(start, stop) for start, stop in zip(edges[::2], edges[1::2], strict=True)]


def has_speed_signal(run: Logged) -> bool:
    return bool((run.speed_m_s > MOVING_M_S).any())


def _speed(run: Logged, dt_s: float) -> Array:
    if has_speed_signal(run) or np.isfinite(run.odometer_m).sum() < 2:
        return run.speed_m_s
    steps_m = np.maximum(np.gradient(_filled(run.odometer_m)), 0.0)
    speed_m_s = uniform_filter1d(steps_m, max(round(ODOMETER_SPAN_S / dt_s), 1)) / dt_s
    return np.where(np.isfinite(run.odometer_m), speed_m_s, np.nan)


def _bridged(chosen: Mask, ticks: float) -> Mask:
    """Also true in each gap of up to this many ticks between two true values."""
    bridged = chosen.copy()
    for gap in _spans(~chosen):
        if gap.start > 0 and gap.stop < len(chosen) and gap.stop - gap.start <= ticks:
            bridged[gap] = True
    return bridged


def _filled(values: Array) -> Array:
    known = np.flatnonzero(np.isfinite(values))
    return np.interp(np.arange(len(values)), known, values[known])
