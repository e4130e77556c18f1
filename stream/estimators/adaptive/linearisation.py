"""The cell file, linearised around one SOC and temperature. Each cell keeps its own, to save look-ups.

The overpotential is split into a fast, a middle and a slow part, whose errors are estimated apart.
The fast part is what `resistance_ohm` measures.
"""

import numpy as np

from stream.blocks import Array
from stream.compiled import equation, lean_kernel
from stream.estimators.adaptive.noise import NoiseModel, error_growth, load_error_fraction, ocv_error_v
from stream.models.circuit import (
    LONG_STEP_S,
    SHORT_STEP_S,
    Circuit,
    hysteresis_v,
    ocv,
    resistance,
    soc_at,
    step_share,
)
from stream.records import Record, Records, new_records

NEVER = -1e3  # a SOC or temperature so far from any real one that the first tick replaces it

# A linearisation holds this far from its point: to about 0.1 mV of the OCV and 1% of the resistance.
VALID_SOC = 0.002
VALID_K = 0.3

BROAD_SPAN_SOC = 0.025  # the filters take slopes over about their own uncertainty, to ignore small kinks
# They take more while SOC is unsure, so that an estimate that strays onto a knee is not sure of it.
# Not on a borrowed, sloping curve: SOC stays unsure there, and the span would hide the knee that ends a run.
BROAD_SPAN_SIGMAS = 1.5
FLAT_CURVE = 2.0  # a larger `NoiseModel.flatness` is an OCV that rises by less than FLAT_RISE_V
MIN_SLOPE_V = 1e-3  # keeps a division by the slope finite on a plateau
KNEE_SLOPE_CHANGE_V = 0.5  # a smaller change of slope is ordinary curvature
END_SPAN_SOC = 0.02  # past either end, the OCV continues with its mean slope over this span
SLOW_S = 100.0  # a branch belongs to the slow part as far as it has not relaxed in this time
PLATEAU_SIGMAS = 2.0  # a plateau counts if it is within this many standard deviations of the voltage
LINEAR_SOC_STD = 0.025  # the filter's own variance covers a plateau of this standard deviation


class Linearisation(Record):
    """Slopes are per unit of SOC. Each branch's resistance is kept beside this, in `branch_ohm`."""

    soc: float = NEVER  # where it was taken
    depletion: float = 0.0  # likewise; see `circuit.depletion`
    temperature_c: float = 0.0  # likewise, of the core
    ocv_v: float = 0.0
    slope_v: float = 0.0  # over VALID_SOC: for predicting the voltage
    broad_slope_v: float = 0.0  # over BROAD_SPAN_SOC or more: for the filters' gains
    hysteresis_v: float = 0.0
    ocv_error_v: float = 0.0  # a standard deviation
    load_error_fraction: float = 0.0  # likewise, over the overpotential
    error_growth: float = 1.0  # the factor in that for being near an end of the curve
    knee_error_v: float = 0.0  # the error of a straight line beside a knee of the OCV
    resistance_slope: float = 0.0  # the relative rise of the fast and middle parts toward empty
    short_ohm: float = 0.0  # SHORT_STEP_S into a step
    long_ohm: float = 0.0  # LONG_STEP_S into a step
    total_ohm: float = 0.0  # in the steady state
    series_ohm: float = 0.0


class BranchShares(Record):
    """How much of one RC branch's resistance counts toward each of these."""

    fast: float = 0.0  # the fast part, and so `short_ohm`
    long: float = 0.0  # `long_ohm`
    slow: float = 0.0  # the slow part


@equation
def update_shares(shares: Records, circuit: Circuit, temperature_c: float) -> None:
    for k in range(len(shares)):
        shares[k].fast = step_share(circuit, k, temperature_c, SHORT_STEP_S)
        shares[k].long = step_share(circuit, k, temperature_c, LONG_STEP_S)
        shares[k].slow = np.exp(-SLOW_S / circuit.tau_s[k])


@equation
def is_valid(point: Linearisation, soc: float, depletion: float, temperature_c: float) -> bool:
    distance_soc = abs(soc - point.soc) + abs(depletion - point.depletion)
    return distance_soc < VALID_SOC and abs(temperature_c - point.temperature_c) < VALID_K


@equation
def linearise(
    point: Linearisation,
    branch_ohm: Array,
    circuit: Circuit,
    shares: Records,
    noise: NoiseModel,
    soc: float,
    depletion: float,
    temperature_c: float,
    soc_std: float,
) -> None:
    """Fill `point` and its row of `branch_ohm`. `soc_std` is the uncertainty of the pack's SOC."""
    point.soc = soc
    point.depletion = depletion
    point.temperature_c = temperature_c

    point.ocv_v = _extended_ocv(circuit, soc, temperature_c)
    upper_v = _extended_ocv(circuit, soc + VALID_SOC, temperature_c)
    lower_v = _extended_ocv(circuit, soc - VALID_SOC, temperature_c)
    point.slope_v = (upper_v - lower_v) / (2.0 * VALID_SOC)

    span_soc = BROAD_SPAN_SOC
    if noise.flatness > FLAT_CURVE or not noise.borrowed_ocv:
        span_soc = max(BROAD_SPAN_SIGMAS * soc_std, span_soc)
    upper_v = _extended_ocv(circuit, soc + span_soc, temperature_c)
    lower_v = _extended_ocv(circuit, soc - span_soc, temperature_c)
    below = max((point.ocv_v - lower_v) / span_soc, MIN_SLOPE_V)
    above = max((upper_v - point.ocv_v) / span_soc, MIN_SLOPE_V)
    # The harmonic mean is close to the flatter side, so a knee does not make the filters overconfident.
    point.broad_slope_v = 2.0 * below * above / (below + above)
    point.knee_error_v = 0.5 * BROAD_SPAN_SOC * max(abs(above - below) - KNEE_SLOPE_CHANGE_V, 0.0)
    point.hysteresis_v = hysteresis_v(circuit, soc)
    point.ocv_error_v = ocv_error_v(noise, soc, point.slope_v, point.broad_slope_v, point.hysteresis_v)

    surface_soc = soc - depletion
    emptier_soc = surface_soc - BROAD_SPAN_SOC
    point.error_growth = error_growth(noise, surface_soc, max(above, below))
    point.load_error_fraction = load_error_fraction(noise, point.error_growth, temperature_c)
    point.series_ohm = resistance(circuit, 0, surface_soc, temperature_c)
    point.short_ohm = point.series_ohm
    point.long_ohm = point.series_ohm
    point.total_ohm = point.series_ohm
    here_ohm = point.series_ohm  # the fast and middle parts
    emptier_ohm = resistance(circuit, 0, emptier_soc, temperature_c)
    for k in range(len(shares)):
        ohm = resistance(circuit, 1 + k, surface_soc, temperature_c)
        branch_ohm[k] = ohm
        point.short_ohm += ohm * shares[k].fast
        point.long_ohm += ohm * shares[k].long
        point.total_ohm += ohm
        here_ohm += (1.0 - shares[k].slow) * ohm
        emptier_ohm += (1.0 - shares[k].slow) * resistance(circuit, 1 + k, emptier_soc, temperature_c)
    point.resistance_slope = max(emptier_ohm - here_ohm, 0.0) / (emptier_ohm * BROAD_SPAN_SOC)


@equation
def plateau_soc_std(circuit: Circuit, noise: NoiseModel, soc: float, temperature_c: float) -> float:
    """The standard deviation of SOC that a flat OCV around `soc` adds to the filter's own.

    The filter uses only the slope at its estimate, and would miss a plateau next to it.
    """
    rested_v = ocv(circuit, soc, temperature_c)
    error_v = PLATEAU_SIGMAS * noise.rest_error_v
    width = 0.0
    for edge_v in (rested_v - error_v, rested_v + error_v):
        width = max(width, abs(soc_at(circuit, edge_v, temperature_c) - soc))
    return max(width / PLATEAU_SIGMAS - LINEAR_SOC_STD, 0.0)


def linearise_grid(
    count: int, circuit: Circuit, shares: Records, noise: Records, temperature_c: float
) -> tuple[Records, Array]:
    """Update `shares`, and linearise at `count` even steps from empty to full. Also returns `branch_ohm`."""
    points = new_records(Linearisation, count)
    branch_ohm = np.empty((count, len(shares)))
    _fill_grid(points, branch_ohm, circuit, shares, noise, temperature_c)
    return points, branch_ohm


@lean_kernel
def _fill_grid(
    points: Records,
    branch_ohm: Array,
    circuit: Circuit,
    shares: Records,
    noise: Records,
    temperature_c: float,
) -> None:
    update_shares(shares, circuit, temperature_c)
    for n in range(len(points)):
        soc = n / (len(points) - 1.0)
        linearise(points[n], branch_ohm[n], circuit, shares, noise[0], soc, 0.0, temperature_c, 0.0)


@equation
def _extended_ocv(circuit: Circuit, soc: float, temperature_c: float) -> float:
    inside = min(max(soc, 0.0), 1.0)
    voltage_v = ocv(circuit, inside, temperature_c)
    if inside != soc:
        inward_v = ocv(circuit, min(max(soc, END_SPAN_SOC), 1.0 - END_SPAN_SOC), temperature_c)
        voltage_v += abs(voltage_v - inward_v) * (soc - inside) / END_SPAN_SOC
    return voltage_v
