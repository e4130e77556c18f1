"""This run's load: when the car drives, how far, what it draws on average, and its peaks.

A driver asks for power, not current, so the load is kept in watts for each cell.
"""

import numpy as np

from stream.blocks import Array
from stream.compiled import equation
from stream.models.circuit import Circuit, relax
from stream.records import UNKNOWN, Record

IDLE_C_RATE = 0.1  # pumps, fans and a sensor's offset stay below it
STANDING_C_RATE = 0.3  # they may reach this, where the speed shows that the car stands
MOVING_M_S = 1.0  # a slower car is being pushed, or its speed signal is noise
STOP_S = 15.0  # a shorter pause is part of driving
UNDER_WAY_S = 60.0  # of driving; a stop before that is the wait for the start
LONGEST_REGENERATION_S = 60.0  # a longer charge comes from a charger
LONGEST_ODOMETER_STEP_M = 25_000.0  # more than a whole endurance, so a longer step is a glitch
MEAN_TAU_S = 500.0  # of driving: several laps, yet short enough for a change of pace to show
PEAK_SPAN_SOC = 0.01  # one peak is kept for each such share of the capacity drawn
PEAKS = 64  # the number kept, which covers about two thirds of a discharge
CEILING_TOLERANCE = 0.015  # peaks of current this near each other are at the same limit
CEILING_SPANS = 4  # that reach it, before it is taken for the car's limit
CEILING_FALL = 0.05  # of the voltage meanwhile, which would have raised the current of a limit of power
LEAST_EXCESS = 0.01  # of the energy; less above the power limit would not move the forecast
NEVER_S = 1e9  # the time since something that has not happened


class Load(Record):
    driven_s: float = 0.0  # since the start, with short pauses but without the present one
    stopped_s: float = 0.0  # in stops since the start, without the present one
    stops: int = 0  # the number of those
    pause_s: float = 0.0  # the length of the present pause; 0 while driving
    since_discharge_s: float = NEVER_S  # separates regeneration from charging
    travelled_m: float = UNKNOWN  # since the start; unknown until a speed or an odometer arrives
    odometer_m: float = UNKNOWN  # its latest reading

    # Sums over the driving time, which fade with MEAN_TAU_S. Divide by the first to get a mean.
    recent_s: float = 0.0
    recent_energy_j: float = 0.0  # given by the mean cell
    recent_excess_j: float = 0.0  # the part of that above the power limit
    recent_heat_j: float = 0.0  # made by the mean cell
    recent_distance_m: float = 0.0

    span: int = 0  # the number of whole PEAK_SPAN_SOC drawn
    span_ah: float = 0.0  # drawn in the present span
    span_sag_v: float = 0.0  # the mean cell's deepest sag in the present span
    span_a: float = 0.0  # the current then
    span_v: float = 0.0  # and the voltage

    ceiling_a: float = 0.0  # the highest `span_a`, give or take CEILING_TOLERANCE
    ceiling_spans: int = 0  # that have reached it
    ceiling_first_v: float = 0.0  # `span_v` of the first of them
    ceiling_lowest_v: float = 0.0  # and the lowest


@equation
def count_distance(load: Load, speed_m_s: float, odometer_m: float, gap_s: float, dt_s: float) -> float:
    """Count the distance by speed, else by the odometer, else at the mean pace.

    Return the tick's distance for the mean pace. That is 0 after a gap, whose driving time is not known.
    """
    odometer_step_m = odometer_m - load.odometer_m
    if np.isfinite(odometer_m):
        load.odometer_m = odometer_m
    if 0.0 <= odometer_step_m < LONGEST_ODOMETER_STEP_M and (gap_s > 0.0 or np.isnan(speed_m_s)):
        step_m = odometer_step_m
    elif np.isfinite(speed_m_s):
        step_m = abs(speed_m_s) * dt_s
    elif np.isfinite(load.travelled_m) and np.isnan(load.odometer_m) and load.pause_s == 0.0:
        step_m = dt_s * load.recent_distance_m / max(load.recent_s, dt_s)
    elif np.isfinite(odometer_m):
        step_m = 0.0
    else:
        return 0.0
    load.travelled_m = step_m + (load.travelled_m if np.isfinite(load.travelled_m) else 0.0)
    return step_m if gap_s == 0.0 else 0.0


@equation
def count_time(load: Load, c_rate: float, speed_m_s: float, gap_s: float, dt_s: float) -> bool:
    """Count the time that has passed as driving or as standing. Return whether the car is driving."""
    load.pause_s += gap_s if np.isfinite(gap_s) else 0.0
    discharging = c_rate > (STANDING_C_RATE if abs(speed_m_s) <= MOVING_M_S else IDLE_C_RATE)
    load.since_discharge_s = 0.0 if discharging else load.since_discharge_s + dt_s
    regenerating = c_rate < -IDLE_C_RATE and load.since_discharge_s < LONGEST_REGENERATION_S
    if not (discharging or regenerating or abs(speed_m_s) > MOVING_M_S):
        load.pause_s += dt_s
        return False
    if load.pause_s < STOP_S and load.driven_s > 0.0:
        load.driven_s += load.pause_s
        load.recent_s += load.pause_s
    elif load.driven_s > UNDER_WAY_S:
        load.stopped_s += load.pause_s
        load.stops += 1
    load.pause_s = 0.0
    load.driven_s += dt_s
    return True


def exceeds_limit(load: Load) -> bool:
    """Whether keeping to the power limit would change the recent driving."""
    return load.recent_excess_j > LEAST_EXCESS * abs(load.recent_energy_j)


def count_withdrawn_time(load: Load, c_rate: float, distance_m: float, span_s: float) -> None:
    """Count a time whose current was false. `c_rate` is the true mean, or NaN. The means skip this time."""
    if c_rate > IDLE_C_RATE or distance_m > MOVING_M_S * span_s:
        load.driven_s += span_s
        load.pause_s = 0.0
    else:
        load.pause_s += span_s
    load.since_discharge_s += span_s


@equation
def update_lagged_power(circuit: Circuit, lagged_w: Array, power_w: float, dt_s: float) -> None:
    """`lagged_w` holds the power, and then the power low-pass filtered with each branch's time constant."""
    lagged_w[0] = power_w
    for k in range(len(circuit.tau_s)):
        lagged_w[1 + k] = relax(lagged_w[1 + k], power_w, circuit.tau_s[k], dt_s)


@equation
def update_means(
    load: Load,
    power_moments: Array,
    lagged_w: Array,
    limit_w: float,
    heat_w: float,
    step_m: float,
    dt_s: float,
) -> None:
    """Add a tick of driving to the fading sums.

    `power_moments` sums the power times each of `lagged_w`. Each resistor's loss is proportional to its sum.
    """
    decay = np.exp(-dt_s / MEAN_TAU_S)
    power_w = lagged_w[0]
    load.recent_s = decay * load.recent_s + dt_s
    load.recent_energy_j = decay * load.recent_energy_j + power_w * dt_s
    load.recent_excess_j = decay * load.recent_excess_j + max(power_w - limit_w, 0.0) * dt_s
    load.recent_heat_j = decay * load.recent_heat_j + heat_w * dt_s
    load.recent_distance_m = decay * load.recent_distance_m + step_m
    for k in range(len(lagged_w)):
        power_moments[k] = decay * power_moments[k] + power_w * lagged_w[k] * dt_s


@equation
def update_peaks(
    load: Load,
    peaks_w: Array,
    lagged_w: Array,
    sag_v: float,
    current_a: float,
    dt_s: float,
    capacity_ah: float,
) -> None:
    """For each span of charge, keep the load at the moment of its deepest sag."""
    load.span_ah += current_a * dt_s / 3600.0
    new_span = load.span_ah >= PEAK_SPAN_SOC * capacity_ah
    if new_span:
        _update_ceiling(load)
        load.span += 1
        load.span_ah = 0.0
    if new_span or sag_v > load.span_sag_v:
        load.span_sag_v = sag_v
        load.span_a = current_a
        load.span_v = lagged_w[0] / current_a
        for k in range(len(lagged_w)):
            peaks_w[load.span % PEAKS, k] = lagged_w[k]


@equation
def _update_ceiling(load: Load) -> None:
    """Compare the span that has ended with the highest current so far."""
    if load.span_a > (1.0 + CEILING_TOLERANCE) * load.ceiling_a:
        load.ceiling_a = load.span_a
        load.ceiling_spans = 1
        load.ceiling_first_v = load.span_v
        load.ceiling_lowest_v = load.span_v
    elif load.span_a > (1.0 - CEILING_TOLERANCE) * load.ceiling_a:
        load.ceiling_spans += 1
        load.ceiling_lowest_v = min(load.ceiling_lowest_v, load.span_v)


def current_ceiling_a(load: Load) -> float:
    """The current that the car keeps to, however far the voltage falls. Infinite if it has shown none."""
    fallen = load.ceiling_lowest_v < (1.0 - CEILING_FALL) * load.ceiling_first_v
    return load.ceiling_a if fallen and load.ceiling_spans >= CEILING_SPANS else np.inf
