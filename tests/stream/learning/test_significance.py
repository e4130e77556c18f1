"""When a cell is named, against the chance that a healthy pack would give such a cell."""

import numpy as np
import pytest
from scipy import stats

from stream.learning.significance import as_normal, is_certain


def certain(**stds):
    values = np.zeros(140)
    values[[int(name[1:]) for name in stds]] = list(stds.values())
    return np.flatnonzero(is_certain(values)).tolist()


def test_cells_apart_bear_each_other_out_and_neighbours_do_not():
    assert certain(c5=3.9) == []
    assert certain(c5=3.1, c50=3.1, c139=3.1) == [5, 50, 139]
    assert certain(c5=3.5, c6=3.5, c7=3.5) == []
    assert certain(c0=4.1, c20=3.1, c40=3.1, c41=2.5) == [0, 20]


def test_about_one_healthy_pack_in_a_hundred_has_a_cell_named():
    packs = np.random.default_rng(0).normal(size=(4000, 140))
    assert np.mean([is_certain(pack).any() for pack in packs]) < 0.015


@pytest.mark.parametrize("freedom", [8.0, 30.0, 300.0])
def test_a_deviate_from_few_readings_is_as_rare_as_students_t(freedom):
    stds = np.array([-2.0, 3.0, 6.0])
    expected = stats.norm.isf(stats.t.sf(stds, freedom))
    assert as_normal(stds, np.array(freedom)) == pytest.approx(expected, rel=0.035)
