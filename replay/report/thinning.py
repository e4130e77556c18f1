"""A run of any length in a fixed number of time buckets, with its peaks kept."""

from base64 import b64encode
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from stream.blocks import Array

Keep = Literal["min", "max", "last"]
_REDUCERS = {"min": np.fmin, "max": np.fmax}
UNKNOWN_CODE = 2**16 - 1


class Thinner:
    """Keeps the least, greatest or last value of each series in each bucket.

    Buckets begin one tick wide. When all are full, each pair merges into one of twice the width.
    A series made by `labelled` keeps the label of each least or greatest value.
    """

    def __init__(self, buckets: int) -> None:
        self._buckets = buckets + buckets % 2
        self._width = 1
        self._ticks = 0
        self._kept: dict[tuple[str, Keep], Array] = {}

    def add(self, series: Mapping[tuple[str, Keep], Any]) -> None:
        """Take the next ticks. Each series has time as its first axis."""
        count = len(next(iter(series.values())))
        while (self._ticks + count - 1) // self._width >= self._buckets:
            self._merge()
        first = self._ticks // self._width
        # The ticks that go into the last bucket, if that is only partly filled.
        joining = min(-self._ticks % self._width, count)
        self._ticks += count
        for key, values in series.items():
            kept = self._with_room(key, values)
            keep = key[1]
            if joining:
                joined = _reduce(keep, values[:joining], joining)[0]
                kept[first] = joined if keep == "last" else _REDUCERS[keep](kept[first], joined)
            if joining < count:
                kept[first + bool(joining) : self._filled] = _reduce(keep, values[joining:], self._width)

    def get(self, name: str, keep: Keep) -> Array:
        return self._kept[name, keep][: self._filled]

    def coarsen(self, buckets: int) -> None:
        """Merge until no more than this many buckets are filled."""
        while self._filled > buckets:
            self._merge()

    @property
    def keys(self) -> list[tuple[str, Keep]]:
        return list(self._kept)

    @property
    def _filled(self) -> int:
        return -(-self._ticks // self._width)

    def _with_room(self, key: tuple[str, Keep], values: Any) -> Array:
        """A series' buckets. They grow with the run, as most runs fill only a few."""
        kept = self._kept.get(key)
        if kept is None or len(kept) < self._filled:
            shape = (min(2 * self._filled, self._buckets), *values.shape[1:])
            self._kept[key] = np.full(shape, np.nan, np.result_type(values, float))
            if kept is not None:
                self._kept[key][: len(kept)] = kept
        return self._kept[key]

    def _merge(self) -> None:
        for (_, keep), kept in self._kept.items():
            merged = _reduce(keep, kept[: self._filled], 2)
            kept[: len(merged)] = merged
        self._width *= 2


def labelled(values: Array, labels: Any) -> Any:
    """Values as the real parts, and labels as the imaginary: NumPy orders such numbers by the real part."""
    return values + 1j * labels


def _reduce(keep: Keep, values: Any, width: int) -> Any:
    """One value for every `width` ticks, and one for any that are left."""
    count = len(values)
    if width == 1:
        return values
    if keep == "last":
        return values[np.minimum(np.arange(width, count + width, width), count) - 1]
    reducer = _REDUCERS[keep]
    if values.ndim == 1:
        return reducer.reduceat(values, np.arange(0, count, width))
    # reduceat goes through one column at a time, which is several times slower than reducing whole rows.
    whole = count - count % width
    reduced = reducer.reduce(values[:whole].reshape(-1, width, values.shape[1]), axis=1)
    return reduced if whole == count else np.vstack([reduced, reducer.reduce(values[whole:])])


def packed(values: Array) -> dict[str, Any] | None:
    """Quantise an array to 16 bits, in base64, for the page's script. None if nothing in it is known."""
    known = np.isfinite(values)
    if not known.any():
        return None
    low = float(values[known].min())
    high = float(values[known].max())
    if low == high and known.all():
        return {"low": low, "count": values.size}
    step = (high - low) / (UNKNOWN_CODE - 1) or 1.0
    codes = np.where(known, np.rint((values - low) / step), UNKNOWN_CODE).astype("<u2")
    return {"low": low, "step": step, "codes": b64encode(codes.tobytes()).decode()}
