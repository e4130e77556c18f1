"""The tables keep the precision that the docs state."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from replay.run.tables import ESTIMATE_BITS, STD_BITS, nullable, rounded, with_nan


@settings(derandomize=True, deadline=None)
@given(st.floats(1e-20, 1e20), st.sampled_from([-1.0, 1.0]))
def test_rounding_stays_within_the_stated_share(size, sign):
    value = np.array([sign * size])
    assert abs(rounded(value, ESTIMATE_BITS)[0] / value[0] - 1) < 8e-6
    assert abs(rounded(value, STD_BITS)[0] / value[0] - 1) < 5e-4


def test_rounding_keeps_the_ends_of_a_fraction_and_what_is_unknown():
    values = np.array([0.0, 1.0, 1 - 1e-9, np.nan, np.inf])
    np.testing.assert_array_equal(rounded(values, ESTIMATE_BITS), [0.0, 1.0, 1.0, np.nan, np.inf])


def test_any_slice_of_a_column_unwraps_with_nan_for_null():
    values = np.where(np.arange(20) % 3, np.arange(20.0), np.nan)
    for first in range(20):
        np.testing.assert_array_equal(with_nan(nullable(values).slice(first, 9)), values[first : first + 9])
