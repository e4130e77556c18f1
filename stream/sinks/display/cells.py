"""One figure for every cell or thermistor, and its colours. Yellow is always the end to worry about."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stream.blocks import Array, Flag, Integers, Mask
from stream.names import printable
from stream.sinks.display.scene import Activity, Scene

# From dark blue to yellow. Lightness rises throughout, so colour-blind readers can follow it.
RAMP = np.array([(16, 42, 92), (58, 82, 130), (120, 124, 132), (190, 174, 108), (255, 228, 70)])
SHADES = 16
MARKED = sum(
    (Flag.VOLTAGE_FAULT, Flag.UNDER_VOLTAGE, Flag.OVER_VOLTAGE, Flag.OVER_TEMPERATURE, Flag.LOW_CAPACITY,
     Flag.HIGH_RESISTANCE, Flag.UNBALANCED, Flag.HOT, Flag.WEAK)
)  # fmt: skip
# The least range of each scale, so that a pack of equal cells does not look uneven.
LEAST_SPAN_V = 0.05
LEAST_SPAN_PERCENT = 4.0
LEAST_SPAN_K = 5.0
LEAST_RELATIVE_SPAN = 0.2  # for resistance, which has no natural unit


def _colours(shade: int) -> tuple[str, str]:
    position = shade / (SHADES - 1) * (len(RAMP) - 1)
    red, green, blue = (round(np.interp(position, range(len(RAMP)), channel)) for channel in RAMP.T)
    return f"#{red:02x}{green:02x}{blue:02x}", "#000000" if shade >= SHADES // 2 else "#ffffff"


PALETTE = [_colours(shade) for shade in range(SHADES)]  # each a background, and the text on it


@dataclass(frozen=True)
class Grid:
    name: str
    unit: str
    digits: int
    values: Array  # in that unit
    marked: Mask  # has an alarm or a fault
    least_span: float
    low_is_bad: bool = False
    most: float = np.inf  # that a value can be
    item: str = "Cell"
    names: tuple[str, ...] = ()  # of the items, if their numbers do not name them

    @property
    def title(self) -> str:
        return f"{self.name}, {self.unit}"

    @cached_property
    def ends(self) -> tuple[float, float]:
        """The values of the darkest and of the brightest shade."""
        badness = self.values[np.isfinite(self.values)] * (-1 if self.low_is_bad else 1)
        badness.sort()
        best = float(badness[0])
        median = float(badness[len(badness) // 2])
        least_span = self.least_span or LEAST_RELATIVE_SPAN * abs(median)
        # The median is never past the middle, or a few unusually good cells would paint all others yellow.
        mirrored = min(2 * median - best, 0.0 if self.low_is_bad else self.most)
        worst = max(float(badness[-1]), mirrored, best + least_span, best + 1e-9)
        return (-best, -worst) if self.low_is_bad else (best, worst)

    def shades(self, values: Array) -> Integers:
        """Places in `PALETTE`. An unknown value gets the first."""
        best, worst = self.ends
        return np.rint(np.nan_to_num((values - best) / (worst - best)) * (SHADES - 1)).astype(np.uint8)


def grids(scene: Scene) -> list[Grid]:
    """Those that have a known value, the most urgent first. A representative cell makes no grid."""
    if scene.results is None:
        return []
    marked = scene.cells("flags").astype(np.int64) & MARKED != 0
    charging = scene.car.activity is Activity.CHARGING  # then the highest cell is the one to watch
    made = _temperatures(scene, marked)
    if not scene.layout.representative:
        made = [
            Grid("Voltage", "V", 2, scene.cells("voltage_v"), marked, LEAST_SPAN_V, not charging),
            *made,
            Grid("SOC", "%", 1, 100 * scene.cells("soc"), marked, LEAST_SPAN_PERCENT, not charging, 100.0),
            Grid("Resistance", "mΩ", 2, 1000 * scene.cells("resistance_ohm"), marked, 0.0),
        ]
    return [grid for grid in made if np.isfinite(grid.values).any()]


def _temperatures(scene: Scene, marked: Mask) -> list[Grid]:
    """Only what was measured. The median, which stands in for a cell without a sensor, is never shown."""
    readings_c = scene.thermistors_c
    layout = scene.layout
    if readings_c is None or len(readings_c) < 2:
        return []
    sensors = np.array(layout.sensor_of_cell, dtype=np.intp)
    if not layout.representative and len(set(layout.sensor_of_cell) - {-1}) == len(readings_c):
        cells_c = np.where(sensors >= 0, readings_c[sensors], np.nan)
        return [Grid("Temperature", "°C", 1, cells_c, marked, LEAST_SPAN_K)]
    marked = scene.faulty_thermistors | (readings_c > scene.pack.settings.limits.temperature_max_c)
    names = tuple(map(printable, layout.sensor_names))
    return [Grid("Thermistors", "°C", 1, readings_c, marked, LEAST_SPAN_K, item="Thermistor", names=names)]
