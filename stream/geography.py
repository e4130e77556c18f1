"""Degrees to metres and back, on a flat map around one point. Over a race track it errs by under 1%."""

import numpy as np

from stream.compiled import equation
from stream.models.circuit import Value

METRES_PER_DEGREE = 111_195.0  # along a meridian of the mean Earth


@equation
def to_metres(
    latitude_deg: Value,
    longitude_deg: Value,
    origin_latitude_deg: Value | float,
    origin_longitude_deg: Value | float,
) -> tuple[Value, Value]:
    """East and north of the origin."""
    east_deg = (longitude_deg - origin_longitude_deg + 180.0) % 360.0 - 180.0
    east_m = east_deg * METRES_PER_DEGREE * np.cos(np.radians(origin_latitude_deg))
    return east_m, (latitude_deg - origin_latitude_deg) * METRES_PER_DEGREE


def to_degrees(
    east_m: Value, north_m: Value, origin_latitude_deg: float, origin_longitude_deg: float
) -> tuple[Value, Value]:
    """Latitude and longitude."""
    east_deg = east_m / METRES_PER_DEGREE / np.cos(np.radians(origin_latitude_deg))
    longitude_deg = (origin_longitude_deg + east_deg + 180.0) % 360.0 - 180.0
    return origin_latitude_deg + north_m / METRES_PER_DEGREE, longitude_deg
