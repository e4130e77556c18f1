"""Notice that a start with no current was only a lull in a drive.

Such a voltage is still depressed by the load before it. Read as a rested one, it puts a cold cell's SOC
up to 20 points low. So that start is dropped, and the next one allows for a load.
"""

import numpy as np

from stream.compiled import equation
from stream.estimators.adaptive.memory import PackStatus
from stream.estimators.adaptive.noise import NoiseModel

DRIVING_C_RATE = 0.15  # above this, the car is taken to have been under load before the reading too
FULL_SOC = 0.95  # a fuller pack cannot have been driven for long

# A car that was parked must precharge before it draws such a load.
LULL_S = 1.5  # a load this soon shows a lull
UNSTEADY_LULL_S = 5.0  # so does one this soon, if the voltage had risen meanwhile
UNSTEADY_SIGMAS = 3.0  # by this many times the noise of a reading

# In a longer lull, a cell's voltage recovers. Two readings in a row must show that.
RECOVERY_S = 20.0
MIN_RISE_V = 0.015  # more than a step of a coarse BMS
RISE_SIGMAS = 7.0
MAX_RISE_V = 0.2  # a larger jump shows that the first reading was false


@equation
def check_parked(status: PackStatus, noise: NoiseModel, c_rate: float, voltage_v: float, dt_s: float) -> None:
    """Drop a start that assumed a parked car, if this tick shows a moving one.

    `voltage_v` is the reading of the cell that the SOC started from, or NaN.
    """
    if abs(c_rate) > DRIVING_C_RATE:
        unsteady = status.start_rise_v > UNSTEADY_SIGMAS * noise.voltage_noise_v
        status.under_way = status.since_start_s - dt_s < (UNSTEADY_LULL_S if unsteady else LULL_S)
    elif not np.isnan(voltage_v) and not status.driven:
        rise_v = voltage_v - status.start_v
        least_v = max(MIN_RISE_V, RISE_SIGMAS * noise.voltage_noise_v)
        status.under_way = least_v < min(rise_v, status.start_rise_v) and rise_v < MAX_RISE_V
        status.start_rise_v = rise_v
    status.outvoted |= status.under_way
    status.assumed_parked = status.since_start_s < RECOVERY_S and not status.outvoted
