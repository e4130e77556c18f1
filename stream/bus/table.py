"""Take the battery's readings from the columns of a decoded table."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from stream.blocks import Array, Integers, Quantity, Readings, Rows
from stream.bus.catalog import Catalog, Message, Signal
from stream.bus.channels import NOWHERE
from stream.bus.dbc import load_dbcs
from stream.bus.names import fold
from stream.bus.plan import Tap, make_plan
from stream.bus.refine import steps_for
from stream.config.pack import Pack
from stream.errors import InputError
from stream.headings import split_heading

_MILLIVOLTS = (1000, 5000)  # a "cell voltage" in this range is not in volts


def table_catalog(names: Sequence[str], units: Mapping[str, str], dbc: Catalog | None = None) -> Catalog:
    """Describe columns as signals. A heading may hold a message's name and a unit: "BMS.Current (A)".

    A column takes its value table, and any unit that it lacks, from its namesake in the DBC that it was
    decoded with.
    """
    namesakes: dict[tuple[str, str], list[Signal]] = {}
    for signal in dbc.signals if dbc else ():
        for home in ("", signal.message.name):
            namesakes.setdefault((fold(home), fold(signal.name)), []).append(signal)
    signals = []
    for heading in names:
        name, unit = split_heading(heading)
        name = name or heading
        found = re.fullmatch(r"(.+)(?:\.|::)([^\W\d].*)", name)
        message, name = (found[1], found[2]) if found else ("", name)
        defined = namesakes.get((fold(message), fold(name)), [])
        known = {signal.unit for signal in defined}
        # A value table is of raw values, which a column holds only if the DBC does not scale them.
        is_raw = len(defined) == 1 and (defined[0].scale, defined[0].offset) == (1, 0)
        labels = defined[0].labels if is_raw else {}
        unit = units.get(heading) or unit or (min(known) if len(known) == 1 else "")
        signals.append(Signal(name, Message(message), unit.strip(), heading, labels=labels))
    return Catalog(tuple(signals), "the table", "column")


class ColumnDecoder:
    """Runs a list of taps over rows. An empty field is no reading."""

    def __init__(self, taps: Sequence[Tap]) -> None:
        self._taps = taps
        slots = [tap.slot for tap in taps]
        used = [signal for slot in slots for signal in (slot.signal, slot.index, slot.module, slot.flag)]
        self.columns = list(dict.fromkeys(signal.full_name for signal in used if signal))
        # By column: the values of labels, in the form of `fold`, for a table that writes states as text.
        self.labels = {
            signal.full_name: {fold(label): float(raw) for raw, label in reversed([*signal.labels.items()])}
            for tap in taps
            if tap.quantity in (Quantity.CONTACTOR, Quantity.CAR_SIGNAL)
            and (signal := tap.slot.signal).labels
        }
        self._quantities = np.array([tap.quantity for tap in taps], np.uint8)

    def decode(self, block: Rows) -> Readings:
        indices = np.empty((len(self._taps), len(block)), np.int32)
        values = np.empty((len(self._taps), len(block)))
        with np.errstate(invalid="ignore", over="ignore"):
            for number, tap in enumerate(self._taps):
                indices[number] = _cell_indices(tap, block)
                values[number] = _values(tap, block)
        present = indices.T != NOWHERE
        rows, taps = np.nonzero(present)
        return Readings(rows.astype(np.int32), self._quantities[taps], indices.T[present], values.T[present])


class TableDecoder(ColumnDecoder):
    """The decoder for a pack file's signals, given a table's headings and the units from its unit row."""

    def __init__(self, pack: Pack, names: Sequence[str], units: Mapping[str, str]) -> None:
        dbc = load_dbcs([path for path in pack.dbc_paths if path.is_file()])
        catalog = table_catalog(names, units, dbc)
        plan = make_plan(pack.settings.signals, pack.settings.series, catalog, pack.path, pack.folders)
        super().__init__(plan.taps)
        self.layout = plan.layout
        self.notes = plan.notes
        self._steps = steps_for(pack.settings.signals, self.layout.cells, from_table=True)
        self._path = pack.path
        self._unit_unchecked = self.layout.representative != "pack voltage"

    def decode(self, block: Rows) -> Readings:
        readings = super().decode(block)
        for step in self._steps:
            readings = step(block.time_s, readings)
        if self._unit_unchecked:
            self._check_unit(
                readings.value[(readings.quantity == Quantity.CELL_VOLTAGE) & (readings.value > 0)]
            )
        return readings

    def _check_unit(self, voltage_v: Array) -> None:
        """Refuse millivolts that were read as volts, which would make every cell look faulty."""
        self._unit_unchecked = not len(voltage_v)
        if len(voltage_v) and _MILLIVOLTS[0] < (usual := np.median(voltage_v)) < _MILLIVOLTS[1]:
            raise InputError(
                f"{self._path}, [signals]: the table's cell voltages are about {usual:.0f}, which is not "
                'volts. Give their unit, as in cell_voltage = { signal = ..., unit = "mV" }.'
            )


def _cell_indices(tap: Tap, block: Rows) -> Integers:
    slot = tap.slot
    source = tap.source
    present = ~np.isnan(block.columns[slot.signal.full_name])
    at: list[Integers | int] = []
    for signal, first, count in zip(
        (slot.module, slot.index), (source.first_module, source.first_index), slot.channels.shape, strict=True
    ):
        if signal is None:
            at.append(0)
            continue
        steps = np.rint(block.columns[signal.full_name]) - first
        present &= (steps >= 0) & (steps < count)
        at.append(np.where(present, steps, 0).astype(np.intp))
    return np.where(present, slot.channels[at[0], at[1]], NOWHERE)


def _values(tap: Tap, block: Rows) -> Array:
    slot = tap.slot
    conversion = tap.conversion
    given = block.columns[slot.signal.full_name]
    if slot.bit is not None:
        values = np.floor(given / 2.0**slot.bit) % 2
    elif conversion.otherwise == "scaled":
        values = given * conversion.gain + conversion.shift
    elif conversion.otherwise == "unknown":
        values = np.full(len(given), np.nan)
    else:
        values = (given != 0) * float(conversion.otherwise == "truth")
    for code, value in conversion.codes.items():
        values[given == code] = value
    values[np.isinf(values)] = np.nan
    if slot.flag is not None:
        # In a sparse table a flag may stand in another row; only a flag in this row invalidates the value.
        flag = block.columns[slot.flag.full_name]
        values[(flag == 0) if tap.source.valid else (np.abs(flag) > 0)] = np.nan
    return values
