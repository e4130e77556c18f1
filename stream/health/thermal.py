"""A lumped thermal model of the hottest sensor, learned while the car drives.

    dT/dt = a q - b (T - T0) - c

q is the mean cell's heat over its nominal heat capacity, and T0 is the first reading, or any lower
one while the car stands: the air is no warmer than that.
a corrects for the true heat capacity and for the hottest cell's share of the heat.
b is the cooling. c is the extra cooling of a pack that started above the air's temperature.
A Kalman filter estimates (T, a, b, c). It is linear, because the cooling term uses the measured T.
"""

from math import inf, log1p
from typing import NamedTuple

import numpy as np

from stream.blocks import State
from stream.models.circuit import Value
from stream.records import by_name


class Vector(NamedTuple):
    """One number for each of the filter's states."""

    temperature_c: float  # T
    heating_gain: float  # a
    cooling_per_s: float  # b
    cooling_offset_k_s: float  # c


_T = Vector._fields.index("temperature_c")

# The nominal heat capacity, and a cooling time constant of 1,000 s that may be off by its whole size.
PRIOR = Vector(temperature_c=np.nan, heating_gain=1.0, cooling_per_s=0.001, cooling_offset_k_s=0.0)
PRIOR_STD = Vector(temperature_c=0.5, heating_gain=0.3, cooling_per_s=0.001, cooling_offset_k_s=0.003)
# Standard deviations after one second. The temperature's covers the sensor's lag behind the heat.
PROCESS_NOISE = Vector(temperature_c=0.06, heating_gain=0.002, cooling_per_s=5e-6, cooling_offset_k_s=5e-5)
_PROCESS_COVARIANCE_PER_S = np.diag(np.square(PROCESS_NOISE))

SENSOR_STD_K = 0.4  # a thermistor's noise and resolution
JUMP_K = 4.0  # a reading this far from its prediction means that another sensor has become the hottest
LEAST_COOLING_PER_S = 1e-5  # keeps the model stable when the estimate of b is zero or negative
FUTURE_HEAT_STD = 0.12  # as a share: the heat to come changes with pace, SOC and temperature
MEAN_RISE_SHARE = 0.6  # of the final rise; above a half, because the temperature levels off


class Thermal:
    def __init__(self) -> None:
        self._vector = np.array(PRIOR)
        self._covariance = np.diag(np.square(PRIOR_STD))
        self._first_c = np.full(1, np.nan)
        self.state: State = {
            "thermal.estimate": by_name(self._vector[None], Vector._fields),
            "thermal.covariance": by_name(self._covariance[None], Vector._fields, Vector._fields),
            "thermal.first_c": self._first_c,
        }

    @property
    def _estimate(self) -> Vector:
        return Vector._make(self._vector.tolist())

    @property
    def temperature_c(self) -> float:
        """NaN until a sensor has been read."""
        return self._vector.item(_T)

    @property
    def heating_gain(self) -> float:
        return max(self._estimate.heating_gain, 0.0)

    @property
    def cooling_per_s(self) -> float:
        return max(self._estimate.cooling_per_s, LEAST_COOLING_PER_S)

    @property
    def cooling_k_s(self) -> float:
        above_k = self.temperature_c - self._first_c.item()
        return self.cooling_per_s * above_k + self._estimate.cooling_offset_k_s

    def update(self, measured_c: float, heating_k_s: float, driving: bool, dt_s: float) -> None:
        """One step of the filter. A standing car is cooled differently, so nothing is learned from it."""
        if np.isnan(self._first_c.item()) or (not driving and measured_c < self._first_c.item()):
            self._first_c[:] = measured_c
        transition = np.eye(len(self._vector))
        transition[_T] = _sensitivity(heating_k_s, measured_c - self._first_c.item(), dt_s)
        predicted = transition @ self._vector
        innovation_k = measured_c - predicted[_T]
        if not (driving and abs(innovation_k) < JUMP_K):
            self._reset_temperature(measured_c)
            return
        covariance = transition @ self._covariance @ transition.T + _PROCESS_COVARIANCE_PER_S * dt_s
        gain = covariance[_T] / (covariance[_T, _T] + SENSOR_STD_K**2)
        self._vector[:] = predicted + gain * innovation_k
        self._covariance[:] = covariance - gain[:, None] * covariance[_T]

    def rise_k(self, heating_k_s: float, after_s: Value) -> Value:
        """How much warmer the sensor will be after driving on for this long."""
        return (self.heating_gain * heating_k_s - self.cooling_k_s) * self._effective_s(after_s)

    def time_until_s(self, heating_k_s: float, temperature_c: float) -> float:
        """The inverse of `rise_k`. It is infinite if the sensor levels off below that temperature."""
        rate_k_s = self.heating_gain * heating_k_s - self.cooling_k_s
        per_s = self.cooling_per_s
        spare_k = max(temperature_c - self.temperature_c, 0.0)
        return -log1p(-per_s * spare_k / rate_k_s) / per_s if rate_k_s > per_s * spare_k else inf

    def heating_to_reach(self, temperature_c: float, after_s: float) -> float:
        """The `heating_k_s` that brings the sensor to this temperature in this time."""
        rate_k_s = (temperature_c - self.temperature_c) / self._effective_s(after_s) + self.cooling_k_s
        return rate_k_s / self.heating_gain if self.heating_gain else inf

    def rise_std_k(self, heating_k_s: float, after_s: float) -> float:
        mean_c = self.temperature_c + MEAN_RISE_SHARE * self.rise_k(heating_k_s, after_s)
        sensitivity = _sensitivity(heating_k_s, mean_c - self._first_c.item(), self._effective_s(after_s))
        slope = np.array(sensitivity)
        heat_std_k = FUTURE_HEAT_STD * sensitivity.heating_gain
        return float(slope @ self._covariance @ slope + SENSOR_STD_K**2 + heat_std_k**2) ** 0.5

    def _reset_temperature(self, measured_c: float) -> None:
        self._vector[_T] = measured_c
        self._covariance[_T, :] = 0.0
        self._covariance[:, _T] = 0.0
        self._covariance[_T, _T] = PRIOR_STD.temperature_c**2

    def _effective_s(self, after_s: Value) -> Value:
        """The time in which the present rate, held constant, would give the same change."""
        per_s = self.cooling_per_s
        return (1.0 - np.exp(-per_s * after_s)) / per_s


def _sensitivity(heating_k_s: float, above_first_k: float, dt_s: float) -> Vector:
    """The derivative of the temperature after `dt_s` with respect to each state."""
    return Vector(
        temperature_c=1.0,
        heating_gain=heating_k_s * dt_s,
        cooling_per_s=-above_first_k * dt_s,
        cooling_offset_k_s=-dt_s,
    )
