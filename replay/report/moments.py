"""When a run's worst figures were reached."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from replay.report.thinning import Thinner, labelled
from stream.blocks import Array, Results
from stream.health.totals import RULE_WINDOW_S

BUCKETS = 500
POWER_TOLERANCE = 0.03  # the rule's power corrects more voltages for their age than the published one
TOLERANCE = 1e-6


class Moments:
    """Rows stay published when a sensor proves false, so a time is given only where they match the rule."""

    def __init__(self, cells: int, tick_s: float) -> None:
        self._window = max(round(RULE_WINDOW_S / tick_s), 1)
        self._recent = np.full((2, self._window - 1), np.nan)  # power and current, for the rules' means
        self._peaks = Thinner(BUCKETS)
        self._lowest = _CellExtremes(cells, -1.0)
        self._highest = _CellExtremes(cells, 1.0)

    def add(self, results: Results) -> None:
        loads = np.hstack([self._recent, [results.pack["power_kw"], results.pack["current_a"]]])
        self._recent = loads[:, len(results) :]
        means = np.lib.stride_tricks.sliding_window_view(loads, self._window, axis=1).mean(axis=2)
        peaks = {
            "power": means[0],
            "current": abs(means[1]),
            "temperature": results.pack["temperature_max_c"],
        }
        # With the time negated, the earliest of equal peaks is the greatest.
        self._peaks.add({(name, "max"): labelled(values, -results.time_s) for name, values in peaks.items()})
        self._lowest.add(results.time_s, results.cells["voltage_v"])
        self._highest.add(results.time_s, results.cells["voltage_v"])

    def ever_read(self) -> list[bool]:
        """Whether each cell had a valid voltage at any time."""
        return np.isfinite(self._lowest.time_s).tolist()

    def time_of(self, name: str, rule: Mapping[str, Any]) -> float | None:
        """The time at which one of the summary's rules had its worst value."""
        if (worst := rule["worst"]) is None:
            return None
        if (name, "max") not in self._peaks.keys:
            extremes = self._lowest if name == "lowest_cell_voltage" else self._highest
            return extremes.time_of((rule["cell"] or 1) - 1, worst)
        peaks = self._peaks.get(name, "max")
        tolerance = POWER_TOLERANCE if name == "power" else TOLERANCE
        matching = peaks[abs(peaks.real - worst) <= tolerance * abs(worst)]
        return round(-float(matching.max().imag), 3) if len(matching) else None


class _CellExtremes:
    """Each cell's highest voltage and its time, or with a `sign` of -1 its lowest."""

    def __init__(self, cells: int, sign: float) -> None:
        self._sign = sign
        self._signed_v = np.full(cells, -np.inf)
        self.time_s = np.full(cells, np.nan)

    def add(self, time_s: Array, voltage_v: Array) -> None:
        extreme_v = (np.fmax if self._sign > 0 else np.fmin).reduce(voltage_v)
        new = self._sign * extreme_v > self._signed_v
        self._signed_v[new] = self._sign * extreme_v[new]
        self.time_s[new] = time_s[(voltage_v == extreme_v).argmax(axis=0)[new]]

    def time_of(self, index: int, voltage_v: float) -> float | None:
        matches = abs(self._sign * self._signed_v[index] - voltage_v) < TOLERANCE
        return round(float(self.time_s[index]), 3) if matches else None
