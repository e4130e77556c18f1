"""Whether the car drives, charges or stands."""

import math

from stream.health.load import IDLE_C_RATE, LONGEST_REGENERATION_S, MOVING_M_S, STOP_S
from stream.sinks.display.scene import Activity

CHARGING_AFTER_S = 5.0  # a shorter inflow is a sensor's glitch
TAPER_C_RATE = 0.02  # chargers stop about here. A sensor's offset can be larger, so it begins no charge.
SMOOTHING_S = 10.0  # of the charging current, against a charger's ripple


class ActivityWatch:
    def __init__(self, capacity_ah: float, dt_s: float) -> None:
        self._capacity_ah = capacity_ah
        self._dt_s = dt_s
        self._gain = -math.expm1(-dt_s / SMOOTHING_S)
        self._since_driving_s = math.inf
        self._inflow_s = 0.0
        self.activity = Activity.UNKNOWN
        self.charging_a = math.nan

    def given(self, contactors_open: bool) -> Activity:
        """A pause counts as driving for a while, but not once the car has opened its contactors."""
        stopped = contactors_open and self.activity is Activity.DRIVING and self._since_driving_s > 0.0
        return Activity.RESTING if stopped else self.activity

    def step(self, current_a: float, speed_m_s: float, contactor_open: bool) -> None:
        """Take one tick. NaN stands for unknown."""
        c_rate = 0.0 if contactor_open else current_a / self._capacity_ah
        drives = c_rate > IDLE_C_RATE or abs(speed_m_s) > MOVING_M_S
        self._since_driving_s = 0.0 if drives else self._since_driving_s + self._dt_s
        self._inflow_s = self._inflow_s + self._dt_s if c_rate < -IDLE_C_RATE else 0.0
        was_charging = self.activity is Activity.CHARGING
        if was_charging and math.isfinite(c_rate):
            self.charging_a += self._gain * (-current_a - self.charging_a)
        else:
            self.charging_a = -current_a

        begins = self._inflow_s >= CHARGING_AFTER_S and self._since_driving_s >= LONGEST_REGENERATION_S
        goes_on = was_charging and not drives and c_rate < -TAPER_C_RATE
        if begins or goes_on:
            self.activity = Activity.CHARGING
        elif self._since_driving_s < STOP_S or (self.activity is Activity.DRIVING and self._inflow_s):
            self.activity = Activity.DRIVING
        else:
            self.activity = Activity.UNKNOWN if math.isnan(c_rate) else Activity.RESTING
