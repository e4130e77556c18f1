"""Match the pack file's [signals] to a DBC or a table: what to decode, and what each value becomes."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from stream.blocks import ROLES, CarSignal, Layout, Quantity
from stream.bus.car_signals import CarSignalFinder, Watched, with_distinct_names
from stream.bus.catalog import Catalog
from stream.bus.cautions import cautions
from stream.bus.channels import NOWHERE, Placement, Slot, assign_channels, under_higher_values, with_wiring_of
from stream.bus.conversion import Conversion, measurement, plain_number, switch, zero_means_valid
from stream.bus.names import SignalError, fold, search, some
from stream.bus.refine import FALLBACK_CHANNEL
from stream.bus.thermistors import sensor_of_cell
from stream.config.car_signals import StateSource
from stream.config.signals import MAX_CHANNELS, SINGLE, Signals, Source
from stream.errors import InputError

UNCOUNTED_SENSORS = 256  # room for thermistors that an index numbers, when `count` is not given
MAX_CAR_SIGNALS = 256  # each costs work in every tick

_MEASURES = {
    Quantity.CURRENT: "current",
    Quantity.SECOND_CURRENT: "current",
    Quantity.CELL_VOLTAGE: "voltage",
    Quantity.TEMPERATURE: "temperature",
    Quantity.PACK_VOLTAGE: "voltage",
    Quantity.SPEED: "speed",
    Quantity.DISTANCE: "distance",
    Quantity.BMS_SOC: "share",
    Quantity.LATITUDE: "angle",
    Quantity.LONGITUDE: "angle",
}
_SWITCHES = (Quantity.CONTACTOR, Quantity.BALANCING)
_LOWEST = re.compile(r"min|low", re.IGNORECASE)


@dataclass(frozen=True)
class Tap:
    """One signal to decode."""

    quantity: Quantity
    slot: Slot
    conversion: Conversion
    source: Source


@dataclass(frozen=True)
class Plan:
    taps: list[Tap]
    layout: Layout
    notes: list[str]


def make_plan(
    signals: Signals, series: int, catalog: Catalog, path: Path, folders: Sequence[Path] = ()
) -> Plan:
    """Resolve every setting, or raise an InputError that names the one in `path` that does not fit.

    A file of fault codes is looked for in `folders`.
    """
    planner = _Planner(signals, series, catalog, path)
    for key in SINGLE:
        if source := getattr(signals, key):
            with planner.setting(key):
                planner.add_single(Quantity[key.upper()], source)
    if signals.fallback_current:
        with planner.setting("fallback_current"):
            planner.add_single(Quantity.CURRENT, signals.fallback_current, FALLBACK_CHANNEL)
    layout = planner.add_cells()
    if signals.temperature:
        layout = planner.add_temperatures(signals.temperature, layout)
    if signals.balancing and signals.cell_voltage and not layout.representative:
        with planner.setting("balancing"):
            planner.add_balancing(with_wiring_of(signals.balancing, signals.cell_voltage))
    car_signals = planner.add_car_signals(folders or [path.parent])
    quantities = frozenset(tap.quantity for tap in planner.taps)
    layout = replace(layout, quantities=quantities, car_signals=car_signals)
    notes = [*catalog.notes, *planner.notes, *cautions([tap.slot for tap in planner.taps], catalog)]
    return Plan(planner.taps, layout, notes)


def taps_for(quantity: Quantity, source: Source, placement: Placement, gain: float = 1.0) -> list[Tap]:
    """Give each slot its conversion, multiplied by `gain`."""
    taps = []
    for slot in placement.slots:
        for signal in slot.signals:
            if signal.fault:
                raise SignalError(
                    f"{signal.full_name} cannot be decoded: {signal.fault}. Correct that in the DBC."
                )
        if source.higher_mux:
            index = slot.index and under_higher_values(slot.index)
            slot = replace(slot, signal=under_higher_values(slot.signal), index=index)
        if source.signed is not None:
            bits = slot.signal.bits._replace(signed=source.signed)
            slot = replace(slot, signal=replace(slot.signal, bits=bits))
        if quantity in _MEASURES:
            one_cell = quantity == Quantity.CELL_VOLTAGE
            conversion = measurement(slot.signal, source, _MEASURES[quantity], one_cell)
        elif quantity in _SWITCHES:
            conversion = switch(slot.signal, source)
        else:
            conversion = plain_number(slot.signal, source)
        scaled = replace(conversion, gain=conversion.gain * gain, shift=conversion.shift * gain)
        taps.append(Tap(quantity, slot, scaled, source))
    return taps


class _Planner:
    def __init__(self, signals: Signals, series: int, catalog: Catalog, path: Path) -> None:
        self.signals = signals
        self.series = series
        self.catalog = catalog
        self.path = path
        self.taps: list[Tap] = []
        self.notes: list[str] = []
        self._where = ""

    @contextmanager
    def setting(self, key: str) -> Iterator[None]:
        """Name the setting `key` in the errors and notes that arise meanwhile."""
        self._where = f"{self.path.name}, [signals] {key}"
        try:
            yield
        except SignalError as error:
            raise InputError(f"{self.path}, [signals] {key}: {error}") from error

    def add_single(self, quantity: Quantity, source: Source, channel: int = 0) -> None:
        if source.optional and not any(search(name, self.catalog.signals) for name in source.names):
            self._note(f'{self.catalog.origin} has no "{source}", so it is left out.')
            return
        placement = assign_channels(source, self.catalog, 1)
        if (placement.available or 1) > 1:
            raise SignalError(f"this names {placement.available} {self.catalog.noun}s. Name one.")
        positive = {
            Quantity.CURRENT: self.signals.fallback_positive if channel else self.signals.positive,
            Quantity.SECOND_CURRENT: self.signals.second_positive,
        }
        if channel:
            slots = [
                replace(slot, channels=np.where(slot.channels == NOWHERE, slot.channels, channel))
                for slot in placement.slots
            ]
            placement = replace(placement, slots=slots)
        self._add(quantity, source, placement, -1.0 if positive.get(quantity) == "charge" else 1.0)

    def add_cells(self) -> Layout:
        signals = self.signals
        if signals.cell_voltage:
            with self.setting("cell_voltage"):
                return self._add_cell_voltages(signals.cell_voltage)
        if signals.lowest_cell_voltage:
            with self.setting("lowest_cell_voltage"):
                self.add_single(Quantity.CELL_VOLTAGE, signals.lowest_cell_voltage)
            return Layout(1, frozenset(), "lowest cell")
        if not any(tap.quantity == Quantity.PACK_VOLTAGE for tap in self.taps):
            raise InputError(
                f"{self.path}, [signals]: no voltage is named. Add cell_voltage, or else lowest_cell_voltage "
                "or pack_voltage for a car that does not send its cells."
            )
        for tap in [tap for tap in self.taps if tap.quantity == Quantity.PACK_VOLTAGE]:
            gain = tap.conversion.gain / self.series
            shift = tap.conversion.shift / self.series
            per_cell = replace(tap.conversion, gain=gain, shift=shift)
            self.taps.append(replace(tap, quantity=Quantity.CELL_VOLTAGE, conversion=per_cell))
        return Layout(1, frozenset(), "pack voltage")

    def add_temperatures(self, source: Source, layout: Layout) -> Layout:
        with self.setting("temperature"):
            indexed = bool(source.index or source.module)
            wanted = source.count or (max(UNCOUNTED_SENSORS, self.series) if indexed else MAX_CHANNELS)
            placement = assign_channels(source, self.catalog, wanted, "sensor")
            if source.count and placement.count < source.count:
                raise SignalError(f"count = {source.count}, but there are only {placement.count}. Lower it.")
            self._add(Quantity.TEMPERATURE, source, placement)
        names = _sensor_names(placement, indexed)
        if self.signals.temperature_map is None or layout.representative:
            return replace(layout, sensor_names=names)
        with self.setting("temperature_map"):
            if indexed and not source.count and self.signals.temperature_map == "in order":
                raise SignalError('"in order" needs the number of sensors. Add `count` to `temperature`.')
            sensors = sensor_of_cell(self.signals.temperature_map, names, self.series)
        return replace(layout, sensor_names=names, sensor_of_cell=sensors)

    def add_balancing(self, source: Source) -> None:
        placement = assign_channels(source, self.catalog, self.series)
        if placement.count < self.series:
            raise SignalError(
                f"this gives {placement.count} flag(s) for {self.series} cells. Name a flag for each cell, "
                "add `bits` for a bit mask or `index` for a numbered frame, or remove the line."
            )
        self._add(Quantity.BALANCING, source, placement)

    def add_car_signals(self, folders: Sequence[Path]) -> tuple[CarSignal, ...]:
        faults = CarSignalFinder(self.catalog, folders)
        states = CarSignalFinder(self.catalog, folders)
        found: list[Watched] = []
        with self.setting("faults"):
            for rank, fault in enumerate(self.signals.faults):
                found += faults.faults(fault, rank)
        with self.setting("states"):
            for rank, state in enumerate(self.signals.states, len(self.signals.faults)):
                found += states.states(state, rank)
        contactor = next((tap.slot.signal for tap in self.taps if tap.quantity == Quantity.CONTACTOR), None)
        if contactor and len(contactor.labels) > 2:  # its states say more than closed or open
            found += states.states(StateSource(signal=contactor.full_name), len(found))
        if len(found) > MAX_CAR_SIGNALS:
            raise InputError(
                f"{self.path}, [signals]: states and faults name {len(found)} signals, and at most "
                f"{MAX_CAR_SIGNALS} are followed. Narrow the names with `*`."
            )
        self.notes += [f"{self.path.name}, [signals]: {note}" for note in faults.notes + states.notes]
        for index, watched in enumerate(found):
            for role, (signal, conversion) in watched.parts.items():
                slot = Slot(signal, np.array([[index * ROLES + role]], np.int32))
                self.taps.append(Tap(Quantity.CAR_SIGNAL, slot, conversion, Source(signal=signal.full_name)))
        return with_distinct_names(found, contactor)

    def _add_cell_voltages(self, source: Source) -> Layout:
        placement = assign_channels(source, self.catalog, self.series)
        noun = self.catalog.noun
        origin = self.catalog.origin
        if placement.available == 1 < self.series and _LOWEST.search(placement.slots[0].signal.name):
            self._add(Quantity.CELL_VOLTAGE, source, placement)
            return Layout(1, frozenset(), "lowest cell")
        skipped = placement.skipped_numbers
        if placement.count < self.series:
            names = some(f'"{name}"' for name in source.names)
            if placement.available is None:
                remedy = "Check `series`, `step`, `first_index` and `per_module`."
            elif placement.count == 1:
                remedy = (
                    "Put {cell} for the number in the name, or add the `index` that numbers the cells. "
                    "For a car that sends one voltage, use lowest_cell_voltage or pack_voltage."
                )
            else:
                gap = f"The numbers skip {some(skipped)}. " if skipped else ""
                remedy = f"{gap}Lower `series`, or correct the name."
            raise SignalError(
                f"series = {self.series}, but {names} gives only {placement.count} cell "
                f"voltage{'' if placement.count == 1 else 's'} in {origin}. {remedy}"
            )
        if (placement.available or 0) > self.series:
            self._note(f"{placement.available} {noun}s match; series = {self.series} takes the first ones.")
        if skipped and self.series > 1:
            self._note(f"the names skip the number(s) {some(skipped)}; cells are numbered without a gap.")
        self._add(Quantity.CELL_VOLTAGE, source, placement)
        return Layout(self.series, frozenset())

    def _add(self, quantity: Quantity, source: Source, placement: Placement, gain: float = 1.0) -> None:
        taps = taps_for(quantity, source, placement, gain)
        if not taps:
            raise SignalError("these settings leave nothing to decode. Check `skip` and `first_index`.")
        assumed = {tap.conversion.assumption: tap.slot.signal for tap in reversed(taps)}
        for assumption, signal in assumed.items():
            if assumption:
                self._note(f"{signal.full_name} {assumption}. Set `unit` if that is wrong.")
        flag = taps[0].slot.flag
        if flag and zero_means_valid(flag) == bool(source.valid):
            key = "invalid" if source.valid else "valid"
            self._note(f"the value table of {flag.name} says the opposite. Should the key be `{key}`?")
        self.taps += taps

    def _note(self, text: str) -> None:
        self.notes.append(f"{self._where}: {text}")


def _sensor_names(placement: Placement, indexed: bool) -> tuple[str, ...]:
    if indexed:
        count = max(int(slot.channels.max()) for slot in placement.slots) + 1
        return tuple(f"sensor {number}" for number in range(1, count + 1))
    signals = {int(slot.channels[0, 0]): slot.signal for slot in placement.slots}
    distinct = len({fold(signal.name) for signal in signals.values()}) == len(signals)
    return tuple(signals[at].name if distinct else signals[at].full_name for at in sorted(signals))
