"""The extended Kalman filter on what all cells share. `PackState` names the letters.

    z' = z - q (I - b - s f) dt / Q
    V  = OCV(z) + M h - (1 + a) (fast + middle + slow) - p (middle + slow) - j R I + sum_m c_m e_m

s is the standard deviation of a silent or faulty current sensor.
Each e_m is a model error of unit variance, which decays with time or with SOC moved.
Its size c_m follows the load.
Without these errors as states, the filter would average a slow error as if it were white noise,
and be overconfident within seconds.
"""

import numpy as np

from stream.blocks import Array
from stream.compiled import equation
from stream.estimators.adaptive.noise import NoiseModel
from stream.estimators.adaptive.states import PackState
from stream.models.circuit import Circuit, advance_hysteresis, soc_change

TINY = 1e-30  # added to all that decays, to keep it out of the denormal range, where arithmetic is slow
WHOLE_UPDATE = (1.0, 1.0, 1.0)  # for `correct_pack`
MIDDLE_SOC = 0.5  # the estimate before any voltage is read

CURRENT_ERROR_S = 60.0  # correlation time: a faulty sensor stays wrong the same way for about a lap
UNKNOWN_LOAD_S = 15.0  # correlation time of an unknown current: slower branches average it out
REST_ERROR_S = 20_000.0  # correlation time: at rest, model errors change only as the cell relaxes and cools
RESISTANCE_ERROR_K = 20.0  # the change of temperature over which the errors of resistance decay by 1/e
OFFSET_DRIFT_S = 100_000.0  # an offset drifts by its own standard deviation in about a day

# Bounds that keep a misled filter physical: from 2.5 times the cell file's capacity to a quarter of it.
MIN_INVERSE_CAPACITY = 0.4
MAX_INVERSE_CAPACITY = 4.0


def pack_prior(noise: NoiseModel, branches: int) -> tuple[Array, Array]:
    """The state and covariance of a pack that has never been read."""
    x = np.zeros(PackState.BRANCH_ERROR + branches)
    x[PackState.SOC] = MIDDLE_SOC
    x[PackState.INVERSE_CAPACITY] = 1.0
    std = np.zeros_like(x)
    std[PackState.INVERSE_CAPACITY] = noise.capacity_std
    std[PackState.OFFSET] = noise.offset_std_a
    std[PackState.JOINT] = noise.joint_std
    std[PackState.RESISTANCE] = noise.resistance_std
    std[PackState.POLARISATION] = noise.polarisation_std
    std[PackState.CURRENT_ERROR : PackState.BRANCH_ERROR] = 1.0
    return x, np.diag(std**2)


def constant_decay(circuit: Circuit, noise: NoiseModel, dt_s: float) -> Array:
    """The diagonal of the transition matrix. `predict_pack` rewrites the entries that depend on the load."""
    decay = np.ones(PackState.BRANCH_ERROR + len(circuit.tau_s))
    decay[PackState.CURRENT_ERROR] = np.exp(-dt_s / CURRENT_ERROR_S)
    decay[PackState.DRIFT_ERROR] = np.exp(-dt_s / noise.drift_correlation_s)
    decay[PackState.BRANCH_ERROR :] = np.exp(-dt_s / circuit.tau_s)
    return decay


@equation
def predict_pack(
    x: Array,
    p: Array,
    decay: Array,
    circuit: Circuit,
    noise: NoiseModel,
    current_a: float,
    current_std_a: float,
    connected: bool,
    loaded: bool,
    temperature_change_k: float,
    dt_s: float,
) -> float:
    """Advance over one tick of offset-free current. Returns the change of SOC at the cell file's capacity.

    The pack is `connected` unless its contactors are open.
    It is `loaded` if the current exceeds the sensor's error. A smaller current says nothing of capacity.
    """
    z = PackState.SOC
    q = PackState.INVERSE_CAPACITY
    b = PackState.OFFSET
    f = PackState.CURRENT_ERROR
    size = len(x)

    nominal_soc = soc_change(current_a, dt_s, circuit.capacity_ah, circuit.efficiency)
    soc_per_a = x[q] * dt_s / (3600.0 * circuit.capacity_ah)
    moved_soc = nominal_soc * x[q]
    x[z] += moved_soc + soc_per_a * current_std_a * x[f]

    # P = F P F', first for the row of SOC, which holds all of F's entries off the diagonal.
    by_capacity = nominal_soc if loaded else 0.0
    by_offset = soc_per_a if connected else 0.0
    by_error = soc_per_a * current_std_a
    for i in range(size):
        p[z, i] += by_capacity * p[q, i] + by_offset * p[b, i] + by_error * p[f, i]
    p[z, z] += by_capacity * p[z, q] + by_offset * p[z, b] + by_error * p[z, f]
    for i in range(size):
        p[i, z] = p[z, i]

    # Then for F's diagonal.
    throughput = abs(moved_soc)
    other_decay = dt_s / REST_ERROR_S + temperature_change_k / RESISTANCE_ERROR_K
    decay[PackState.HYSTERESIS] = np.exp(-circuit.hysteresis_rate * throughput)
    decay[PackState.OCV_ERROR] = np.exp(-throughput / noise.ocv_correlation_soc - dt_s / REST_ERROR_S)
    decay[PackState.FAST_ERROR] = np.exp(-throughput / noise.fast_correlation_soc - other_decay)
    decay[PackState.ASYMMETRY_ERROR] = decay[PackState.FAST_ERROR]
    decay[PackState.MIDDLE_ERROR] = np.exp(-throughput / noise.middle_correlation_soc - other_decay)
    decay[PackState.SLOW_ERROR] = np.exp(-throughput / noise.slow_correlation_soc - other_decay)
    x[PackState.HYSTERESIS] = advance_hysteresis(x[PackState.HYSTERESIS], moved_soc, circuit.hysteresis_rate)
    for i in range(size):
        for j in range(size):
            p[i, j] = p[i, j] * (decay[i] * decay[j]) + TINY

    # The errors decay, with the process noise that keeps their variance steady.
    for i in range(PackState.CURRENT_ERROR, PackState.BRANCH_ERROR):
        x[i] *= decay[i]
        p[i, i] += 1.0 - decay[i] ** 2
    for k in range(len(circuit.tau_s)):
        i = PackState.BRANCH_ERROR + k
        x[i] = x[i] * decay[i] + TINY
        unaveraged = min(UNKNOWN_LOAD_S / circuit.tau_s[k], 1.0)
        p[i, i] += current_std_a**2 * (1.0 - decay[i] ** 2) * unaveraged

    p[z, z] += noise.counting_process_std**2 * throughput
    p[b, b] += noise.offset_std_a**2 * dt_s / OFFSET_DRIFT_S
    p[q, q] += noise.capacity_process_std**2 * abs(by_capacity)
    for state in (PackState.JOINT, PackState.RESISTANCE, PackState.POLARISATION):
        p[state, state] += noise.resistance_process_std**2 * abs(by_capacity)
    return nominal_soc


@equation
def project_pack(p: Array, h: Array, ph: Array) -> float:
    """Fill `ph` with P h, and return h' P h."""
    for i in range(len(h)):
        ph[i] = 0.0
    for j in range(len(h)):
        for i in range(len(h)):
            ph[i] += p[j, i] * h[j]
    total = 0.0
    for i in range(len(h)):
        total += h[i] * ph[i]
    return total


@equation
def error_mean_square(x: Array) -> float:
    """Of the model's error states. It is below 1 where the model is as good as its cell file states."""
    total = 0.0
    for i in range(PackState.OCV_ERROR, PackState.BRANCH_ERROR):
        total += x[i] ** 2
    return total / (PackState.BRANCH_ERROR - PackState.OCV_ERROR)


@equation
def correct_pack(
    x: Array, p: Array, ph: Array, innovation: float, variance: float, shares: tuple[float, float, float]
) -> None:
    """The Kalman update for one measurement, given P h and the innovation's variance S.

    The first three states, z, q and b, take only their `shares` of it. With w the share withheld from each
    state, the covariance for that gain is P' = P - (1 - w w') * (P h)(P h)' / S, element by element.
    """
    q = PackState.INVERSE_CAPACITY
    weight = 1.0 / variance
    for i in range(len(x)):
        x[i] += ph[i] * innovation * weight
        for j in range(len(x)):
            p[i, j] -= ph[i] * ph[j] * weight

    for i in range(len(shares)):
        withheld = (1.0 - shares[i]) * ph[i] * weight
        x[i] -= withheld * innovation
        for j in range(len(shares)):
            p[i, j] += withheld * (1.0 - shares[j]) * ph[j]

    x[PackState.HYSTERESIS] = min(max(x[PackState.HYSTERESIS], -1.0), 1.0)
    x[q] = min(max(x[q], MIN_INVERSE_CAPACITY), MAX_INVERSE_CAPACITY)
