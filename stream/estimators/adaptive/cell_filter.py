"""A small Kalman filter on each cell's difference from the pack. `CellState` names the letters.

    dz' = dz - dq I dt / Q
    dV  = OCV'(z) dz - dr fast - dp (middle + slow) + c de

Here `x` and `p` hold all cells, and `n` is one of them.
The assertions tell the compiler the size of `p`, so that it can use fixed offsets.
"""

import numpy as np

from stream.blocks import Array
from stream.compiled import equation
from stream.estimators.adaptive.noise import NoiseModel
from stream.estimators.adaptive.states import CELL_STATES, CellState

ERROR_CORRELATION_SOC = 1.0  # the SOC moved while a cell's own voltage error decays by 1/e
# Process noise over one whole unit of SOC moved, as shares of the spread between cells.
CAPACITY_PROCESS_RATIO = 0.03
RESISTANCE_PROCESS_RATIO = 0.3  # larger, since few cells have a thermistor of their own
SELF_DISCHARGE_VARIANCE_PER_S = 1e-10  # 0.3 points of SOC in a day
INDEPENDENT_SOC = 0.1  # cells this far apart no longer share the model's error
KNEE_PROCESS_STD = 0.2  # the process noise of such a cell's SOC at empty, over one whole unit of SOC moved
KNEE_DECAY_SOC = 0.1  # its variance falls by 1/e over this
KNEE_RANGE_SOC = 0.4  # above this, that is negligible
# Between dr and dp. A cold or old cell has more of both, while a loose joint raises only dr.
RESISTANCE_CORRELATION = 0.4


def cell_prior(noise: NoiseModel) -> Array:
    """The covariance of a cell that has never been read."""
    std = np.zeros(CELL_STATES)
    std[CellState.SOC] = noise.cell_soc_std
    std[CellState.INVERSE_CAPACITY] = noise.cell_capacity_std
    std[CellState.RESISTANCE] = noise.cell_resistance_std
    std[CellState.POLARISATION] = noise.cell_polarisation_std
    std[CellState.VOLTAGE_ERROR] = 1.0
    correlation = np.eye(CELL_STATES)
    correlation[CellState.RESISTANCE, CellState.POLARISATION] = RESISTANCE_CORRELATION
    correlation[CellState.POLARISATION, CellState.RESISTANCE] = RESISTANCE_CORRELATION
    return correlation * np.outer(std, std)


@equation
def unshared_error(soc_difference: float) -> float:
    """The share of the model's error that is a cell's own, because its SOC differs from the pack's."""
    return min(abs(soc_difference) * (1.0 / INDEPENDENT_SOC), 1.0)


@equation
def predict_cells(
    x: Array, p: Array, noise: NoiseModel, nominal_soc: float, loaded: bool, dt_s: float
) -> None:
    """Advance every cell. `nominal_soc` and `loaded` are as in `predict_pack`."""
    assert p.shape[1] == CELL_STATES and p.shape[2] == CELL_STATES
    dz = CellState.SOC
    dq = CellState.INVERSE_CAPACITY
    dr = CellState.RESISTANCE
    dp = CellState.POLARISATION
    de = CellState.VOLTAGE_ERROR

    by_capacity = nominal_soc if loaded else 0.0
    throughput = abs(by_capacity)
    decay = np.exp(-throughput / ERROR_CORRELATION_SOC)
    capacity_noise = (CAPACITY_PROCESS_RATIO * noise.cell_capacity_std) ** 2 * throughput
    resistance_noise = (RESISTANCE_PROCESS_RATIO * noise.cell_resistance_std) ** 2 * throughput
    polarisation_noise = (RESISTANCE_PROCESS_RATIO * noise.cell_polarisation_std) ** 2 * throughput
    for n in range(len(x)):
        x[n, dz] += nominal_soc * x[n, dq]
        x[n, de] *= decay
        for i in range(CELL_STATES):
            p[n, dz, i] += by_capacity * p[n, dq, i]
            p[n, de, i] *= decay
        for i in range(CELL_STATES):
            p[n, i, dz] += by_capacity * p[n, i, dq]
            p[n, i, de] *= decay
        p[n, dz, dz] += SELF_DISCHARGE_VARIANCE_PER_S * dt_s
        p[n, dq, dq] += capacity_noise
        p[n, dr, dr] += resistance_noise
        p[n, dp, dp] += polarisation_noise
        p[n, de, de] += 1.0 - decay * decay


@equation
def widen_at_knee(x: Array, p: Array, pack_soc: float, throughput: float) -> None:
    """Cells that are apart in SOC meet the errors of the OCV's knee at different times."""
    if pack_soc > KNEE_RANGE_SOC:
        return
    dz = CellState.SOC
    spread2 = 0.0
    for n in range(len(x)):
        spread2 += x[n, dz] ** 2
    spread2 /= len(x)
    variance = KNEE_PROCESS_STD**2 * np.exp(-max(pack_soc, 0.0) / KNEE_DECAY_SOC) * throughput
    for n in range(len(x)):
        p[n, dz, dz] += variance * min((x[n, dz] ** 2 + spread2) * INDEPENDENT_SOC**-2, 1.0)


@equation
def project_cell(
    p: Array, ph: Array, n: int, slope_v: float, fast_v: float, lagging_v: float, error_v: float
) -> float:
    """Fill cell n's row of `ph` with P h, and return h' P h. `lagging_v` is the middle and slow parts."""
    assert p.shape[1] == CELL_STATES and p.shape[2] == CELL_STATES
    for i in range(CELL_STATES):
        ph[n, i] = (
            p[n, CellState.SOC, i] * slope_v
            - p[n, CellState.RESISTANCE, i] * fast_v
            - p[n, CellState.POLARISATION, i] * lagging_v
            + p[n, CellState.VOLTAGE_ERROR, i] * error_v
        )
    return (
        ph[n, CellState.SOC] * slope_v
        - ph[n, CellState.RESISTANCE] * fast_v
        - ph[n, CellState.POLARISATION] * lagging_v
        + ph[n, CellState.VOLTAGE_ERROR] * error_v
    )


@equation
def correct_cell(
    x: Array, p: Array, ph: Array, n: int, innovation: float, weight: float, capacity_share: float
) -> None:
    """The Kalman update of cell n, given P h and one over the innovation's variance.

    dq takes only a share of its update, as q does in `correct_pack`.
    """
    assert p.shape[1] == CELL_STATES and p.shape[2] == CELL_STATES
    # In a tuple, the compiler keeps P h in registers while it writes to P. List every state, in order.
    column = (
        ph[n, CellState.SOC],
        ph[n, CellState.INVERSE_CAPACITY],
        ph[n, CellState.RESISTANCE],
        ph[n, CellState.POLARISATION],
        ph[n, CellState.VOLTAGE_ERROR],
    )
    for i in range(CELL_STATES):
        x[n, i] += column[i] * (innovation * weight)
        for j in range(CELL_STATES):
            p[n, i, j] -= column[i] * column[j] * weight

    dq = CellState.INVERSE_CAPACITY
    withheld = (1.0 - capacity_share) * ph[n, dq]
    x[n, dq] -= withheld * innovation * weight
    p[n, dq, dq] += withheld**2 * weight
