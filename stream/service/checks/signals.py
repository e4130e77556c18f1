"""Whether each of the pack file's signals arrives, with a value that a battery can have."""

from collections.abc import Iterator

import numpy as np

from stream.blocks import Array, Layout, Mask, Quantity, Readings
from stream.bus.names import some
from stream.config.pack import Pack
from stream.sampling.temperature import COLDEST_C, HOTTEST_C
from stream.service.checks.finding import Finding

ESSENTIAL = (Quantity.CURRENT, Quantity.CELL_VOLTAGE)
POSITION = (Quantity.LATITUDE, Quantity.LONGITUDE)
UNITS = {
    Quantity.CURRENT: " A",
    Quantity.SECOND_CURRENT: " A",
    Quantity.CELL_VOLTAGE: " V",
    Quantity.TEMPERATURE: " °C",
    Quantity.PACK_VOLTAGE: " V",
    Quantity.SPEED: " m/s",
    Quantity.DISTANCE: " m",
    Quantity.LATITUDE: "°",
    Quantity.LONGITUDE: "°",
}
CELL_V = (1.0, 5.0)  # no lithium cell that still works is outside these
SUM_SHARE = 0.05  # allowed between the pack voltage and the cells' sum, which are measured at other times
LISTEN_LONGER = "If it is sent slowly, give --listen more seconds."


class Signals:
    """The latest valid value of every signal, cell and sensor."""

    def __init__(self, pack: Pack, layout: Layout) -> None:
        self._pack = pack
        self._layout = layout
        sizes = {Quantity.CELL_VOLTAGE: layout.cells, Quantity.TEMPERATURE: len(layout.sensor_names)}
        # A fault, a state or a beacon may be sent only when something happens, so its silence shows nothing.
        periodic = sorted(layout.quantities - {Quantity.CAR_SIGNAL, Quantity.LAP})
        self._latest = {quantity: np.full(sizes.get(quantity, 1), np.nan) for quantity in periodic}
        self._arrived: set[int] = set()

    def add(self, readings: Readings) -> None:
        self._arrived.update(self._latest.keys() & readings.quantity.tolist())
        for quantity, latest in self._latest.items():
            valid = (readings.quantity == quantity) & np.isfinite(readings.value)
            latest[np.minimum(readings.index[valid], len(latest) - 1)] = readings.value[valid]

    @property
    def any_arrived(self) -> bool:
        return bool(self._arrived)

    @property
    def complete(self) -> bool:
        return all(np.isfinite(latest).all() for latest in self._latest.values())

    def findings(self) -> Iterator[Finding]:
        no_fix = all(quantity in self._latest and self._latest[quantity][0] == 0.0 for quantity in POSITION)
        for quantity, latest in self._latest.items():
            if not (no_fix and quantity in POSITION):
                yield from self._judge(quantity, latest)
        if no_fix:
            yield Finding(
                "warn",
                "latitude and longitude are both 0: the GPS has no fix, so it can count no laps.",
                "Check its antenna, and try again under open sky.",
            )
        if Quantity.PACK_VOLTAGE in self._latest and not self._layout.representative:
            (pack_v,) = self._latest[Quantity.PACK_VOLTAGE]
            sum_v = self._latest[Quantity.CELL_VOLTAGE].sum()
            if abs(pack_v - sum_v) > SUM_SHARE * sum_v:
                yield Finding(
                    "warn",
                    f"The cells add up to {sum_v:.1f} V, but pack_voltage is {pack_v:.1f} V.",
                    "Check `series`. If pack_voltage is measured beyond open contactors, all is well.",
                )

    def _judge(self, quantity: Quantity, latest: Array) -> Iterator[Finding]:
        name = quantity.name.lower()
        known = np.isfinite(latest)
        essential = quantity in ESSENTIAL
        if not known.any():
            text = f"{name} has not arrived."
            fix = f"Check that its sender is on, and [signals] {name}. {LISTEN_LONGER}"
            if quantity in self._arrived:
                text = f"{name} arrives, but marked invalid."
                fix = "Check its sensor, and its `valid` flag."
            yield Finding("FAIL" if essential else "warn", text, fix)
            return
        if not known.all():
            yield Finding(
                "FAIL" if essential else "warn",
                f"{name} has no valid reading for {self._which(quantity, ~known)}.",
                f"Check that part of the BMS, and that the car has all that [signals] names. {LISTEN_LONGER}",
            )
        low, high = self._possible(quantity)
        impossible = (latest < low) | (latest > high)
        if impossible.any():
            where = f" for {self._which(quantity, impossible)}" if len(latest) > 1 else ""
            all_wrong = impossible[known].all()
            yield Finding(
                "FAIL" if essential else "warn",
                f"{name} reads {_span(quantity, latest[impossible])}{where}, which cannot be.",
                f"Check the DBC's scale, sign and unit, or override them in [signals] {name}."
                if all_wrong
                else "Check those sense wires.",
            )
        plausible = known & ~impossible
        if plausible.any() and quantity == Quantity.BALANCING:
            yield Finding("ok", f"{name} arrives.")
        elif plausible.any():
            count = f", {plausible.sum()} of {len(latest)}" if len(latest) > 1 else ""
            yield Finding("ok", f"{name} reads {_span(quantity, latest[plausible])}{count}.")

    def _possible(self, quantity: Quantity) -> tuple[float, float]:
        most_a = 2 * self._pack.settings.limits.current_a
        ranges = {
            Quantity.CURRENT: (-most_a, most_a),
            Quantity.SECOND_CURRENT: (-most_a, most_a),
            Quantity.CELL_VOLTAGE: CELL_V,
            Quantity.TEMPERATURE: (COLDEST_C, HOTTEST_C),
        }
        return ranges.get(quantity, (-np.inf, np.inf))

    def _which(self, quantity: Quantity, chosen: Mask) -> str:
        indices = np.flatnonzero(chosen).tolist()
        if quantity == Quantity.TEMPERATURE:
            return some(self._layout.sensor_names[index] for index in indices)
        return f"cell{'s' * (len(indices) > 1)} {some((index + 1 for index in indices), 8)}"


def _span(quantity: Quantity, values: Array) -> str:
    ends = dict.fromkeys(f"{value + 0.0:.5g}" for value in (values.min(), values.max()))
    return " to ".join(ends) + UNITS.get(quantity, "")
