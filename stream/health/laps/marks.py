"""What a lap is measured with: the run's totals at its two ends, and the peaks between them."""

import numpy as np

from stream.compiled import equation
from stream.records import UNKNOWN, Record, Records


class Mark(Record):
    """The run at one moment. Every field is a float, so that two marks can be interpolated."""

    time_s: float = 0.0
    driven_s: float = 0.0  # without stops
    distance_m: float = 0.0  # stays 0 in a car that cannot measure it
    energy_kwh: float = 0.0
    regen_kwh: float = 0.0
    soc: float = UNKNOWN
    stops: float = 0.0  # a gap counts as one
    unmeasured_s: float = 0.0  # of driving, with the current missing or false
    unfixed_s: float = 0.0  # of driving, with no new GPS position


class Peaks(Record):
    power_max_kw: float = UNKNOWN
    voltage_min_v: float = UNKNOWN
    temperature_max_c: float = UNKNOWN


@equation
def widen(peaks: Peaks, power_kw: float, voltage_v: float, temperature_c: float) -> None:
    peaks.power_max_kw = np.fmax(peaks.power_max_kw, power_kw)
    peaks.voltage_min_v = np.fmin(peaks.voltage_min_v, voltage_v)
    peaks.temperature_max_c = np.fmax(peaks.temperature_max_c, temperature_c)


@equation
def clear(peaks: Peaks) -> None:
    peaks.power_max_kw = UNKNOWN
    peaks.voltage_min_v = UNKNOWN
    peaks.temperature_max_c = UNKNOWN


def combined(*parts: Records) -> tuple[float, float, float]:
    """The fields of the `Peaks` over several arrays of them."""
    peaks = np.concatenate(parts)
    return (
        np.fmax.reduce(peaks["power_max_kw"], initial=UNKNOWN),
        np.fmin.reduce(peaks["voltage_min_v"], initial=UNKNOWN),
        np.fmax.reduce(peaks["temperature_max_c"], initial=UNKNOWN),
    )


def between(before: Records, after: Records, share: float) -> Records:
    """The mark that lies `share` of the way from one to the other. Each is an array of one."""
    values = (first + share * (last - first) for first, last in zip(before.item(), after.item(), strict=True))
    return np.array([tuple(values)], before.dtype)
