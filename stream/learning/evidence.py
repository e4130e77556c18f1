"""What one run shows of its pack, in volts, amps, ohms and seconds. It holds for any cell file.

K counts rests or stretches of load, and N cells. NaN means unknown.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from stream.blocks import Array, Integers, Mask
from stream.estimators.learned import Learned
from stream.plain import plain

FORMAT = 1
# The current is remembered as averages with these time constants. A cell's relaxation follows from them.
LAGS_S = (1.0, 6.0, 30.0, 200.0, 1500.0)


_EACH_CELL = {"axis": "cell"}
_EACH_LAG = {"axis": "lag"}
_EACH_CELL_OR_NONE = {"axis": "cell", "optional": True}  # left out of a row where it is zero for all


@dataclass(frozen=True)
class _Table:
    """Columns of equal length."""

    time_s: Array  # (K,) since the run began, with any gaps of known length

    def __len__(self) -> int:
        return len(self.time_s)

    @classmethod
    def of(cls, rows: Sequence[dict[str, Any]], cells: int) -> Self:
        """Raise KeyError, TypeError or ValueError for rows that do not fit."""
        widths = {None: (), "cell": (cells,), "lag": (len(LAGS_S),)}
        columns = {}
        for column in fields(cls):
            shape = (len(rows), *widths[column.metadata.get("axis")])
            default = {column.name: np.zeros(cells)} if column.metadata.get("optional") else {}
            values = np.array([(default | row)[column.name] for row in rows], dtype=float).reshape(shape)
            if np.isinf(values).any() or (values.ndim == 1 and np.isnan(values).any()):
                raise ValueError(f"{column.name} is not a number")
            columns[column.name] = values
        return cls(**columns)

    @classmethod
    def joined(cls, tables: Sequence[Self]) -> Self:
        names = [column.name for column in fields(cls)]
        return cls(**{name: np.concatenate([getattr(table, name) for table in tables]) for name in names})

    def take(self, rows: Mask | Integers) -> Self:
        return type(self)(**{name: values[rows] for name, values in vars(self).items()})

    def rows(self) -> list[dict[str, Any]]:
        optional = [column.name for column in fields(self) if column.metadata.get("optional")]
        return [
            {
                name: plain(values[k])
                for name, values in vars(self).items()
                if name not in optional or values[k].any()
            }
            for k in range(len(self))
        ]


@dataclass(frozen=True)
class Rests(_Table):
    """Times at which the voltages were steady and little current flowed."""

    voltage_v: Array = field(metadata=_EACH_CELL)  # the median of each cell's last few readings
    temperature_c: Array
    rested_s: Array  # from the rest's beginning to those readings
    drift_v_per_s: Array  # of the median cell, over those readings
    drift_span_s: Array  # the time over which that was measured
    current_a: Array  # the mean during the rest
    lagged_a: Array = field(metadata=_EACH_LAG)  # the averages of the current when the rest began
    # Charge was counted without a break between two rests of one run that have the same chain.
    chain: Array
    charge_ah: Array  # net drawn since the run began
    charge_error_ah: Array  # how far that may be off, summed over the times when the sensor was not sound
    bled_ah: Array = field(metadata=_EACH_CELL_OR_NONE)  # by balancing, since the rest before


@dataclass(frozen=True)
class Loads(_Table):
    """Stretches in which the current varied, and how the voltages answered."""

    resistance_ohm: Array = field(metadata=_EACH_CELL)  # 0.3 s after a step
    resistance_std_ohm: Array = field(metadata=_EACH_CELL)  # from the scatter of the readings alone
    pack_ohm: Array  # the mean cell's
    pack_std_ohm: Array
    voltage_v: Array  # means over the cells and the stretch
    current_a: Array
    temperature_c: Array
    interval_s: Array  # between ticks, which bounds how fast a response can be seen


@dataclass(frozen=True)
class Evidence:
    """One record of the ledger: a replayed run, or a stretch of a live one."""

    rests: Rests
    loads: Loads
    false_charge_ah: float = 0.0  # moved while the current was faulty, or not borne out by the voltages
    bled_after_ah: Array | None = None  # (N,) by balancing, after the last rest
    key: str = ""  # tells this record from every other
    run: str = ""
    start_s: float | None = None  # Unix time, if the log has dates
    # The cells for which the estimator raised `pack_changed`, with 0 for the whole pack. It is not solved on.
    flagged: tuple[int, ...] = ()
    inherited: Learned | None = None  # what a state had learned before it had a ledger

    @classmethod
    def empty(cls, cells: int, **others: Any) -> Self:
        return cls(Rests.of([], cells), Loads.of([], cells), **others)

    @property
    def cells(self) -> int:
        return self.rests.voltage_v.shape[1]

    def to_json(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "key": self.key,
            "run": self.run,
            "start_time": self.start_s,
            "cells": self.cells,
            "false_charge_ah": self.false_charge_ah,
            "bled_after_ah": None if self.bled_after_ah is None else plain(self.bled_after_ah),
            "flagged": list(self.flagged),
            "rests": self.rests.rows(),
            "loads": self.loads.rows(),
            "inherited": self.inherited and plain(self.inherited.as_state()),
        }

    @classmethod
    def from_json(cls, values: Any, cells: int) -> Self:
        """Raise ValueError, with the reason, for a record that is damaged or from a later release."""
        try:
            if values["format"] <= FORMAT and values["cells"] == cells:
                return cls._read(values, cells)
        except (KeyError, TypeError, ValueError, OverflowError, AttributeError) as error:
            raise ValueError("it is damaged") from error
        raise ValueError(
            "a later packlens wrote it" if values["format"] > FORMAT else "it is of another pack"
        )

    @classmethod
    def _read(cls, values: Mapping[str, Any], cells: int) -> Self:
        start_s = None if values["start_time"] is None else float(values["start_time"])
        if start_s is not None and not np.isfinite(start_s):
            raise ValueError("start_time is not a number")
        inherited = {
            name: np.array(column, dtype=float).reshape(cells)
            for name, column in (values["inherited"] or {}).items()
        }
        bled_ah = values.get("bled_after_ah")
        return cls(
            Rests.of(values["rests"], cells),
            Loads.of(values["loads"], cells),
            false_charge_ah=float(values["false_charge_ah"]),
            bled_after_ah=None if bled_ah is None else np.array(bled_ah, dtype=float).reshape(cells),
            key=str(values["key"]),
            run=str(values["run"]),
            start_s=start_s,
            flagged=tuple(int(cell) for cell in values["flagged"]),
            inherited=Learned.of(cells, **inherited) if inherited else None,
        )
