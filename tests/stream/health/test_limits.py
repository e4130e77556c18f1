"""The limits, against arithmetic on resistor cells and against holds on the simulated pack."""

from itertools import product

import numpy as np
import pytest

from benchmarks.answers.limits import case, check_limits
from stream.blocks import Estimates, Flag, Layout, Quantity
from stream.config.cell import load_cell
from stream.health.assessor import Assessor
from stream.health.limits import BOUND_BY, LIMITS
from tests.support.bench_pack import OHM, assessor_for, run_of
from tests.support.made_up import made_up_pack

pytestmark = pytest.mark.xdist_group("health")
SOC = [0.5, 0.5, 0.4, 0.5, 0.7, 0.5]


def limit(name, run=None, **limits):
    answer = assessor_for(mapped=True, limits=limits).step(*(run or run_of([0.0] * 50, SOC))).pack
    current_a, power_kw, by, cell = (answer[f"{name}_{part}"][-1] for part in ("a", "kw", "by", "cell"))
    return current_a, power_kw, BOUND_BY[by], cell


@pytest.mark.parametrize("hold_s", [2, 10])
@pytest.mark.parametrize(("direction", "headroom_v", "cell"), [("discharge", 0.48, 3), ("charge", 0.36, 5)])
def test_the_emptiest_cell_binds_discharge_and_the_fullest_binds_charge(direction, headroom_v, cell, hold_s):
    true_a = headroom_v / (OHM + 1.2 * hold_s / 3600 / 3.0)
    current_a, _, by, binding = limit(f"{direction}_limit_{hold_s}s")
    assert 0.9 * true_a < current_a < true_a
    assert (by, binding) == ("cell voltage", cell)


@pytest.mark.parametrize("flag", [0, Flag.VOLTAGE_FAULT], ids=["silent or frozen", "faulty"])
def test_there_is_no_limit_while_no_cell_has_a_valid_voltage(flag):
    ticks, estimates = run_of([0.0] * 150, SOC)
    ticks.flags[50:100] = flag
    if not flag:
        ticks.voltage_v[50:100] = ticks.latest_voltage_v[50:100] = np.nan
    answer = assessor_for(mapped=True).step(ticks, estimates).pack
    for name, unit in product(LIMITS, ("a", "kw")):
        values = answer[f"{name}_{unit}"]
        assert np.isnan(values[50:100]).all()
        assert not answer[f"{name}_by"][50:100].any()
        assert values[100:] == pytest.approx(values[49], rel=0.01)


def test_a_cell_of_high_resistance_binds_though_it_is_not_the_emptiest():
    run = run_of([0.0] * 50, SOC, ohm=OHM * np.array([1, 1.6, 1, 1, 1, 1]))
    current_a, _, _, cell = limit("discharge_limit_2s", run)
    assert cell == 2
    assert 0.9 < current_a * 1.6 * OHM / 0.6 < 1


def test_the_limit_trusts_the_voltage_over_a_wrong_soc():
    ticks, estimates = run_of([0.0] * 50, SOC)
    estimates.soc[:, 2] = 0.6
    current_a, _, _, cell = limit("discharge_limit_2s", (ticks, estimates))
    assert (current_a, cell) == (pytest.approx(limit("discharge_limit_2s")[0], rel=0.01), 3)


def test_ratings_and_rules_bind_and_name_no_cell():
    assert limit("discharge_limit_2s", cell_discharge_a=9)[::2] == (9, "cell current")
    assert limit("charge_limit_2s", cell_charge_a=0) == (0, 0, "cell current", 0)
    assert limit("charge_limit_10s", current_a=7)[::2] == (7, "current rule")
    current_a, power_kw, by, cell = limit("discharge_limit_10s", power_kw=0.2)
    assert (power_kw, by, cell) == (0.2, "power rule", 0)
    assert 190 < 6 * (3.62 - OHM * current_a) * current_a < 200


@pytest.mark.parametrize(("hottest_c", "least_a", "most_a"), [(57.0, 20, 32.4), (60.5, 0, 0)])
def test_a_hot_cell_limits_the_heat(hottest_c, least_a, most_a):
    """3 K of 70 J/K over 10 s is 21 W, which 32.4 A makes in 20 mΩ."""
    run = run_of([0.0] * 50, [0.95] * 6, temperature_c=np.tile([40, 40, 40, hottest_c, 40, 40], (50, 1)))
    current_a, _, by, cell = limit("discharge_limit_10s", run)
    assert least_a <= current_a <= most_a
    assert (by, cell) == ("temperature", 4)


def test_in_simulation_holding_a_limit_is_legal_and_near_the_true_one():
    pack, scenario = case("cut-off at 3.2 V", seed=2, soc=0.62, duration_s=300)
    checks = list(check_limits(pack, scenario, [151.3, 288.8], halvings=1))
    assert {"cell voltage", "power rule"} <= {check.by for check in checks}
    assert [check for check in checks if not check.legal] == []
    # Where a cell's voltage binds a 10 s limit, the margins take more than a tenth: see docs/answers.md.
    least = {check: 0.75 if check.by == "cell voltage" and "10s" in check.column else 0.9 for check in checks}
    assert [check for check in checks if check.share < least[check]] == []


@pytest.mark.parametrize("lowest_soc", [-0.004, 0.002, 0.01, 0.03])
def test_a_parked_pack_with_an_empty_cell_has_steady_and_ordered_limits(lowest_soc):
    cell = load_cell("samsung-30t")
    ticks, estimates = run_of([0.0] * 150, [lowest_soc, 0.08, 0.08, 0.35])
    ticks.voltage_v[:] = np.interp(estimates.soc, cell.ocv.soc, cell.ocv.voltage_v)
    pack = made_up_pack(cell, series=4, limits={"cell_charge_a": 60})
    answer = Assessor(pack, Layout(4, frozenset(Quantity))).step(ticks, Estimates(estimates.soc)).pack
    for way, unit in product(("charge", "discharge"), ("a", "kw")):
        short, long = (answer[f"{way}_limit_{hold}_{unit}"] for hold in ("2s", "10s"))
        assert (long <= short).all()
        assert max(np.ptp(short[5:]), np.ptp(long[5:])) <= 0.01 * short.max()
    assert answer["charge_limit_10s_a"].min() > 3.0
