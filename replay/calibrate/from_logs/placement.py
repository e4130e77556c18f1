"""Where between empty and full a measured piece of the OCV lies, which decides the capacity.

Logs measure voltage over charge. Unless they run from full to empty, only the starting file's curve says how
much charge lies beyond them. So the capacity is the piece's charge, over the SOC between its two end voltages
on that curve. It is as uncertain as cells differ in SOC at those voltages: hardly at all near full and empty.
"""

from dataclasses import dataclass, replace

import numpy as np

from replay.calibrate.from_logs.corrections import matern
from replay.calibrate.from_logs.solve import Solution
from replay.calibrate.regression import OCV_SOC, rising
from stream.blocks import Array

POINTS = 41  # of a piece, evenly over its charge
GROSS_ERROR_V = 0.15  # a reading that the model misses by this does not show where the piece ends
POINT_STD_V = 0.004
DROP_STD_SHARE = 0.3  # of the drop under load, which the OCV may have taken up
EMPTY_DROP_STD_SHARE = 1.0  # likewise at the emptiest point, where resistance may rise to several times
LIGHT_LOAD_QUANTILE = 0.1  # the lightest loads near a point are those that show its OCV

# At one voltage, the built-in nickel-based cells differ in SOC by about this much.
APART_AT_SOC = (0.0, 0.01, 0.02, 0.05, 0.2, 0.8, 0.93, 1.0)
APART_STD_SOC = (0.0, 0.02, 0.028, 0.05, 0.06, 0.06, 0.04, 0.0)
APART_LENGTH_V = 0.3  # over which that difference is correlated
END_STD_SOC = 0.007  # where a curve ends is a convention
LEAST_END_SOC = 0.001  # of the starting curve that is taken to lie beyond each end of a piece
# That difference is scaled within these by how far the piece bends away from the starting curve.
UNLIKENESS = (0.7, 1.5)

NOMINAL_STD = 0.12  # of the pack file's capacity: a data sheet's, for a cell of some age
WRONG_NOMINAL_ODDS = 0.02  # the weight of any capacity, however far from it: the setting may be wrong
SPAN_POINTS = 1000


@dataclass(frozen=True)
class Piece:
    """The part of the OCV that logs have covered. Each field is (POINTS,), from its emptiest point."""

    charge_ah: Array  # from 0
    voltage_v: Array
    lightest_drop_v: Array  # the load's drop in the calmest readings near each point

    @property
    def slope_v_per_ah(self) -> Array:
        return np.gradient(self.voltage_v, self.charge_ah)


@dataclass(frozen=True)
class Placement:
    capacity_ah: float
    capacity_std: float  # as a fraction
    unlikeness: float  # how far the piece bends from the starting curve, in usual differences between cells


def covered_soc(solution: Solution) -> Array:
    """The SOC of every reading that the model explains, within 0..1."""
    soc = np.clip(np.concatenate([each.soc for each in solution.responses]), 0.0, 1.0)
    explained = np.abs(np.concatenate([each.error_v for each in solution.responses])) < GROSS_ERROR_V
    return soc[explained] if explained.any() else soc


def measured_piece(solution: Solution) -> Piece:
    covered = covered_soc(solution)
    points = np.linspace(covered.min(), max(covered.max(), covered.min() + 1e-3), POINTS)
    soc = np.concatenate([each.soc for each in solution.responses])
    drop_v = np.abs(np.concatenate([each.drop_v for each in solution.responses]))
    nearest = np.clip(np.round((soc - points[0]) / (points[1] - points[0])), 0, POINTS - 1).astype(int)
    seen = np.unique(nearest)
    lightest_v = [np.quantile(drop_v[nearest == point], LIGHT_LOAD_QUANTILE) for point in seen]
    return Piece(
        (points - points[0]) * solution.capacity_ah,
        np.interp(points, OCV_SOC, solution.rising_ocv_v),
        np.interp(points, points[seen], lightest_v),
    )


def place(piece: Piece, start_v: Array) -> Placement:
    """Find the capacity. `start_v` is the starting file's OCV at `OCV_SOC`."""
    soc = np.interp(piece.voltage_v, start_v, OCV_SOC)
    span = max(soc[-1] - soc[0], END_STD_SOC)
    apart = np.interp(soc, APART_AT_SOC, APART_STD_SOC)
    covariance = np.outer(apart, apart) * matern(piece.voltage_v, APART_LENGTH_V)

    along = np.linspace(0.0, 1.0, POINTS)
    off_chord = np.eye(POINTS)
    off_chord[:, [0, -1]] -= np.c_[1.0 - along, along]
    usual = np.trace(off_chord @ covariance @ off_chord.T) + POINTS * END_STD_SOC**2
    unlikeness = float(np.linalg.norm(off_chord @ soc) / np.sqrt(usual))

    ends = [0, -1]
    error_v = np.hypot(POINT_STD_V, piece.lightest_drop_v[ends] * [EMPTY_DROP_STD_SHARE, DROP_STD_SHARE])
    above, below = (np.interp(piece.voltage_v[ends] + sign * error_v, start_v, OCV_SOC) for sign in (1, -1))
    variance = (
        np.clip(unlikeness, *UNLIKENESS) ** 2
        * (covariance[0, 0] + covariance[-1, -1] - 2 * covariance[0, -1])
        + (((above - below) / 2) ** 2 + END_STD_SOC**2).sum()
    )
    return Placement(float(piece.charge_ah[-1] / span), float(np.sqrt(variance) / span), unlikeness)


def with_nominal(placement: Placement, piece: Piece, nominal_ah: float) -> Placement:
    """Weigh the logs' capacity against the pack file's. No capacity is below the piece's charge.

    Without that bound, vague logs would leave no charge below a run that ended under heavy load.
    """
    charge_ah = piece.charge_ah[-1]
    logs_span = charge_ah / placement.capacity_ah
    span = np.linspace(0.0, 1.0, SPAN_POINTS + 1)[1:]
    weight = np.exp(-0.5 * ((span / logs_span - 1.0) / placement.capacity_std) ** 2)
    apart = np.log(charge_ah / span / nominal_ah)
    weight *= np.exp(-0.5 * (apart / NOMINAL_STD) ** 2) + WRONG_NOMINAL_ODDS
    mean = np.average(apart, weights=weight)
    std = float(np.sqrt(np.average((apart - mean) ** 2, weights=weight)))
    return replace(placement, capacity_ah=float(nominal_ah * np.exp(mean)), capacity_std=std)


def whole_curve(piece: Piece, start_v: Array, capacity_ah: float) -> Array:
    """(OCV_SOC,) the piece, with the starting file's curve beyond it, stretched to fill the capacity.

    The charge that the piece leaves over goes to its two ends, in the starting file's proportion.
    """
    span = min(piece.charge_ah[-1] / capacity_ah, 1.0)
    below, above = np.interp(piece.voltage_v[[0, -1]], start_v, OCV_SOC) * [1, -1] + [0, 1] + LEAST_END_SOC
    low = (1.0 - span) * below / (below + above)
    high = low + span
    curve_v = np.interp(OCV_SOC, np.linspace(low, high, POINTS), piece.voltage_v)
    lower = np.interp(below * OCV_SOC / max(low, 1e-9), OCV_SOC, start_v)
    upper = np.interp(1.0 - above * (1.0 - OCV_SOC) / max(1.0 - high, 1e-9), OCV_SOC, start_v)
    # Where the piece passes the starting curve's end, its own slope carries on.
    slopes_v = piece.slope_v_per_ah[[0, -1]] * capacity_ah
    if piece.voltage_v[0] <= start_v[0]:
        lower = piece.voltage_v[0] + slopes_v[0] * (OCV_SOC - low)
    if piece.voltage_v[-1] >= start_v[-1]:
        upper = piece.voltage_v[-1] + slopes_v[1] * (OCV_SOC - high)
    return rising(np.where(low > OCV_SOC, lower, np.where(high < OCV_SOC, upper, curve_v)))
