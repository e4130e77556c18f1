from enum import IntEnum

import numpy as np
from numba import njit

from stream.blocks import Array
from stream.records import UNKNOWN, Record, by_name, copy_of, flatten, floats, new_records, view


class Mode(IntEnum):
    OFF = 0
    ON = 1


class Timer(Record):
    held_s: float = 2.5


class Cell(Record):
    voltage_v: float = UNKNOWN
    seen: bool = False
    mode: Mode = Mode.ON
    recent_v: Array = floats(3, default=1.0)
    timer: Timer


def test_new_records_hold_their_defaults_by_name():
    fields = flatten({"cells": new_records(Cell, 2)})

    assert np.isnan(fields.pop("cells.voltage_v")).all()
    assert {key: values.tolist() for key, values in fields.items()} == {
        "cells.seen": [False, False],
        "cells.mode": [1, 1],
        "cells.recent_v": [[1.0] * 3] * 2,
        "cells.timer.held_s": [2.5, 2.5],
    }


def test_a_copy_keeps_every_field_and_shares_no_memory():
    cells = new_records(Cell, (3, 2))
    cells["voltage_v"] = np.arange(6).reshape(3, 2)

    for values in (cells, cells[::2], cells[:, 1], cells["timer"], cells[:0], cells["voltage_v"]):
        copy = copy_of(values)
        assert copy.dtype == values.dtype and np.array_equal(copy, values)
        assert not np.shares_memory(copy, cells)


def test_a_kernel_and_python_share_the_memory():
    @njit
    def double(cells):
        cell = cells[1]
        cell.timer.held_s *= 2.0
        cell.recent_v[2] = cell.voltage_v
        cell.seen = cell.mode == Mode.ON
        cell.mode = Mode.OFF

    cells = new_records(Cell, 2)
    second = view(Cell, cells, 1)
    second.voltage_v = 3.7
    double(cells)

    assert (second.timer.held_s, second.recent_v[2], second.seen, second.mode) == (5.0, 3.7, True, Mode.OFF)
    assert view(Cell, cells).timer.held_s == 2.5


def test_a_covariance_is_viewed_by_the_names_of_its_states():
    covariance = np.arange(8.0).reshape(2, 2, 2)
    fields = flatten({"p": by_name(covariance, ("soc", "ohm"), ("soc", "ohm"))})
    fields["p.ohm.ohm"][...] = -1.0

    assert fields["p.soc.ohm"].tolist() == [1.0, 5.0] and covariance[:, 1, 1].tolist() == [-1.0, -1.0]
