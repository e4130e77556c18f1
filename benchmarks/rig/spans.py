"""Cutting and moving frames in time. It imports nothing heavy, so that a soak measures the service alone."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from stream.blocks import Frames

COLUMNS = ("time_s", "can_id", "extended", "length", "data")
BLOCK_S = 10.0


def between(frames: Frames, begin_s: float, end_s: float) -> Frames:
    """Return the frames from `begin_s` up to, but without, `end_s`."""
    rows = slice(*np.searchsorted(frames.time_s, [begin_s, end_s]))
    return Frames(*(getattr(frames, name)[rows] for name in COLUMNS))


def delayed(frames: Frames, by_s: float) -> Frames:
    return replace(frames, time_s=frames.time_s + by_s)


def joined(blocks: list[Frames]) -> Frames:
    return Frames(*(np.concatenate([getattr(block, name) for block in blocks]) for name in COLUMNS))


def save_blocks(path: Path, frames: Frames) -> None:
    """Store frames so that a process can play them without holding them all."""
    with path.open("wb") as file:
        for begin_s in np.arange(frames.time_s[0], frames.time_s[-1], BLOCK_S):
            block = between(frames, begin_s, begin_s + BLOCK_S)
            for name in COLUMNS:
                np.save(file, getattr(block, name))


def load_blocks(path: Path) -> Iterator[Frames]:
    with path.open("rb") as file:
        while file.peek(1):
            yield Frames(*(np.load(file) for _ in COLUMNS))
