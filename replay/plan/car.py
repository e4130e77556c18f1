"""A point-mass car, fitted to the logged speed and power.

    d(v²/2)/dt = u - drag v³ - rolling v
    P / M = u + loss (u / v)²

P is the battery's power, so M is the mass over the drivetrain's efficiency, with the rotating parts.
u drives each unit of that mass. The windings and the tyres' slip lose more, with the square of the force.
The brakes are not logged, so the fit uses only the seconds in which the car is under power throughout.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from replay.plan.stints import Stint
from stream.blocks import Array
from stream.compiled import equation
from stream.learning.robust import outlier_weight, scatter
from stream.models.circuit import Value

EFFICIENCY = 0.88  # a usual drivetrain's, at a low force
UNDER_POWER_SHARE = 0.3  # of the usual peak; with less, the car may be cornering or braking
PEAK_QUANTILE = 0.98
WINDOW_S = 1.0  # averages out the speed's noise, and fits between two corners
LAGS_S = (-1.0, 3.0)  # a GPS speed arrives about a second late
LAG_STD_S = (0.02, 0.2)  # for a perfect fit, and the more for one that explains nothing
LEAST_SPEED_M_S = 3.0
FEWEST_WINDOWS = 8  # that do not overlap
LEAST_EXPLAINED = 0.3  # of the gain's mean square; a GPS that often freezes leaves about half unexplained
LARGEST_MASS_STD = 0.3  # as a share
LEAST_NOISE_SHARE = 0.05  # of the gain's spread: no point mass fits better
PASSES = 12
LAG_PASSES = 3
# For each unit of mass, as (value, standard deviation): a winged car's drag, and its tyres with their scrub.
DRAG_PER_M = (0.003, 0.0015)
ROLLING_M_S2 = (0.3, 0.15)
LOSS_S = (0.15, 0.1)  # about 3 kW in the windings of a 300 kg car, at 0.8 g
MASS_BIAS_STD = 0.05  # as a share: slopes, wheel slip and a filtered speed bias the fit


@dataclass(frozen=True)
class Car:
    inertia_kg: float  # M
    drag_per_m: float
    rolling_m_s2: float
    loss_s: float
    lag_s: float  # of the speed behind the power
    under_power_w: float
    force_n: float  # the most that the driver uses, as battery power over speed
    explained: float  # the share of the gain's mean square
    late_s: float = 0.0  # how far the speed is still taken to be behind, once aligned
    variants: tuple["Car", ...] = ()  # each one standard deviation away, in an independent direction

    @property
    def mass_kg(self) -> float:
        return EFFICIENCY * self.inertia_kg


@equation
def driving_power(power_w_kg: Value, speed_m_s: Value, loss_s: float) -> Value:
    """u, from P / M."""
    return 2.0 * power_w_kg / (1.0 + np.sqrt(1.0 + 4.0 * loss_s * power_w_kg / speed_m_s**2))


@equation
def battery_power(driving_w_kg: float, speed_m_s: float, loss_s: float) -> float:
    """P / M, from u."""
    return driving_w_kg + loss_s * (driving_w_kg / speed_m_s) ** 2


def fit_car(stints: Sequence[Stint]) -> Car | None:
    """None if the speed does not follow the power."""
    under_power_w = UNDER_POWER_SHARE * np.quantile(
        np.concatenate([s.power_w for s in stints]), PEAK_QUANTILE
    )
    lag_s = _find_lag(stints)
    stints = [aligned(stint, lag_s) for stint in stints]
    gain, power_w, cubed, speed = np.concatenate([_windows(stint, under_power_w) for stint in stints], axis=1)
    overlap = stints[0].ticks_in(WINDOW_S)
    if len(gain) < FEWEST_WINDOWS * overlap or not (gain.std() > 0 and power_w.std() > 0):
        return None
    values, covariance, fitted = _regress(gain, power_w, cubed, speed, overlap)
    explained = float(1.0 - np.sum((gain - fitted) ** 2) / np.sum(gain**2))
    if not (np.sqrt(covariance[0, 0]) < LARGEST_MASS_STD * values[0] and explained >= LEAST_EXPLAINED):
        return None
    force_n = float(np.quantile(power_w / speed, PEAK_QUANTILE))

    def car_of(values: Array) -> Car:
        drag_per_m, rolling_m_s2, loss_s = np.maximum(values[1:], 0.0).tolist()
        return Car(
            1.0 / values[0], drag_per_m, rolling_m_s2, loss_s, lag_s, under_power_w, force_n, explained
        )

    changes = [*np.linalg.cholesky(covariance).T, MASS_BIAS_STD * values * [1, 0, 0, 0]]
    car = car_of(values)
    late = replace(car, late_s=LAG_STD_S[0] + LAG_STD_S[1] * (1.0 - explained))
    return replace(car, variants=(late, *(car_of(values + change) for change in changes)))


def aligned(stint: Stint, lag_s: float) -> Stint:
    """Move the speed back to the moment at which it held."""
    ticks = np.arange(len(stint))
    return replace(stint, speed_m_s=np.interp(ticks + lag_s / stint.dt_s, ticks, stint.speed_m_s))


def _find_lag(stints: Sequence[Stint]) -> float:
    """The lag at which the power best matches the gain in kinetic energy."""
    dt_s = stints[0].dt_s
    lags_s = dt_s * np.arange(round(LAGS_S[0] / dt_s), round(LAGS_S[1] / dt_s) + 1)

    def match(lag_s: float) -> float:
        # Regeneration is left out: the friction brakes take an unknown share.
        return sum(
            float(np.maximum(stint.power_w, 0.0) @ np.gradient(aligned(stint, lag_s).speed_m_s ** 2))
            for stint in stints
        )

    near_s = lags_s[np.abs(lags_s - max(lags_s, key=match)) <= WINDOW_S]
    misfits = np.array([_misfit(stints, lag_s) for lag_s in near_s])
    best = int(misfits.argmin())
    if not (0 < best < len(near_s) - 1 and np.isfinite(misfits[best - 1 : best + 2]).all()):
        return float(near_s[best])
    before, least, after = misfits[best - 1 : best + 2]  # a parabola through these places it within a tick
    return float(near_s[best] + 0.5 * dt_s * (before - after) / (before - 2.0 * least + after))


def _misfit(stints: Sequence[Stint], lag_s: float) -> float:
    """The share of the gain under power that the equation leaves unexplained at this lag."""
    peak_w = np.quantile(np.concatenate([stint.power_w for stint in stints]), PEAK_QUANTILE)
    rows = [_windows(aligned(stint, lag_s), UNDER_POWER_SHARE * peak_w) for stint in stints]
    gain, *terms = np.concatenate(rows, axis=1)
    if len(gain) <= len(terms) or not gain.any():
        return np.inf
    design = np.column_stack(terms)
    root_weight = np.ones(len(gain))
    for _ in range(LAG_PASSES):
        residual = gain - design @ np.linalg.lstsq(design * root_weight[:, None], gain * root_weight)[0]
        std = max(float(scatter(residual)), LEAST_NOISE_SHARE * gain.std())
        root_weight = np.sqrt(outlier_weight(residual / std))
    return float(np.mean(np.abs(residual) * root_weight) / np.median(np.abs(gain[gain != 0.0])))


def _windows(stint: Stint, under_power_w: float) -> Array:
    """(4, windows): the mean of d(v²/2)/dt, P, v³ and v over each window under power."""
    ticks = stint.ticks_in(WINDOW_S)
    power_w = sliding_window_view(stint.power_w, ticks + 1)
    speed = sliding_window_view(stint.speed_m_s, ticks + 1)
    chosen = (power_w.min(axis=1) > under_power_w) & (speed.min(axis=1) > LEAST_SPEED_M_S)
    speed = speed[chosen]
    gain = 0.5 * (speed[:, -1] ** 2 - speed[:, 0] ** 2) / (ticks * stint.dt_s)
    return np.array([gain, power_w[chosen, 1:].mean(axis=1), (speed**3).mean(axis=1), speed.mean(axis=1)])


def _regress(
    gain: Array, power_w: Array, cubed: Array, speed: Array, overlap: int
) -> tuple[Array, Array, Array]:
    """A robust regression for 1 / M, drag, rolling and loss. Returns them, their covariance and the fit."""
    prior, prior_std = np.transpose([(0.0, np.inf), DRAG_PER_M, ROLLING_M_S2, LOSS_S])
    prior_information = np.diag(prior_std**-2)
    values = prior
    residual = gain - np.median(gain)
    for _ in range(PASSES):
        # The force comes from the last pass's fit, which is far less noisy than the measured gain.
        force = driving_power(max(values[0], 0.0) * power_w, speed, max(values[3], 0.0)) / speed
        design = np.column_stack([power_w, -cubed, -speed, -(force**2)])
        std = max(float(scatter(residual)), LEAST_NOISE_SHARE * gain.std())
        weight = outlier_weight(residual / std) / (std**2 * overlap)
        covariance = np.linalg.inv(design.T @ (weight[:, None] * design) + prior_information)
        values = covariance @ (design.T @ (weight * gain) + prior_information @ prior)
        residual = gain - design @ values
    return values, covariance, gain - residual
