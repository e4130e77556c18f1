"""The race that a plan is asked for."""

from dataclasses import dataclass
from math import isfinite

from stream.config.pack import Pack
from stream.errors import InputError

DEFAULT_CONFIDENCE = 0.95
LONGEST_RACE_KM = 1000.0  # a larger figure is in metres


@dataclass(frozen=True)
class Request:
    """The command's options. None leaves one to the pack file or the logs."""

    distance_km: float | None = None
    start_soc: float | None = None
    ambient_c: float | None = None
    confidence: float = DEFAULT_CONFIDENCE
    caps_kw: tuple[float, ...] = ()  # to show besides the usual ones
    mean_speed_kmh: float | None = None  # for logs without a speed
    stop_s: float | None = None  # the driver change

    def check(self, pack: Pack) -> None:
        race = pack.settings.race
        if self.distance_km is None and not (race.distance_km or race.laps):
            raise InputError(
                "The race's length is not known. Add --distance-km 22, or set [race] distance_km in "
                f"{pack.path}."
            )
        _check("--distance-km", self.distance_km, 0.05, LONGEST_RACE_KM, "Give kilometres, such as 22.")
        _check("--start-soc", self.start_soc, 0.05, 1.0, "Give a fraction, such as 0.95 for 95%.")
        _check("--ambient-c", self.ambient_c, -30.0, 60.0, "Give the air's temperature in °C.")
        _check("--confidence", self.confidence, 0.5, 0.99, "Give a fraction, such as 0.95 for 95%.")
        _check("--mean-speed-kmh", self.mean_speed_kmh, 15.0, 250.0, "Give km/h, such as 50.")
        _check("--stop-s", self.stop_s, 0.0, 3600.0, "Give seconds, such as 180.")
        for cap_kw in self.caps_kw:
            _check("--cap-kw", cap_kw, 0.001, 1000.0, "Give kilowatts, such as 40.")


def _check(option: str, value: float | None, low: float, high: float, remedy: str) -> None:
    if value is not None and not (isfinite(value) and low <= value <= high):
        raise InputError(f"{option} must lie between {low:g} and {high:g}, and is {value:g}. {remedy}")
