"""The estimators of SOC, capacity and resistance on a circuit that is otherwise known."""

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter

from stream.blocks import Flag
from tests.support.made_up import made_up_cell
from tests.support.resistor_cells import cell_with_branches, drive, estimate, steps

pytestmark = pytest.mark.xdist_group("ekf")
RESISTOR = cell_with_branches(0.01, {1.0: 0.0})


def test_the_ekf_equals_filterpys():
    current_a = steps(600)
    voltage_v, _ = drive(RESISTOR, current_a, 0.8, capacity=0.9, added_ohm=0.002, noise_v=0.002)
    tuning = {
        "start_soc": 0.6,
        "voltage_error_v": 0.01,
        "load_error": 1e-12,
        "soc_walk": 1e-4,
        "capacity_std": 0.1,
    }
    found = estimate("ekf", RESISTOR, current_a, voltage_v, **tuning)

    def ocv(z):
        return np.interp(z, RESISTOR.ocv.soc, RESISTOR.ocv.voltage_v)

    ekf = ExtendedKalmanFilter(3, 1)
    ekf.x = np.array([0.6, 1.0, 0.01])
    ekf.P = np.diag([0.3, 0.1, 0.01]) ** 2
    ekf.R = 0.01**2 + 0.002**2
    for tick, (i, v) in enumerate(zip(current_a, voltage_v[:, 0], strict=True)):
        ekf.F = np.array([[1, -i * 0.1 / 3600 / 3.0, 0], [0, 1, 0], [0, 0, 1]])
        ekf.Q = 0.1 * np.diag([1e-4, 0, 1e-5 if tick else 0]) ** 2
        ekf.predict()
        slope = (ocv(ekf.x[0] + 0.005) - ocv(ekf.x[0] - 0.005)) / 0.01
        ekf.update(
            v, lambda x, h=(slope, 0, -i): np.array([h]), lambda x, i=i: np.array([ocv(x[0]) - x[2] * i])
        )
    ours = (found.soc, found.capacity_ah, found.resistance_ohm, found.soc_std)
    expected = [ekf.x[0], 3.0 / ekf.x[1], ekf.x[2], ekf.P[0, 0] ** 0.5]
    np.testing.assert_allclose([column[-1, 0] for column in ours], expected, rtol=1e-7)


@pytest.mark.parametrize(("name", "tuning"), [("ekf", {}), ("rls", {"difference_error_v": 0.001})])
def test_capacity_and_resistance_are_told_apart(name, tuning):
    current_a = steps(24_000)
    voltage_v, soc = drive(made_up_cell(), current_a, 0.95, np.array([0.88, 1.0]), np.array([0.0, 0.003]))
    found = estimate(name, made_up_cell(), current_a, voltage_v, **tuning)
    np.testing.assert_allclose(found.soh_capacity[-1], [0.88, 1.0], atol=0.02)
    own_ohm = 0.012 + np.dot([0.001, 0.002, 0.004, 0.004], 1 - np.exp(-0.3 / np.array([0.5, 4, 30, 200])))
    np.testing.assert_allclose(found.resistance_ohm[-1], [own_ohm, own_ohm + 0.003], rtol=0.02)
    np.testing.assert_allclose(found.soc[-1], soc[-1], atol=0.01)


@pytest.mark.parametrize(("dither_a", "share"), [(0.02, 0.80), (0.06, 0.97), (0.1, 0.99)])
def test_current_noise_biases_differenced_resistance_low(dither_a, share):
    count = 200_000
    random = np.random.default_rng(0)
    cell = RESISTOR.model_copy(update={"capacity_ah": 300.0})  # which 2.3 A does not empty in this time
    current_a = 2.3 + random.normal(0, dither_a, count)
    voltage_v, _ = drive(cell, current_a, dt_s=1.0, noise_v=0.0015)
    measured_a = current_a + random.normal(0, 0.01, count)
    tuning = {"least_step_c": 1e-12, "difference_s": 1.0, "difference_error_v": 0.0015}
    found = estimate("rls", cell, measured_a, voltage_v, dt_s=1.0, **tuning)
    assert found.resistance_ohm[-1, 0] / 0.01 == pytest.approx(share, abs=0.03)


def test_rls_learns_no_resistance_from_the_current_sensors_noise():
    current_a = np.full(6000, 0.5)
    voltage_v, _ = drive(RESISTOR, current_a)
    found = estimate("rls", RESISTOR, current_a + np.random.default_rng(0).normal(0, 0.01, 6000), voltage_v)
    assert found.resistance_ohm[-1, 0] == pytest.approx(0.01, rel=1e-6)


def test_rls_holds_and_flags_a_parameter_that_leaves_its_range():
    current_a = steps(6000)
    voltage_v, _ = drive(RESISTOR, current_a, added_ohm=np.array([0.0, 0.008]))
    found = estimate("rls", RESISTOR, current_a, voltage_v)
    np.testing.assert_allclose(found.resistance_ohm[-1], [0.01, 0.015], rtol=0.01)
    assert found.flags[-1].tolist() == [0, Flag.OUTSIDE_MODEL]
    assert found.soc_std is None


def test_rls_publishes_its_capacity_once_most_of_a_discharge_bears_it_out():
    current_a = 0.5 * steps(52_000)
    voltage_v, soc = drive(made_up_cell(), current_a, 0.95, np.array([0.88]), np.array([0.0]))
    found = estimate("rls", made_up_cell(), current_a, voltage_v, cross_check=True, difference_error_v=0.001)
    assert np.isnan(found.soh_capacity[soc > 0.7]).all()
    assert found.soh_capacity[-1, 0] == pytest.approx(0.88, abs=0.02)
