"""A made-up car that laps a made-up track, with its true laps, for testing the lap counter."""

from dataclasses import dataclass, replace

import numpy as np

from stream.blocks import Quantity
from stream.plain import plain
from tests.support.bench_pack import assessor_for, run_of

ORIGIN_DEG = (-33.9, 151.2)
CELLS = 3
GPS = (Quantity.LATITUDE, Quantity.LONGITUDE)


def curve(shape, turns=1.0):
    """A point for each metre, as east + i north. `shape` maps an angle to a point."""
    fine = shape(np.linspace(0.0, 2 * np.pi * turns, 20_000))
    along_m = np.append(0.0, np.cumsum(np.abs(np.diff(fine))))
    return np.interp(np.arange(round(along_m[-1])), along_m, fine)


def road(start, end):
    return np.linspace(start, end, round(abs(end - start)), endpoint=False)


OVAL = curve(lambda a: 120 * np.cos(a) + 50j * np.sin(a))
EIGHT = curve(lambda a: 130 * np.cos(a) + 50j * np.sin(2 * a))
# A loop within a loop: for over 100 m, the two run the same way within 10 m of each other.
SPIRAL = curve(lambda a: (88 + 22 * np.sin(a / 2) ** 3) * np.exp(1j * a), turns=2)
HAIRPINS = curve(lambda a: 200 * np.cos(a) + 5j * np.sin(a))


@dataclass(frozen=True)
class Drive:
    metre: np.ndarray  # (T,) along the whole path
    place: np.ndarray  # (T,)
    speed_m_s: np.ndarray
    current_a: np.ndarray

    @property
    def time_s(self):
        return np.arange(len(self.metre)) / 10

    def passes_s(self, metre):
        return np.interp(metre, self.metre, self.time_s)


def drive(path, lap_m, stops=()):
    """The speed rises and falls once in `lap_m`. `stops` has a metre and a time for each stop."""
    metres = np.arange(len(path))
    reached_s = np.cumsum(1.0 / (15.0 + 5.0 * np.sin(2 * np.pi * metres / lap_m))) + 2.0
    metre = np.interp(np.arange(0.0, reached_s[-1] + 20.0, 0.1), reached_s, metres)
    for at_m, stop_s in stops:
        tick = np.searchsorted(metre, at_m)
        metre = np.insert(metre, tick, np.full(round(10 * stop_s), metre[tick]))
    speed_m_s = 10 * np.diff(metre, prepend=0.0)
    return Drive(metre, np.interp(metre, metres, path), speed_m_s, speed_m_s**2 / 50)


def laps_of(track, count, **options):
    return drive(np.resize(track, round(count * len(track))), len(track), **options)


def degrees(place):
    latitude_deg, longitude_deg = ORIGIN_DEG
    east_m_per_deg = 111_320 * np.cos(np.radians(latitude_deg))
    return latitude_deg + np.imag(place) / 110_920, longitude_deg + np.real(place) / east_m_per_deg


def received(place, rate_hz=10, noise_m=0.3, drift_m=1.5, seed=0):
    """The places as a receiver gives them: with noise and drift, and held from one fix to the next."""
    rng = np.random.default_rng(seed)
    ticks = np.arange(len(place))

    def errors(count):
        return rng.normal(size=count) + 1j * rng.normal(size=count)

    drift = np.interp(ticks / 300, np.arange(len(place) // 300 + 2), errors(len(place) // 300 + 2))
    return (place + drift_m * drift + noise_m * errors(len(place)))[ticks - ticks % round(10 / rate_hz)]


def race(run, place=None, signal=None, speed=True, **settings):
    """An assessor, and the ticks and estimates of a car that sends what is given."""
    ticks, estimates = run_of(run.current_a, [0.95] * CELLS)
    sends = []
    if speed:
        ticks = replace(ticks, speed_m_s=run.speed_m_s.copy())
    if place is not None:
        latitude_deg, longitude_deg = degrees(place)
        ticks = replace(ticks, latitude_deg=latitude_deg, longitude_deg=longitude_deg)
        sends += GPS
    if signal is not None:
        ticks = replace(ticks, lap_signal=np.asarray(signal, dtype=float))
        sends.append(Quantity.LAP)
    return assessor_for(CELLS, speed=speed, sends=sends, race=settings), ticks, estimates


def laps_found(assessor, ticks=None, estimates=None):
    """The lap table by column, after these ticks if any are given."""
    if ticks is not None:
        assessor.step(ticks, estimates)
    table = plain(assessor.summary()["laps"]["table"])
    names = ("lap", "start_s", "duration_s", "distance_km", "energy_kwh", "power_max_kw")
    columns = {name: np.array([lap[name] for lap in table], dtype=float) for name in names}
    return columns | {"kind": [lap["kind"] for lap in table]}
