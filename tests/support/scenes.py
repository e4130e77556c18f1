"""Scenes for the tests of the views: a real tick, with chosen values put in."""

from dataclasses import replace

import numpy as np

from stream.sinks.display.watch import Watch
from stream.sinks.telemetry import Update


def scene_of(pack, blocks, events=()):
    watch = Watch(pack)
    for results in blocks:
        watch.follow(Update("run", results=results))
    return watch.follow(Update("run", events=list(enumerate(events)))).scene


def with_values(results, cells=None, **pack_values):
    """Set columns for every tick. A cell column is given as one row."""
    pack = {name: np.full(len(results), value) for name, value in pack_values.items()}
    rows = {name: np.tile(row, (len(results), 1)) for name, row in (cells or {}).items()}
    return replace(results, pack={**results.pack, **pack}, cells={**results.cells, **rows})


def resized(results, cells):
    """Repeat the cells up to this number, with no thermistor mapped to any."""
    shape = (len(results), cells)
    return replace(
        results,
        cells={name: np.resize(column, shape) for name, column in results.cells.items()},
        ticks=replace(results.ticks, voltage_v=np.resize(results.ticks.voltage_v, shape)),
        layout=replace(results.layout, cells=cells, sensor_of_cell=()),
    )
