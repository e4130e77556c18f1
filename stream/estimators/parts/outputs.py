"""The output columns of the papers' estimators.

A kernel writes `out[column, tick, cell]`. A column is a member of an IntEnum, and is published under that
member's name in lower case. An estimator continues `Out` with an enum of its own:

    class Own(IntEnum):
        SOC_STD = len(Out)
        CAPACITY_AH = auto()

    columns = (*Out, *Own)

A name in `ESTIMATE_COLUMNS` fills that field of `Estimates`. OUT_OF_RANGE is not published: where it is 1,
the cell is flagged as outside its model. Any other name becomes one of the estimator's own parameters.
"""

from collections.abc import Sequence
from enum import IntEnum, auto
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream.blocks import Array, Estimates, Flag
from stream.columns import ESTIMATE_COLUMNS
from stream.compiled import equation
from stream.events import Event
from stream.models.circuit import LONG_STEP_S, SHORT_STEP_S, Circuit, relax, step_resistance


class Out(IntEnum):
    """The columns with which every estimator begins."""

    PREDICTED_V = 0
    SOC = auto()
    RESISTANCE_OHM = auto()
    RESISTANCE_10S_OHM = auto()
    SOH_RESISTANCE = auto()


def names_of(members: Sequence[IntEnum] | type[IntEnum]) -> tuple[str, ...]:
    """The names under which an array's entries are published or stored."""
    if list(members) != list(range(len(members))):
        raise ValueError(
            f"{list(members)} must be numbered from 0 without a gap. Check the first of each enum."
        )
    return tuple(member.name.lower() for member in members)


def to_estimates(
    names: Sequence[str],
    out: Array,
    flags: NDArray[np.int32],
    events: Sequence[Event],
    new_capacity_ah: float,
) -> Estimates:
    """Sort a block of output into the common columns, the flags and the estimator's own parameters."""
    columns = dict(zip(names, out, strict=True))
    if "capacity_ah" in columns:
        columns["soh_capacity"] = columns["capacity_ah"] / new_capacity_ah
    if "out_of_range" in columns:
        flags[columns.pop("out_of_range") == 1.0] |= Flag.OUTSIDE_MODEL.value
    common: dict[str, Any] = {
        name: columns.pop(name) for name in ("predicted_v", *ESTIMATE_COLUMNS) if name in columns
    }
    return Estimates(**common, flags=flags, parameters=columns, events=tuple(events))


@equation
def write_resistances(
    out: Array, t: int, n: int, short_ohm: float, long_ohm: float, reference_ohm: float
) -> None:
    """Write a model's response 0.3 s and 10 s after a step. `reference_ohm` is the cell file's at 0.3 s."""
    out[Out.RESISTANCE_OHM, t, n] = short_ohm
    out[Out.RESISTANCE_10S_OHM, t, n] = long_ohm
    out[Out.SOH_RESISTANCE, t, n] = reference_ohm / short_ohm


@equation
def write_one_rc(
    out: Array, t: int, n: int, series_ohm: float, branch_ohm: float, tau_s: float, reference_ohm: float
) -> None:
    """Write the resistances of a resistor and one RC branch."""
    short_ohm = series_ohm + relax(0.0, branch_ohm, tau_s, SHORT_STEP_S)
    long_ohm = series_ohm + relax(0.0, branch_ohm, tau_s, LONG_STEP_S)
    write_resistances(out, t, n, short_ohm, long_ohm, reference_ohm)


@equation
def write_scaled(
    out: Array, t: int, n: int, circuit: Circuit, soc: float, temperature_c: float, multiple: float
) -> float:
    """Write `resistance_ohm` as a multiple of the cell file's, and return the cell file's.

    The difference is a series resistor, so the 10 s resistance grows by the same number of ohms.
    """
    reference_ohm = step_resistance(circuit, soc, temperature_c, SHORT_STEP_S)
    long_ohm = step_resistance(circuit, soc, temperature_c, LONG_STEP_S)
    added_ohm = (multiple - 1.0) * reference_ohm
    write_resistances(out, t, n, reference_ohm + added_ohm, long_ohm + added_ohm, reference_ohm)
    return reference_ohm
