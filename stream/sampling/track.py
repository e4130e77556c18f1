"""Where the car is on the track: its position, and its own lap signal.

These come from other senders than the battery's signals, so they play no part in judging those.
"""

import numpy as np

from stream.blocks import Quantity
from stream.compiled import equation
from stream.records import UNKNOWN, Record
from stream.sampling.arrivals import Arrival, forget_arrival, fresh_value, record_arrival


class Track(Record):
    latitude: Arrival
    longitude: Arrival
    lap: float = UNKNOWN  # the lap signal's latest value
    lap_written: float = UNKNOWN  # its value in the latest tick
    lap_pulse: float = UNKNOWN  # another value that it has had since


@equation
def take_track_reading(track: Track, quantity: int, time_s: float, value: float) -> None:
    if quantity == Quantity.LATITUDE.value:
        record_arrival(track.latitude, time_s, value)
    elif quantity == Quantity.LONGITUDE.value:
        record_arrival(track.longitude, time_s, value)
    elif quantity == Quantity.LAP.value and not np.isnan(value):
        track.lap = value
        if value != track.lap_written:
            track.lap_pulse = value


@equation
def position_deg(track: Track, now_s: float) -> tuple[float, float]:
    """Latitude and longitude, or NaN for both. A receiver without a fix sends 0, or a value out of range."""
    latitude_deg = fresh_value(track.latitude, now_s)
    longitude_deg = fresh_value(track.longitude, now_s)
    if 0.0 < abs(latitude_deg) < 90.0 and 0.0 < abs(longitude_deg) <= 360.0:
        return latitude_deg, longitude_deg
    return np.nan, np.nan


@equation
def next_lap_signal(track: Track) -> float:
    """The value for the tick that ends. A pulse that began and ended within it is held for this tick."""
    came_back = track.lap == track.lap_written and not np.isnan(track.lap_pulse)
    track.lap_written = track.lap_pulse if came_back else track.lap
    track.lap_pulse = np.nan
    return track.lap_written


@equation
def forget_track(track: Track) -> None:
    forget_arrival(track.latitude)
    forget_arrival(track.longitude)
    track.lap = np.nan
    track.lap_written = np.nan
    track.lap_pulse = np.nan
