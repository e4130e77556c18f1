"""Square-root RLS, the SVSF and the IMM of SVSFs."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stream.config.one_rc import OneRc
from stream.estimators.circuit.imm_svsf import Mode, mix
from stream.estimators.circuit.sr_rls import absorb_row, one_rc
from stream.estimators.parts.svsf_law import svsf_gain
from stream.records import new_records
from tests.support.made_up import made_up_cell
from tests.support.resistor_cells import cell_with_branches, drive, estimate, steps

pytestmark = pytest.mark.xdist_group("imm-svsf")
R0 = 0.01
R1 = 0.01
C1 = 3860.0
ONE_RC = cell_with_branches(R0, {R1 * C1: R1})
PAPER_LAW = {"memory": 0.8, "boundary_v": 4.0, "damping_v": 0.1}


@given(st.integers(0, 1000), st.floats(0.9, 1.0))
def test_the_rotations_solve_least_squares_with_forgetting(seed, forgetting):
    rows = np.random.default_rng(seed).normal(size=(30, 5))
    factor = np.zeros((5, 5))
    theta = np.zeros(4)
    for row in rows:
        factor[4] = row
        absorb_row(factor, forgetting**0.5, theta)
    weighted = rows * (forgetting ** (np.arange(29, -1, -1) / 2))[:, None]
    np.testing.assert_allclose(theta, np.linalg.lstsq(weighted[:, :4], weighted[:, 4])[0], atol=1e-10)


def test_the_coefficients_give_back_the_circuit():
    a = np.exp(-1.0 / (R1 * C1))
    theta = np.array([R1 * (1 - a) - a * R0, R0, a, (1 - a) * 3.7])
    assert one_rc(theta, 1.0) == pytest.approx((R0, R1, R1 * C1, 3.7))


def test_sr_rls_finds_the_circuit_and_soc_within_three_minutes():
    current_a = steps(6000)
    voltage_v, soc = drive(ONE_RC, current_a, noise_v=0.0002)
    unlike = cell_with_branches(0.02, {10.0: 0.004})
    found = estimate("sr-rls", unlike, current_a, voltage_v, start_soc=0.5, window_s=1.0)
    assert found.parameters["r0_ohm"][300, 0] == pytest.approx(R0, rel=0.03)  # after half a minute
    assert found.parameters["r1_ohm"][-1, 0] == pytest.approx(R1, rel=0.1)
    assert found.parameters["c1_f"][-1, 0] == pytest.approx(C1, rel=0.1)
    assert np.abs(found.soc - soc)[1800:].max() < 0.06
    assert found.soc_std is None
    assert found.capacity_ah is None


def test_sr_rls_publishes_no_resistance_before_it_has_learned_one():
    """Short steps soon satisfy the cross-check, while twenty windows of 10 s are still being gathered."""
    current_a = steps(4000)
    voltage_v, _ = drive(ONE_RC, current_a, noise_v=0.0002)
    found = estimate("sr-rls", ONE_RC, current_a, voltage_v, cross_check=True, window_s=10.0)
    assert found.parameters["circuit_learned"][[1900, -1], 0].tolist() == [0.0, 1.0]
    for column in (found.resistance_ohm, found.resistance_10s_ohm, found.soh_resistance):
        assert np.isnan(column[:1900]).all() and np.isfinite(column[-1]).all()


@pytest.mark.parametrize("steady_a", [0.0, 0.3])
def test_sr_rls_freezes_without_excitation(steady_a):
    current_a = np.r_[steps(3000), np.full(60_000, steady_a)]
    voltage_v, soc = drive(ONE_RC, current_a, noise_v=0.001)
    found = estimate("sr-rls", ONE_RC, current_a, voltage_v)
    assert found.parameters["r1_ohm"][-1] == found.parameters["r1_ohm"][4000]
    assert found.soc[-1] == pytest.approx(soc[-1], abs=0.01)


@given(st.floats(-0.5, 0.5), st.floats(-0.5, 0.5), st.floats(0.0, 5.0), st.floats(1.0, 50.0))
def test_the_gain_is_the_papers_law(error_v, last_v, slope_v, boundary_v):
    step = (
        slope_v
        / (slope_v**2 + 0.01)
        * (abs(error_v) + 0.8 * abs(last_v))
        * np.clip(error_v / boundary_v, -1, 1)
    )
    assert svsf_gain(error_v, last_v, slope_v, 0.1, 0.8, boundary_v, 0.1) * error_v == pytest.approx(step)


def test_the_gain_never_overshoots():
    assert svsf_gain(0.01, 0.5, 1.0, 30.0, 0.8, 4.0, 0.1) < 1.0


@pytest.mark.parametrize("dt_s", [0.1, 1.0])
def test_the_svsf_recovers_from_48_points_in_a_minute_at_any_rate(dt_s):
    current_a = steps(round(60 / dt_s), hold=round(2 / dt_s))
    voltage_v, soc = drive(ONE_RC, current_a, 0.98, dt_s=dt_s)
    found = estimate("svsf", ONE_RC, current_a, voltage_v, dt_s, start_soc=0.5, **PAPER_LAW)
    assert abs(soc - found.soc)[-1, 0] == pytest.approx(0.003, abs=0.001)
    assert found.resistance_ohm is None


def test_the_svsf_runs_on_the_fitted_circuit_where_there_is_one():
    current_a = steps(3000, mean_a=1.0)
    voltage_v, _ = drive(ONE_RC, current_a)
    voltage_v -= 0.004 * np.minimum(current_a, 0)[:, None]
    fitted = OneRc(
        charge_ohm=R0 + 0.004, discharge_ohm=R0, branch_ohm=R1, branch_f=C1, temperature_c=25, error_v=0
    )
    cell = made_up_cell().model_copy(update={"one_rc": fitted})
    found = estimate("svsf", cell, current_a, voltage_v, start_soc=0.9)
    np.testing.assert_allclose(found.predicted_v, voltage_v, atol=1e-6)


def test_mixing_follows_the_imm_equations():
    z = np.array([0.5, 0.6])
    variance = np.array([1e-4, 4e-4])
    mu = np.array([0.7, 0.3])
    transition = np.array([[0.9, 0.1], [0.1, 0.9]])
    weight = transition * mu[:, None] / (mu @ transition)
    mixed = z @ weight
    spread = (weight * (variance[:, None] + (z[:, None] - mixed) ** 2)).sum(axis=0)
    modes = new_records(Mode, 2).view(np.recarray)
    modes.soc = z
    modes.variance = variance
    modes.probability = mu
    mix(modes, 0.1)
    np.testing.assert_allclose(modes.tolist(), np.c_[mixed, spread, [0, 0], mu @ transition])


def worn(life, current_a):
    """A cell that far from the fresh mode to the aged one."""
    cell = cell_with_branches(R0 * (1 + 0.5 * life), {R1 * C1: R1 * (1 + 0.5 * life)})
    return drive(cell, current_a, capacity=1 - 0.2 * life, noise_v=0.002)


def test_the_modes_probabilities_order_cells_by_their_health():
    current_a = steps(15_000)
    voltage_v = np.hstack([worn(life, current_a)[0] for life in (0.0, 0.5, 1.0)])
    fresh, middle, aged = estimate("imm-svsf", ONE_RC, current_a, voltage_v).soh_capacity[5000:].mean(axis=0)
    assert (fresh, aged) == pytest.approx((1.0, 0.8), abs=0.01)
    assert aged + 0.02 < middle < fresh - 0.02


def test_on_a_mid_life_cell_the_imm_is_closer_than_a_lone_svsf():
    current_a = steps(3000, mean_a=1.6)
    voltage_v, soc = worn(0.5, current_a)
    imm, lone = (
        estimate(name, ONE_RC, current_a, voltage_v, start_soc=0.85).soc - soc
        for name in ("imm-svsf", "svsf")
    )
    assert np.abs(imm[1500:]).mean() < np.abs(lone[1500:]).mean()
