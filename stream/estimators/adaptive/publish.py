"""From the filters' states to the published columns."""

from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stream.blocks import Array, Flag
from stream.columns import ESTIMATE_COLUMNS
from stream.compiled import equation
from stream.estimators.adaptive.cell_filter import unshared_error
from stream.estimators.adaptive.memory import Memory, Mode, Workspace
from stream.estimators.adaptive.mismatch import published_variance
from stream.estimators.adaptive.noise import NoiseModel, flat_curve_soc_std
from stream.estimators.adaptive.pack_filter import error_mean_square
from stream.estimators.adaptive.states import CellState, PackState

OWN_CELL_COLUMNS = ("soc_relative_std", "capacity_relative_std", "resistance_relative_std")
CELL_COLUMNS = (*ESTIMATE_COLUMNS, *OWN_CELL_COLUMNS, "predicted_v")
PACK_COLUMNS = ("current_bias_a", "current_bias_std_a", "hysteresis", "soc_mismatch_std")

OUTSIDE_SOC = 0.03  # a cell this far past either end of the OCV curve is flagged
# The SOC cannot move at rest. If its estimate does, the cells relax unlike the model, and may go on to.
REMAINING_DRIFT_SHARE = 0.7  # of the recent drift
# An odd cell's capacity is held back by its prior, and scaled by any error of the OCV's slope.
ODD_CAPACITY = 0.04  # the variance of its difference from the pack has doubled at this difference
MAX_MISFIT_SIGMAS = 3.0  # past this, the SOC rests on the count, whose error grows no further
MIN_FACTOR = 0.1  # on the cell file's resistance or inverse capacity: keeps a wild estimate physical
# Two cells' resistances can be compared no better than this, since one may just be warmer.
RELATIVE_OHM_FLOOR = 0.4  # of the spread between cells
# A light load may show no drop at all on a coarse BMS. SOH is one over the resistance, so it is unknown
# while that is below both this share of the baseline and this many of its own standard deviations.
LOW_OHM_SHARE = 0.75
RESOLVED_SIGMAS = 4.0

# Variances for the pseudo-measurements of `blend_soc`.
NO_CAPACITY_MEASUREMENT = 1e6  # so large that it has no effect
NO_OFFSET_MEASUREMENT_A2 = 1e12  # likewise
MIN_OFFSET_VARIANCE_A2 = 1e-12  # avoids a division by zero if the pack file rules out any offset


def _positions(name: str, columns: tuple[str, ...]) -> Any:
    return IntEnum(name, [column.upper() for column in columns], start=0)


CellColumn = _positions("CellColumn", CELL_COLUMNS)
PackColumn = _positions("PackColumn", PACK_COLUMNS)


class Outputs(NamedTuple):
    """A block's columns. The kernel must write every element."""

    cells: Array  # (columns, T, N) indexed by CellColumn
    pack: Array  # (columns, T) indexed by PackColumn
    flags: NDArray[np.int32]  # (T, N)


def new_outputs(ticks: int, cells: int) -> Outputs:
    return Outputs(
        np.empty((len(CELL_COLUMNS), ticks, cells)),
        np.empty((len(PACK_COLUMNS), ticks)),
        np.empty((ticks, cells), dtype=np.int32),
    )


@equation
def blend_soc(x: Array, p: Array, noise: NoiseModel) -> tuple[float, float]:
    """The pack's SOC and its variance, given that many cell files fit and many sensors are good.

    The filter's priors for q and b are wide, to cover the other packs.
    A narrow prior equals the wide one with a pseudo-measurement of q = 1 or b = 0.
    So all four combinations of wide and narrow follow from the one filter.
    Each is weighted by how well the data agree with it: the Savage-Dickey ratio.
    """
    z = PackState.SOC
    q = PackState.INVERSE_CAPACITY
    b = PackState.OFFSET
    c = PackState.CURVE_SHIFT  # the true SOC is z - c
    zq = p[z, q] - p[c, q]
    zb = p[z, b] - p[c, b]
    zz = p[z, z] - 2.0 * p[z, c] + p[c, c]
    typical_q = noise.typical_capacity_std**2
    typical_b = (noise.typical_offset_ratio * noise.offset_std_a) ** 2 + MIN_OFFSET_VARIANCE_A2
    total_weight = first_moment = second_moment = 0.0
    for b_noise in (NO_OFFSET_MEASUREMENT_A2, typical_b):
        for q_noise in (NO_CAPACITY_MEASUREMENT, typical_q):
            # S is the innovations' covariance, and the pulls are S^-1 times the innovations.
            qq = p[q, q] + q_noise
            bb = p[b, b] + b_noise
            qb = p[q, b]
            inverse_determinant = 1.0 / (qq * bb - qb * qb)
            q_pull = (bb * (1.0 - x[q]) + qb * x[b]) * inverse_determinant
            b_pull = (-qq * x[b] - qb * (1.0 - x[q])) * inverse_determinant
            sigmas2 = (1.0 - x[q]) * q_pull - x[b] * b_pull
            prior_determinant = (noise.capacity_std**2 + q_noise) * (noise.offset_std_a**2 + b_noise)
            weight = np.sqrt(prior_determinant * inverse_determinant) * np.exp(-0.5 * sigmas2)

            shift = zq * q_pull + zb * b_pull
            explained = zq**2 * bb - 2.0 * zq * zb * qb + zb**2 * qq
            total_weight += weight
            first_moment += weight * shift
            second_moment += weight * (shift**2 - explained * inverse_determinant)
    mean_shift = first_moment / total_weight
    return x[z] - x[c] + mean_shift, max(zz + second_moment / total_weight - mean_shift**2, 0.0)


@equation
def _pack_soc(memory: Memory, noise: NoiseModel) -> tuple[float, float]:
    """The published SOC of the pack, and its variance with all that the filter leaves out."""
    x = memory.pack_x
    status = memory.pack_status[0]
    soc, variance = blend_soc(x, memory.pack_p, noise)
    shift_variance = memory.pack_p[PackState.CURVE_SHIFT, PackState.CURVE_SHIFT]
    mismatch = memory.mismatch[0]
    # The mean over the drive leaves out the approach to the cut-off, where the model may fail within minutes.
    present_sigmas2 = min(error_mean_square(x) / (1.0 + mismatch.level), MAX_MISFIT_SIGMAS**2)
    misfit = noise.misfit_variance_share * max(mismatch.error_sigmas2, present_sigmas2)
    variance += misfit * max(variance - shift_variance, 0.0) + noise.soc_std_floor**2
    variance += published_variance(mismatch, memory.pack_p)
    variance -= shift_variance  # counted above already
    variance += flat_curve_soc_std(noise, soc) ** 2  # the filter averages it, but one run meets it only once
    variance += (REMAINING_DRIFT_SHARE * status.rest_drift_soc) ** 2
    variance += status.gap_soc_std**2 + status.plateau_soc_std**2
    return soc, variance


@equation
def publish(
    memory: Memory, work: Workspace, noise: NoiseModel, capacity_ah: float, t: int, outputs: Outputs
) -> None:
    """Write tick t of all columns but `predicted_v`.

    With s the cell file's resistance and c the size of its fast error e, R = s (1 + a + dr + c e) + j R_j.
    """
    x = memory.pack_x
    p = memory.pack_p
    cell_x = memory.cell_x
    cell_p = memory.cell_p
    out = outputs.cells
    a = PackState.RESISTANCE
    j = PackState.JOINT
    e = PackState.FAST_ERROR

    outputs.pack[PackColumn.CURRENT_BIAS_A, t] = x[PackState.OFFSET]
    outputs.pack[PackColumn.CURRENT_BIAS_STD_A, t] = np.sqrt(p[PackState.OFFSET, PackState.OFFSET])
    outputs.pack[PackColumn.HYSTERESIS, t] = x[PackState.HYSTERESIS]
    outputs.pack[PackColumn.SOC_MISMATCH_STD, t] = np.sqrt(published_variance(memory.mismatch[0], p))

    # What the cells share is read once, since the compiler would read it again after every write.
    pack_soc, soc_variance = _pack_soc(memory, noise)
    inverse_capacity = x[PackState.INVERSE_CAPACITY]
    capacity_variance = p[PackState.INVERSE_CAPACITY, PackState.INVERSE_CAPACITY]
    fast_factor = 1.0 + x[a]
    lagging_factor = fast_factor + x[PackState.POLARISATION]
    fast_error = x[e]
    middle_error = noise.middle_error_ratio * x[PackState.MIDDLE_ERROR]
    joint_ohm = work.joint_ohm * x[j]
    aa = p[a, a]
    ae = p[a, e]
    ee = p[e, e]
    aj = work.joint_ohm * p[a, j]
    ej = work.joint_ohm * p[e, j]
    jj = work.joint_ohm**2 * p[j, j]
    floor = (RELATIVE_OHM_FLOOR * noise.cell_resistance_std) ** 2

    for n in range(len(cell_x)):
        cell = memory.cell_status[n]
        point = memory.linearisations[n]
        baseline = memory.baseline[n]
        outputs.flags[t, n] = Flag.RESET.value if cell.reset_flag_s > 0.0 else 0
        if cell.mode == Mode.UNINITIALISED:
            for column in range(CellColumn.PREDICTED_V):
                out[column, t, n] = np.nan
            continue

        soc = pack_soc + cell_x[n, CellState.SOC]
        if abs(soc - 0.5) > 0.5 + OUTSIDE_SOC:
            outputs.flags[t, n] |= Flag.OUTSIDE_MODEL.value
        own_variance = cell_p[n, CellState.SOC, CellState.SOC]
        out[CellColumn.SOC, t, n] = soc
        out[CellColumn.SOC_STD, t, n] = np.sqrt(soc_variance + own_variance)
        out[CellColumn.SOC_RELATIVE_STD, t, n] = np.sqrt(own_variance)

        size = 1.0 / max(inverse_capacity + cell_x[n, CellState.INVERSE_CAPACITY], MIN_FACTOR)
        own_variance = cell_p[n, CellState.INVERSE_CAPACITY, CellState.INVERSE_CAPACITY]
        own_variance *= 1.0 + (cell_x[n, CellState.INVERSE_CAPACITY] * (1.0 / ODD_CAPACITY)) ** 2
        fractional_std = np.sqrt((capacity_variance + own_variance) * size**2 + noise.gain_std**2)
        out[CellColumn.CAPACITY_AH, t, n] = capacity_ah * size
        out[CellColumn.CAPACITY_STD_AH, t, n] = capacity_ah * size * fractional_std
        out[CellColumn.SOH_CAPACITY, t, n] = size * baseline.inverse_capacity
        out[CellColumn.CAPACITY_RELATIVE_STD, t, n] = np.sqrt(own_variance) * size

        s = point.short_ohm
        c = noise.fast_error_ratio * point.load_error_fraction
        min_ohm = MIN_FACTOR * s
        persistent_ohm = max(s * (fast_factor + cell_x[n, CellState.RESISTANCE]) + joint_ohm, min_ohm)
        present_ohm = max(persistent_ohm + s * c * fast_error, min_ohm)
        baseline_ohm = max(s * baseline.resistance_factor + work.joint_ohm * baseline.joint, min_ohm)
        unshared = c * unshared_error(cell_x[n, CellState.SOC])
        own_variance = s * s * (cell_p[n, CellState.RESISTANCE, CellState.RESISTANCE] + floor + unshared**2)
        common_variance = s * s * (aa + 2.0 * c * ae + c * c * ee) + 2.0 * s * (aj + c * ej) + jj
        std_ohm = np.sqrt(max(common_variance, 0.0) + own_variance + (noise.gain_std * present_ohm) ** 2)
        lagging = lagging_factor + cell_x[n, CellState.POLARISATION]
        lagging = max(lagging + point.load_error_fraction * middle_error, MIN_FACTOR)
        out[CellColumn.RESISTANCE_OHM, t, n] = present_ohm
        out[CellColumn.RESISTANCE_STD_OHM, t, n] = std_ohm
        out[CellColumn.RESISTANCE_10S_OHM, t, n] = present_ohm + (point.long_ohm - s) * lagging
        unresolved = persistent_ohm < min(LOW_OHM_SHARE * baseline_ohm, RESOLVED_SIGMAS * std_ohm)
        out[CellColumn.SOH_RESISTANCE, t, n] = np.nan if unresolved else baseline_ohm / persistent_ohm
        out[CellColumn.RESISTANCE_RELATIVE_STD, t, n] = np.sqrt(own_variance) / present_ohm
