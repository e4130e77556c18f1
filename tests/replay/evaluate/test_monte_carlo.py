"""The trends of Sharma's study. `python -m benchmarks.papers identifiability` runs all of it."""

from functools import cache

import numpy as np
import pytest

from packlens.commands.bounds import bounds
from replay.evaluate.monte_carlo import CAPACITY_AH, Case, cycling_current, run_case
from stream.errors import InputError

pytestmark = pytest.mark.xdist_group("rls")


@cache
def errors(seeds=32, **changes):
    """Mean errors of capacity and resistance."""
    found = run_case(Case(**changes), range(seeds))
    return found.capacity.mean(), found.resistance.mean()


def test_the_cycling_stays_in_its_window_and_holds_the_voltage_at_each_end():
    current_a = cycling_current((0.2, 0.8), 5.0)
    soc = 0.2 - np.cumsum(current_a) / 3600 / CAPACITY_AH
    assert (soc.min(), soc.max()) == pytest.approx((0.2, 0.8), abs=0.02)
    assert (np.abs(current_a).min(), np.abs(current_a).max()) == pytest.approx((2.3 / 20, 2.3), rel=0.01)


def test_the_baseline_is_as_good_as_the_papers():
    capacity, resistance = errors(100)
    assert capacity <= 0.03
    assert resistance <= 0.06


def test_a_wider_soc_window_shows_capacity_better():
    full = errors(soc_window=(0.0, 1.0))[0]
    narrow = errors(soc_window=(0.3, 0.7))[0]
    assert full < errors(100)[0] < narrow
    assert full <= 0.02


@pytest.mark.parametrize("dither_a", [0.06, 0.1])
def test_dither_shows_resistance(dither_a):
    assert errors(8, dither_a=dither_a)[1] < 0.05


def test_errors_rise_with_noise():
    assert (np.array(errors(16, noise=0.5)) < errors(16, noise=1.5)).all()


def test_the_capacity_error_falls_with_time():
    assert errors(hours=6.0)[0] < errors(hours=4.0)[0]


def test_bounds_prints_the_study_without_a_log(capsys):
    bounds(monte_carlo=True, runs=1)
    said = " ".join(capsys.readouterr().out.split())
    assert "estimator's own model" in said
    assert f"{100 * errors(1, hours=6.0)[0]:.1f} (0.0)" in said.partition("6 h")[2][:20]
    with pytest.raises(InputError, match="rls or ekf"):
        bounds(monte_carlo=True, estimator="ukf")
    with pytest.raises(InputError, match="--monte-carlo"):
        bounds()
