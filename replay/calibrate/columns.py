"""Finding the columns of a cycler's table by their names, each with its unit."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from replay.logs.tables.base import Table
from replay.logs.tables.names import letters_and_digits
from stream.errors import InputError, suggest
from stream.headings import split_heading
from stream.units import Unit, find_unit, is_stated, unit_names

# For each quantity, the names that cyclers and people give it, best first, without case or punctuation.
NAMES = {
    "time": "testtime progtime totaltime runtime elapsedtime time t elapsed seconds relativetime zeit "
    "unixtime timestamp datetime dateandtime absolutetime",
    "current": "current i cellcurrent batterycurrent currentmeasured amps amperes curr strom",
    "voltage": "voltage v u ecell ewe cellvoltage batteryvoltage terminalvoltage voltagemeasured volts volt "
    "potential spannung",
    "temperature": "batterytemp celltemperature celltemp batterytemperature surfacetemperature temperature "
    "temp ts auxtemperature1 auxtemperature temperature1 temp1 t1 surfacetemperaturet1 temperaturet1 "
    "temperaturea1 temperaturemeasured temperatur t chambertemp airtemperature ambienttemperature tf",
    "counter": "ah ahaccu capacity qqo netcapacity amphours",
    "charged": "chgah chargecapacity chargingcapacity chgcap qcharge",
    "discharged": "disah dischargecapacity dischargingcapacity dchgcap qdischarge",
}
MEASURES = {
    "time": "time",
    "current": "current",
    "voltage": "voltage",
    "temperature": "temperature",
    "counter": "charge",
    "charged": "charge",
    "discharged": "charge",
}
# If no column has such a name, a column is taken if it is the only one that contains this word.
LOOSE = {"time": "time", "current": "curr", "voltage": "volt", "temperature": "temp"}
# What a MATLAB script appends to a quantity's letter, as in `V_data`.
FILLER = re.compile(r"[_ .](data|vec|vector|values?|meas|measured|exp|raw)$", re.IGNORECASE)
REQUIRED = ("time", "current", "voltage")


@dataclass(frozen=True)
class ReadOptions:
    """The user's options for reading cycler files. What is None or absent is inferred from each file."""

    positive: str | None = None  # "charge" or "discharge"
    temperature_c: float | None = None  # for files that record none
    columns: dict[str, str] = field(default_factory=dict)  # by quantity: a column's name
    units: dict[str, str] = field(default_factory=dict)  # by quantity
    first_s: float | None = None  # read only this much of each file


class Column(NamedTuple):
    name: str
    written_unit: str  # empty if neither the file nor the user states one


def choose_columns(table: Table, options: ReadOptions) -> dict[str, Column]:
    """Find a column for each quantity that the table has."""
    chosen: dict[str, Column] = {}
    for quantity in NAMES:
        taken = {column.name for column in chosen.values()}
        if column := _choose(table, quantity, taken, options):
            chosen[quantity] = column
        elif quantity in REQUIRED or quantity in options.columns:
            hint = suggest(options.columns.get(quantity, quantity), table.names)
            raise InputError(
                f"{table.path}: no column holds the {quantity}.{hint} Name it with "
                f"--column {quantity}=NAME. The columns are: {', '.join(map(repr, table.names[:30]))}."
            )
    return chosen


def unit_of(table: Table, quantity: str, column: Column) -> Unit | None:
    """Give a column's unit, or None if it states none. Refuse a unit that is unknown."""
    measures = MEASURES[quantity]
    unit = find_unit(column.written_unit, measures)
    if column.written_unit and not unit:
        raise InputError(
            f'{table.path}, column "{column.name}": "{column.written_unit}" is not a known unit of '
            f"{measures}. Give one of {', '.join(unit_names(measures))} with --unit {quantity}=UNIT, or "
            f"another column with --column {quantity}=NAME."
        )
    return unit


def _choose(table: Table, quantity: str, taken: Collection[str], options: ReadOptions) -> Column | None:
    measures = MEASURES[quantity]
    wanted = options.columns.get(quantity)
    aliases = NAMES[quantity].split()
    if wanted is not None:
        aliases.insert(0, letters_and_digits(wanted))
    ranks: dict[Column, int] = {}
    loose: list[Column] = []
    for name in table.names:
        if name in taken:
            continue
        stem, written = split_heading(name, measures)
        written = table.stated_units[name] or written
        column = Column(name, written if is_stated(written) else "")
        spellings = set(map(letters_and_digits, (name, stem, FILLER.sub("", stem))))
        if found := [rank for rank, alias in enumerate(aliases) if alias in spellings]:
            ranks[column] = found[0]
        elif wanted is None and quantity in LOOSE and LOOSE[quantity] in letters_and_digits(name):
            loose.append(column)

    def fits(column: Column) -> bool:
        if not column.written_unit or find_unit(column.written_unit, measures):
            return True
        # A clock's heading may hold a format or a zone. `unit_of` refuses these over plain numbers.
        return quantity == "time" and (":" in column.written_unit or not find_unit(column.written_unit))

    named = sorted(ranks, key=ranks.__getitem__)
    loose_fits = [column for column in loose if fits(column)]
    candidates = [column for column in named if fits(column) or (wanted is not None and ranks[column] == 0)]
    if not candidates and len(loose_fits) == 1:
        candidates = loose_fits
    if not candidates and (quantity in REQUIRED or quantity in options.units):
        # The right name with an unknown unit: `unit_of` refuses it, unless the user has given the unit.
        candidates = named or (loose if len(loose) == 1 else [])
    if not candidates:
        return None
    return Column(candidates[0].name, options.units.get(quantity, candidates[0].written_unit))
