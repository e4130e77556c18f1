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
        bucket = np.arange(self._ticks, self._ticks + count) // self._width
        starts = np.flatnonzero(np.diff(bucket, prepend=-1))
        touched = slice(bucket[0], bucket[-1] + 1)
        for (name, keep), values in series.items():
            if (name, keep) not in self._kept:
                shape = (self._buckets, *values.shape[1:])
                self._kept[name, keep] = np.full(shape, np.nan, np.result_type(values, float))
            kept = self._kept[name, keep]
            if keep == "last":
                kept[touched] = values[np.append(starts[1:], count) - 1]
            else:
                kept[touched] = _REDUCERS[keep](kept[touched], _reduce(_REDUCERS[keep], values, starts))
        self._ticks += count

    def get(self, name: str, keep: Keep) -> Array:
        return self._kept[name, keep][: -(-self._ticks // self._width)]

    def coarsen(self, buckets: int) -> None:
        """Merge until no more than this many buckets are filled."""
        while -(-self._ticks // self._width) > buckets:
            self._merge()

    @property
    def keys(self) -> list[tuple[str, Keep]]:
        return list(self._kept)

    def _merge(self) -> None:
        filled = -(-self._ticks // self._width)
        for (_, keep), kept in self._kept.items():
            if keep == "last" and filled % 2:
                kept[filled] = kept[filled - 1]
            merged = kept[1::2].copy() if keep == "last" else _REDUCERS[keep](kept[0::2], kept[1::2])
            kept[: len(merged)] = merged
            kept[len(merged) :] = np.nan
        self._width *= 2


def labelled(values: Array, labels: Any) -> Any:
    """Values as the real parts, and labels as the imaginary: NumPy orders such numbers by the real part."""
    return values + 1j * labels


def _reduce(reducer: np.ufunc, values: Array, starts: Any) -> Array:
    if values.ndim == 1:
        return reducer.reduceat(values, starts)
    # reduceat goes through one column at a time, which is several times slower than reducing whole rows.
    return np.stack([reducer.reduce(rows) for rows in np.split(values, starts[1:])])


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
