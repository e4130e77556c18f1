"""Figures with their units, and a dash for one that is unknown."""

from math import isfinite, nan

from stream.formatting import NO_FIGURE
from stream.health.wording import energy_text
from stream.sinks.display.scene import Scene


def show(value: float | None, form: str, unit: str = "") -> str:
    if value is None or not isfinite(value):
        return NO_FIGURE
    sign = "+" if form.startswith("+") else ""
    return f"{float(value):{sign}z{form.removeprefix('+')}} {unit}".rstrip()


def energy(scene: Scene, kwh: float | None, std_kwh: float | None = None, sign: bool = False) -> str:
    """In the unit that suits the pack."""
    if kwh is None:
        return NO_FIGURE
    pack = scene.pack
    middle_v = (pack.cell.voltage_min_v + pack.cell.voltage_max_v) / 2
    full_kwh = pack.settings.series * pack.size * pack.cell.capacity_ah * middle_v / 1000
    text = energy_text(kwh, nan if std_kwh is None else std_kwh, full_kwh)
    return f"+{text}" if sign and not text.startswith("-") else text
