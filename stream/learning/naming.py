"""Cells, figures and times as the profile's sentences give them."""

import numpy as np

from stream.blocks import Array, Mask
from stream.config.layout import PackLayout
from stream.formatting import plus_minus

LISTED = 8  # numbers or ranges in one sentence
SHORTEST_RANGE = 3
LOCATED = 4  # cells whose place in their segment is given


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def numbers_of(cells: Mask) -> list[int]:
    return [int(n) + 1 for n in np.flatnonzero(cells)]


def joined(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def ranges(noun: str, numbers: list[int]) -> str:
    """For example "cell 3", or "cells 3, 5 and 41 to 60"."""
    parts: list[list[int]] = []
    for run in np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1):
        parts += [run.tolist()] if len(run) >= SHORTEST_RANGE else [[number] for number in run.tolist()]
    names = [f"{part[0]} to {part[-1]}" if len(part) > 1 else str(part[0]) for part in parts[:LISTED]]
    if more := sum(map(len, parts[LISTED:])):
        names.append(f"{more} more")
    return f"{noun}{'s' * (len(numbers) > 1)} {joined(names)}"


def segment_of(number: int, layout: PackLayout) -> int | None:
    return (number - 1) // layout.cells_per_segment + 1 if layout.cells_per_segment else None


def cells_named(numbers: list[int], layout: PackLayout) -> str:
    """For example "cells 25 and 31 (segment 2 cell 5 and segment 2 cell 11)"."""
    name = ranges("cell", numbers)
    size = layout.cells_per_segment
    if not size:
        return name
    if len(numbers) <= LOCATED:
        places = [f"segment {segment_of(n, layout)} cell {(n - 1) % size + 1}" for n in numbers]
        return f"{name} ({joined(places)})"
    return f"{name} (in {ranges('segment', sorted({(n - 1) // size + 1 for n in numbers}))})"


def figures(values: Array, stds: Array, digits: int) -> str:
    """A few cells' figures one by one with their intervals, or the range of many."""
    if len(values) <= LOCATED:
        return joined([plus_minus(value, std, digits) for value, std in zip(values, stds, strict=True)])
    return span(values, digits)


def span(values: Array, digits: int) -> str:
    low, high = (f"{value:z.{digits}f}" for value in (np.nanmin(values), np.nanmax(values)))
    return low if low == high else f"{low} to {high}"


def upper_first(text: str) -> str:
    return text[:1].upper() + text[1:]


def lower_first(text: str) -> str:
    return text[:1].lower() + text[1:]
