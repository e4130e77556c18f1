"""Estimate from the residuals whether the cell file is of another cell, and allow for that in the SOC.

A wrong OCV curve hardly shows in the voltage, since a wrong SOC explains it as well. A wrong resistance
and relaxation show within a minute of driving. So these signs decide whether the file is wrong.
If it is, the true SOC may lie off the file's curve, by as much as the curves of different cells differ.
That shift is the state c. The filter then leans on the counted charge, and learns capacity more slowly.
"""

import numpy as np

from stream.blocks import Array
from stream.compiled import equation
from stream.estimators.adaptive.linearisation import Linearisation
from stream.estimators.adaptive.noise import NoiseModel
from stream.estimators.adaptive.pack_filter import WHOLE_UPDATE, correct_pack, error_mean_square
from stream.estimators.adaptive.states import PackState
from stream.models.circuit import Circuit, Curve
from stream.records import Record

# The signs of a wrong file. Each limit is a little beyond what the tuning cycles show with their own file,
# cold, aged and with a loose joint. A ratio is the natural logarithm of the estimate over the file's.
LOW_FAST_RATIO = 0.28  # little makes a cell's resistance fall, so a lower one says more
HIGH_FAST_RATIO = 0.48  # busbars and joints add to it
LOW_LAGGING_RATIO = 0.38
HIGH_LAGGING_RATIO = 0.47  # ageing adds to it
HIGH_COMMON_RATIO = 0.7  # of the smaller of the two, which no joint explains
ROUGH_FILE_FRACTION = 0.09  # a file that states a larger error under load is allowed that much more
LOW_RESISTANCE = 0.75  # of -a
ERROR_SIGMAS = 1.6  # the root mean square of the model's error states
SMALL_CAPACITY = 0.35  # of q - 1
LARGE_CAPACITY = 0.14  # of 1 - q: ageing explains only a smaller one
OVERFULL_V = 0.07  # a voltage above the file's full one, without a charging current
COLD_C = 15.0  # below this, even the cell's own file has its relaxation wrong
COLD_DOUBLING_K = 40.0  # its limits have doubled this far below

# The score is the length of the vector of signs over their limits. `level` rises from 0 to 1 between these.
SUSPECT_SCORE = 1.0
CERTAIN_SCORE = 1.3
# It is raised for a pack that stops at the usual full voltage, though its file goes higher.
USUAL_FULL_SCORE = 0.8
USUAL_FULL_WITHIN_V = 0.04
USUAL_FULL_SAG_V = 0.06  # a cold cell's highest voltage may be this far below

MIN_RATIO = 0.1  # keeps the logarithm finite
NEAR_EMPTY_SOC = 0.1  # below this even the cell's own file is far off; signs count in full from twice this
COLD_EMPTY_K = 10.0  # a cold cell nears empty sooner: that SOC has doubled this far below COLD_C
FIRST_EVIDENCE_SOC = 0.002  # the SOC moved after which the signs count by half
FIRST_LAGGING_SOC = 0.01  # likewise for the relaxation, which at first is that of an unseen, earlier load
AVERAGING_SOC = 0.15  # they are averaged over this much
FORGETTING_SOC = 3.0  # without signs, `level` fades over as much SOC as it was found in, up to this
PROVEN_SOC = 0.3  # a file without signs over this much is trusted at its knee too
VOLTAGE_AVERAGING_S = 5.0
MAX_VOLTAGE_GAIN = 0.3  # so that one reading cannot set the highest voltage

# The mean OCV of the built-in 4.2 V cells, which the pack's probably have if they are not the file's.
USUAL_SOC = np.array([0.0, 0.04, 0.1, 0.2, 0.3, 0.5, 0.7, 0.9, 1.0])
USUAL_OCV_V = np.array([2.66, 3.15, 3.34, 3.47, 3.57, 3.72, 3.91, 4.08, 4.18])
USUAL_FULL_V = float(USUAL_OCV_V[-1])
USUAL_SLOPE_V = 1.0  # for each unit of SOC
USUAL_SPREAD_SOC = 0.05  # the standard deviation of SOC at one voltage, between such cells
DISTANCE_SHARE = 0.7  # of the file's distance from that curve: two standard deviations cover it well
# No built-in 4.2 V cell is further from it. A 4.2 V file that is was probably fitted to an unusual cell.
MAX_DISTANCE_SOC = 0.08
NICKEL_MIDDLE_V = 3.5  # a file with less at half charge is of another chemistry, and is not compared with it
KNEE_SOC = 0.2  # below this, another cell's curve may be off by any voltage
EMPTY_SPREAD_SHARE = 0.7  # all cells are empty at about the same voltage, so the spread shrinks to this
CURVE_POINTS = 21
SHIFT_CORRELATION_SOC = 1.0  # the SOC moved while c decays by 1/e
MAX_EXCESS_VARIANCE = 4.0  # large errors at most double that spread
WRONG_LOAD_VARIANCE = 4.0  # what a wrong file adds to the unit variance of each error under load
WRONG_RESISTANCE_STD = 0.4  # and to the priors of a and p
WRONG_POLARISATION_STD = 0.3
# A SOC that was started under load is off by this share of the drop that the file put down to the load.
WRONG_START_SHARE = 0.4
START_REST_S = 300.0  # a rest then shows the SOC, with this time constant


class Mismatch(Record):
    """It lasts from run to run, for as long as the cell file stays the same."""

    evidence_soc: float = 0.0  # the SOC moved under a sound current, up to FORGETTING_SOC
    fast_ratio: float = 0.0  # these three are means over the recent load
    lagging_ratio: float = 0.0
    error_sigmas2: float = 0.0
    recent_v: float = USUAL_FULL_V - 2.0 * USUAL_FULL_WITHIN_V  # the cells' mean, while not charging
    highest_v: float = 0.0  # the highest of that
    highest_ocv_v: float = 0.0  # by the file, under load: a cold cell's voltage falls before it is averaged
    score: float = 0.0
    level: float = 0.0  # from 0 for the cell's own file to 1 for another cell's
    soc_variance: float = 0.0  # what a wrong file adds at the present SOC: the prior variance of c
    start_soc_std: float = 0.0  # what it adds if the SOC was started under load
    loosened_level: float = 0.0  # what the priors of the resistances have been widened for
    allowed_level: float = 0.0  # these two are what the filter's variance of c has been widened for
    allowed_overfull_soc: float = 0.0
    allowed_capacity_variance: float = 0.0  # likewise, what has been added to that of q


def borrowed_soc_std(circuit: Circuit) -> Array:
    """The error of SOC if the file is another cell's, at even steps from empty to full."""
    soc = np.linspace(0.0, 1.0, CURVE_POINTS)
    ocv_v = np.interp(soc, np.linspace(0.0, 1.0, len(circuit.curves)), circuit.curves[:, Curve.OCV_V])
    distance = np.interp(ocv_v, USUAL_OCV_V, USUAL_SOC) - soc
    if ocv_v[-1] < USUAL_FULL_V + OVERFULL_V:
        distance = np.clip(distance, -MAX_DISTANCE_SOC, MAX_DISTANCE_SOC)
    share = DISTANCE_SHARE if np.median(ocv_v) > NICKEL_MIDDLE_V else 0.0
    return np.hypot(
        USUAL_SPREAD_SOC * np.clip(soc / NEAR_EMPTY_SOC, EMPTY_SPREAD_SHARE, 1.0), share * distance
    )


def note_start(mismatch: Mismatch, driving_v: float) -> None:
    """The SOC has been initialised, with `driving_v` put down to the load before it."""
    mismatch.allowed_level = 0.0
    mismatch.loosened_level = 0.0
    mismatch.start_soc_std = WRONG_START_SHARE * driving_v / USUAL_SLOPE_V


@equation
def observe_load(
    mismatch: Mismatch, x: Array, point: Linearisation, noise: NoiseModel, joint_ohm: float, moved_soc: float
) -> None:
    """Average the signs that a load shows. `point` is any cell's, and `moved_soc` the tick's throughput."""
    fraction = point.load_error_fraction
    factor = 1.0 + x[PackState.RESISTANCE]
    fast = factor + x[PackState.JOINT] * joint_ohm / point.short_ohm
    fast += fraction * noise.fast_error_ratio * x[PackState.FAST_ERROR]
    lagging = factor + x[PackState.POLARISATION]
    lagging += fraction * noise.middle_error_ratio * x[PackState.MIDDLE_ERROR]
    lagging = 1.0 + (lagging - 1.0) / max(noise.load_error_fraction / ROUGH_FILE_FRACTION, 1.0)
    cold = 1.0 + max(COLD_C - point.temperature_c, 0.0) / COLD_DOUBLING_K
    sigmas2 = error_mean_square(x) / (1.0 + mismatch.level)

    near_empty_soc = NEAR_EMPTY_SOC * (1.0 + max(COLD_C - point.temperature_c, 0.0) / COLD_EMPTY_K)
    weight = moved_soc * min(max(point.soc / near_empty_soc - 1.0, 0.0), 1.0) / point.error_growth
    mismatch.highest_ocv_v = max(mismatch.highest_ocv_v, point.ocv_v)
    mismatch.evidence_soc = min(mismatch.evidence_soc + weight, FORGETTING_SOC)
    averaged_soc = min(mismatch.evidence_soc, AVERAGING_SOC)
    gain = min(weight / (averaged_soc + FIRST_EVIDENCE_SOC), 1.0)
    mismatch.fast_ratio += gain * (np.log(max(fast, MIN_RATIO)) - mismatch.fast_ratio)
    lagging_gain = min(weight / (averaged_soc + FIRST_LAGGING_SOC), 1.0)
    mismatch.lagging_ratio += lagging_gain * (np.log(max(lagging, MIN_RATIO)) / cold - mismatch.lagging_ratio)
    mismatch.error_sigmas2 += gain * (sigmas2 - mismatch.error_sigmas2)
    mismatch.level *= 1.0 - min(weight / (mismatch.evidence_soc + FIRST_EVIDENCE_SOC), 1.0)


@equation
def observe_voltage(mismatch: Mismatch, mean_v: float, interval_s: float) -> None:
    """Follow the cells' mean voltage while no current charges them. It is then at most their OCV."""
    gain = min(interval_s / VOLTAGE_AVERAGING_S, MAX_VOLTAGE_GAIN)
    mismatch.recent_v += gain * (mean_v - mismatch.recent_v)
    mismatch.highest_v = max(mismatch.highest_v, min(mismatch.recent_v, mean_v))


@equation
def stops_at_usual_full(mismatch: Mismatch, full_v: float) -> bool:
    """Whether the pack has been no fuller than a full 4.2 V cell, though its file goes higher."""
    by_file = abs(max(mismatch.highest_v, mismatch.highest_ocv_v) - USUAL_FULL_V) < USUAL_FULL_WITHIN_V
    # The file's OCV may overshoot while the SOC is unsure, so the voltage itself counts too.
    by_voltage = -USUAL_FULL_SAG_V < mismatch.highest_v - USUAL_FULL_V < USUAL_FULL_WITHIN_V
    return (by_file or by_voltage) and full_v > USUAL_FULL_V + OVERFULL_V


@equation
def _common_ratio(mismatch: Mismatch) -> float:
    """How far the resistance and the relaxation are both above the file's. A joint raises only the first."""
    return max(min(mismatch.fast_ratio, mismatch.lagging_ratio), 0.0)


@equation
def judge_file(mismatch: Mismatch, x: Array, noise: NoiseModel, full_v: float) -> None:
    """Update the score, and raise `level` to it."""
    fast_limit = HIGH_FAST_RATIO if mismatch.fast_ratio > 0.0 else LOW_FAST_RATIO
    lagging_limit = HIGH_LAGGING_RATIO if mismatch.lagging_ratio > 0.0 else LOW_LAGGING_RATIO
    shrinkage = x[PackState.INVERSE_CAPACITY] - 1.0
    # Over many cycles a can trade with j and p, and a fall that p makes good is no sign.
    resistance = x[PackState.RESISTANCE] + max(x[PackState.POLARISATION], 0.0)
    squares = (
        (mismatch.fast_ratio / fast_limit) ** 2
        + (mismatch.lagging_ratio / lagging_limit) ** 2
        + (_common_ratio(mismatch) / HIGH_COMMON_RATIO) ** 2
        + (min(resistance, 0.0) / LOW_RESISTANCE) ** 2
        + mismatch.error_sigmas2 / ERROR_SIGMAS**2
        + (shrinkage / (SMALL_CAPACITY if shrinkage > 0.0 else LARGE_CAPACITY)) ** 2
        + (max(mismatch.highest_v - full_v, 0.0) / OVERFULL_V) ** 2
    )
    mismatch.score = np.sqrt(squares) / noise.flatness
    if stops_at_usual_full(mismatch, full_v):
        mismatch.score += USUAL_FULL_SCORE
    level = (mismatch.score - SUSPECT_SCORE) / (CERTAIN_SCORE - SUSPECT_SCORE)
    if level > mismatch.level:
        mismatch.level = min(level, 1.0)


@equation
def curve_level(mismatch: Mismatch, noise: NoiseModel) -> float:
    """`level` for the OCV curve, which the cell file itself may declare to be borrowed."""
    return 1.0 if noise.borrowed_ocv else mismatch.level


@equation
def unproven_share(mismatch: Mismatch, noise: NoiseModel) -> float:
    """How far the file's curve may be another cell's: 1 until a long drive has fitted the file."""
    return max(curve_level(mismatch, noise), 1.0 - mismatch.evidence_soc / PROVEN_SOC)


@equation
def widen_shift(
    mismatch: Mismatch, x: Array, p: Array, noise: NoiseModel, full_v: float, borrowed_std: Array
) -> None:
    """Update c's prior variance. A higher level widens the true SOC, not the place on the curve."""
    level = curve_level(mismatch, noise)
    position = min(x[PackState.SOC], 1.0) * (CURVE_POINTS - 1) if x[PackState.SOC] > 0.0 else 0.0
    low = min(int(position), CURVE_POINTS - 2)
    std = borrowed_std[low] + (position - low) * (borrowed_std[low + 1] - borrowed_std[low])
    overfull_v = mismatch.highest_v - full_v
    overfull_soc = overfull_v / USUAL_SLOPE_V if overfull_v > OVERFULL_V * noise.flatness else 0.0

    allowed = mismatch.allowed_level * (std**2 + mismatch.allowed_overfull_soc**2)
    mismatch.soc_variance = level * (std**2 + overfull_soc**2)
    p[PackState.CURVE_SHIFT, PackState.CURVE_SHIFT] += max(mismatch.soc_variance - allowed, 0.0)
    mismatch.allowed_level = level
    mismatch.allowed_overfull_soc = overfull_soc


@equation
def published_variance(mismatch: Mismatch, p: Array) -> float:
    """What a wrong file adds to the SOC's variance.

    The filter takes the shift for random, and so overrates what it learns of it. Its prior is kept instead,
    and grows where the model's errors are larger than a wrong file usually makes them.
    """
    if mismatch.allowed_level == 0.0:
        return 0.0
    excess = min(max(mismatch.error_sigmas2 / ERROR_SIGMAS**2, 1.0), MAX_EXCESS_VARIANCE)
    variance = mismatch.soc_variance + mismatch.level * (excess - 1.0) * USUAL_SPREAD_SOC**2
    variance += mismatch.level * (mismatch.start_soc_std * np.exp(_common_ratio(mismatch))) ** 2
    return max(p[PackState.CURVE_SHIFT, PackState.CURVE_SHIFT], variance)


@equation
def widen_capacity(mismatch: Mismatch, x: Array, p: Array, noise: NoiseModel) -> None:
    """If the file is wrong and the capacity leaves its prior, that prior is wrong too. Widen it to match."""
    q = PackState.INVERSE_CAPACITY
    variance = mismatch.level * ((x[q] - 1.0) ** 2 - noise.capacity_std**2)
    if variance > mismatch.allowed_capacity_variance:
        p[q, q] += variance - mismatch.allowed_capacity_variance
        mismatch.allowed_capacity_variance = variance


@equation
def loosen_priors(mismatch: Mismatch, x: Array, p: Array, ph: Array, noise: NoiseModel) -> None:
    """As `level` rises, make the filter as unsure as if it had begun with wider priors under load.

    A prior is a measurement of zero, so a part of it is taken back by one of negative variance.
    That also widens a SOC that was taken to explain a wrong resistance. The estimates stay where they are.
    """
    if mismatch.level <= mismatch.loosened_level:
        return
    for i in range(PackState.RESISTANCE, PackState.BRANCH_ERROR):
        if i == PackState.RESISTANCE:
            own = noise.resistance_std**2
            wrong = WRONG_RESISTANCE_STD**2
        elif i == PackState.POLARISATION:
            own = noise.polarisation_std**2
            wrong = WRONG_POLARISATION_STD**2
        elif i >= PackState.FAST_ERROR:
            own = 1.0
            wrong = WRONG_LOAD_VARIANCE
        else:
            continue
        before = max(own + mismatch.loosened_level * wrong, p[i, i])
        precision = 1.0 / before - 1.0 / (own + mismatch.level * wrong)
        if precision > 0.0:
            for j in range(len(x)):
                ph[j] = p[i, j]
            correct_pack(x, p, ph, 0.0, p[i, i] - 1.0 / precision, WHOLE_UPDATE)
    mismatch.loosened_level = mismatch.level


@equation
def bound_errors(x: Array, p: Array, noise: NoiseModel, dt_s: float) -> None:
    """Keep the error states plausible. One at its bound is hiding a wrong SOC, so that is widened instead."""
    bound = noise.max_error_sigmas * noise.flatness
    reached = False
    for i in range(PackState.OCV_ERROR, PackState.BRANCH_ERROR):
        reached |= abs(x[i]) > bound
        x[i] = min(max(x[i], -bound), bound)
    if reached:
        p[PackState.SOC, PackState.SOC] += noise.hidden_soc_std**2 * dt_s


@equation
def predict_shift(
    mismatch: Mismatch, x: Array, p: Array, decay: Array, moved_soc: float, dt_s: float
) -> None:
    """Advance c over a tick's throughput, and widen the errors under load. `decay` is `predict_pack`'s.

        c' = r c + w,    z' = z + c' - c

    The variance of w keeps c's prior variance at `soc_variance`.
    """
    z = PackState.SOC
    c = PackState.CURVE_SHIFT
    change = np.expm1(-moved_soc / SHIFT_CORRELATION_SOC)  # r - 1
    x[z] += change * x[c]
    x[c] += change * x[c]
    for i in range(len(x)):
        p[z, i] += change * p[c, i]
        p[c, i] += change * p[c, i]
    for i in range(len(x)):
        p[i, z] += change * p[i, c]
        p[i, c] += change * p[i, c]
    mismatch.start_soc_std *= 1.0 + change if moved_soc > 0.0 else max(1.0 - dt_s / START_REST_S, 0.0)
    process = mismatch.soc_variance * (1.0 - (1.0 + change) ** 2)
    p[z, z] += process
    p[z, c] += process
    p[c, z] += process
    p[c, c] += process
    for i in range(PackState.FAST_ERROR, PackState.BRANCH_ERROR):
        p[i, i] += mismatch.level * WRONG_LOAD_VARIANCE * (1.0 - decay[i] ** 2)
