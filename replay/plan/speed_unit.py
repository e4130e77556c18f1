"""Signs of a speed in the wrong unit, which would make every distance in a plan wrong."""

from collections.abc import Sequence

import numpy as np

from replay.plan.car import Car
from replay.plan.laps import SLOWEST_M_S
from replay.plan.reading import Logged
from replay.plan.stints import Stint
from stream.blocks import Array
from stream.geography import to_metres

KMH_PER_M_S = 3.6
WRONG_UNIT_REMEDY = (
    'Check its unit in the pack file, as in speed = { signal = "NAME", unit = "km/h" }, the current\'s '
    "scale and the pack's size. Use GPS or an undriven wheel. Without [signals] speed, a plan gives only "
    "a bound."
)
GPS_STEP_S = 2.0  # longer than a receiver's period, and too short to cut much off a corner
FEWEST_GPS_STEPS = 30
GPS_RATIOS = (0.8, 1.3)  # the nearest units differ by 1.6
FASTEST_M_S = 55.0  # no student car reaches it on a course
SHORTEST_RANGE_KM = 7.0  # the smallest pack lasts longer, flat out
# A fitted mass is wrong if it lies outside both.
PLAUSIBLE_KG = (160.0, 550.0)
PLAUSIBLE_KG_PER_KWH = (22.0, 95.0)


def evidence_of_wrong_unit(
    runs: Sequence[Logged], stints: Sequence[Stint], car: Car | None, full_wh: float
) -> str | None:
    """As a clause. The stints are those under a race's load."""
    if not stints:
        return None
    dt_s = stints[0].dt_s
    speed_m_s = np.concatenate([stint.speed_m_s for stint in stints])
    top_m_s = float(np.quantile(speed_m_s, 0.99))
    reaches = f"it reaches {KMH_PER_M_S * top_m_s:.0f} km/h"
    ratios = np.concatenate([_over_gps(run, dt_s) for run in runs])
    if len(ratios) >= FEWEST_GPS_STEPS:
        ratio = float(np.median(ratios))
        sound = GPS_RATIOS[0] <= ratio <= GPS_RATIOS[1]
        return None if sound else f"{reaches}, and is {ratio:.2g} times what GPS positions give"
    if top_m_s > FASTEST_M_S:
        return reaches
    full_s = 3600.0 * full_wh / np.concatenate([stint.power_w for stint in stints]).mean()
    range_km = full_s * speed_m_s.mean() / 1000.0
    if range_km < SHORTEST_RANGE_KM:
        return f"{reaches}, and a whole charge would last {range_km:.1f} km"
    if car is None or PLAUSIBLE_KG[0] <= car.mass_kg <= PLAUSIBLE_KG[1]:
        return None
    if PLAUSIBLE_KG_PER_KWH[0] <= 1000.0 * car.mass_kg / full_wh <= PLAUSIBLE_KG_PER_KWH[1]:
        return None
    return f"{reaches}, and with the logged power the car would weigh {car.mass_kg:.0f} kg"


def _over_gps(run: Logged, dt_s: float) -> Array:
    """The distance by the speed over that by GPS, for each step in which the car moved."""
    ticks = max(round(GPS_STEP_S / dt_s), 1)
    latitude_deg = run.latitude_deg[::ticks]
    longitude_deg = run.longitude_deg[::ticks]
    by_gps_m = np.hypot(
        *to_metres(latitude_deg[1:], longitude_deg[1:], latitude_deg[:-1], longitude_deg[:-1])
    )
    by_speed_m = np.diff(np.cumsum(np.nan_to_num(run.speed_m_s))[::ticks]) * dt_s
    moved = (by_gps_m > SLOWEST_M_S * GPS_STEP_S) & (by_speed_m > 0.0)
    return by_speed_m[moved] / by_gps_m[moved]
