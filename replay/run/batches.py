"""Decoded blocks, gathered. Each stage has a cost for each call, and a reader's blocks hold few ticks."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from replay.logs.blocks import Block
from stream.blocks import Array, Readings
from stream.bus.decoder import join_readings

BATCH_VALUES = 100_000  # frames or rows, plus readings


class Decoded(NamedTuple):
    block: Block
    readings: Readings
    progress: float  # the share of its log that is read with it


class Batch(NamedTuple):
    parts: Sequence[tuple[Block, float]]  # each with its progress
    time_s: Array  # of all their frames or rows
    readings: Readings


def batches(blocks: Iterable[Decoded]) -> Iterator[Batch]:
    waiting: list[Decoded] = []
    values = 0
    for decoded in blocks:
        waiting.append(decoded)
        values += len(decoded.block) + len(decoded.readings.row)
        if values >= BATCH_VALUES:
            yield _joined(waiting)
            waiting = []
            values = 0
    if waiting:
        yield _joined(waiting)


def _joined(blocks: Sequence[Decoded]) -> Batch:
    first_rows = np.cumsum([0, *(len(each.block) for each in blocks[:-1])]).tolist()
    parts = (each.readings for each in blocks)
    readings = join_readings(
        [replace(part, row=part.row + first) for part, first in zip(parts, first_rows, strict=True)]
    )
    time_s = np.concatenate([each.block.time_s for each in blocks])
    return Batch([(each.block, each.progress) for each in blocks], time_s, readings)
