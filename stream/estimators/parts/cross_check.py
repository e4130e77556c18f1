"""Publish an estimator's capacity and resistance only where the readings themselves bear them out.

Several papers' estimators state no uncertainty, and all of them trust their model. So two plain
regressions run beside each cell's filter; see regressions.py.

A figure that its regression denies is null, or a resistance's standard deviation is widened.
One without a standard deviation is also null until its regression is sure enough to tell, unless it was
carried over. The filters themselves are left alone.
"""

from typing import NamedTuple

import numpy as np

from stream.blocks import Array, Estimates, Mask, Ticks
from stream.compiled import equation, lean_kernel
from stream.estimators.parts.drive import Drive, counted_soc
from stream.estimators.parts.regressions import (
    LOWEST_SOC,
    Regressions,
    capacity_ratio,
    follow_charge,
    follow_step,
    resistance_multiple,
)
from stream.models.circuit import SHORT_STEP_S, Circuit, step_resistance
from stream.records import Record, Records, new_records

RESISTANCE_TOLERANCE = 0.2  # m mixes relaxation with the ohmic part, which a real cell scales differently
SURE_RESISTANCE = 0.08  # the largest relative standard deviation of m that supports a figure
TELLING = 3.0  # a regression this many times less sure can still contradict a figure
VAGUE = 0.5  # a figure with a larger relative standard deviation could be zero, and its SOH anything

LOST_CURRENT_C = 0.05  # with the current less sure than this C-rate, the count of charge is broken
CAPACITY_TOLERANCE = 0.02  # a current sensor's gain error is in both, but the filters weigh SOC otherwise
SURE_CAPACITY = 0.025  # the largest relative standard deviation of w that supports a figure
UNCHECKED_CAPACITY = 0.05  # the least relative standard deviation of a capacity, until w is surer than that

ABSENT = np.empty((0, 0))  # stands for a column that the estimator lacks


class Carried(Record):
    """Which of one cell's figures came from stored state or the ledger, with no regressions beside them."""

    capacity: bool = False
    resistance: bool = False


class Health(NamedTuple):
    """The fields of `Estimates` that are screened. Each is (T, N), or ABSENT."""

    capacity_ah: Array
    capacity_std_ah: Array
    soh_capacity: Array
    resistance_ohm: Array
    resistance_std_ohm: Array
    resistance_10s_ohm: Array
    soh_resistance: Array


class CrossCheck:
    def __init__(self, circuit: Circuit, dt_s: float, cells: int, replaces_capacity: bool) -> None:
        """`replaces_capacity` publishes a sure regression's capacity in place of one that it denies."""
        self._replaces_capacity = replaces_capacity
        self._circuit = circuit
        self._dt_s = dt_s
        self._empty = new_records(Regressions)
        self.records = new_records(Regressions, cells)
        self.carried = new_records(Carried, cells)

    def screen(self, estimates: Estimates, ticks: Ticks, drive: Drive) -> None:
        """Advance over a block, and write NaN over what its estimates have that is not borne out."""
        if estimates.soh_resistance is None and estimates.soh_capacity is None:
            return
        columns = (getattr(estimates, name) for name in Health._fields)
        health = Health(*(ABSENT if column is None else column for column in columns))
        withdrawn = np.zeros(len(ticks), bool) if ticks.current_withdrawn is None else ticks.current_withdrawn
        _screen(
            self._circuit, self._dt_s, drive, ticks.gap_s, withdrawn, estimates.soc, self.records,
            self._empty, self.carried, self._replaces_capacity, health,
        )  # fmt: skip


@lean_kernel
def _screen(
    circuit: Circuit, dt_s: float, drive: Drive, gap_s: Array, withdrawn: Mask, soc: Array, cells: Records,
    empty: Records, carried: Records, replaces_capacity: bool, health: Health,
) -> None:  # fmt: skip
    for t in range(len(gap_s)):
        broken = gap_s[t] > 0.0 or drive.current_std_a[t] > LOST_CURRENT_C * circuit.capacity_ah
        for n in range(len(cells)):
            if withdrawn[t]:
                cells[n] = empty[0]
            cell: Regressions = cells[n]
            if broken or np.isnan(soc[t, n]):
                cell.start_v = np.nan
                cell.read_counted_soc = np.nan
                cell.stretch_weight = 0.0
            cell.counted_soc += counted_soc(circuit, drive, t, n, dt_s)
            cell.step_s += dt_s
            if not np.isnan(drive.voltage_v[t, n] + soc[t, n]):
                follow_step(circuit, drive, t, n, soc[t, n], cell)
                if health.soh_capacity.size:
                    follow_charge(circuit, drive, t, n, soc[t, n], cell)
            if health.soh_resistance.size:
                _screen_resistance(circuit, drive, health, t, n, soc[t, n], cell, carried[n].resistance)
            if health.soh_capacity.size:
                file_ah = circuit.capacity_ah
                _screen_capacity(health, t, n, cell, carried[n].capacity, replaces_capacity, file_ah)


@equation
def _is_supported(apart: float, std: float, carried: bool, tolerance: float, sure: float) -> bool:
    """For a figure without a standard deviation. `apart` is its relative difference from the regression's.

    `std` is NaN while the regression has no figure.
    """
    agrees = apart < tolerance + std
    if carried:
        return agrees or not std < TELLING * sure
    return agrees and std < sure


@equation
def _is_undenied(apart: float, std: float, own_std: float, tolerance: float, sure: float) -> bool:
    """Likewise, for a figure whose own relative standard deviation is `own_std`."""
    denied = std < TELLING * sure and apart > tolerance + 2.0 * np.sqrt(std**2 + own_std**2)
    return own_std < VAGUE and not denied


@equation
def _widen(std: Array, t: int, n: int, least: float) -> None:
    """NaN on either side changes nothing."""
    if least > std[t, n]:
        std[t, n] = least


@equation
def _screen_resistance(
    circuit: Circuit,
    drive: Drive,
    health: Health,
    t: int,
    n: int,
    soc: float,
    cell: Regressions,
    carried: bool,
) -> None:
    """A resistance with a standard deviation stays, with that widened to reach the regression's.

    Near empty nothing checks how the cell file's resistance changes, so the regression's is held.
    """
    multiple, std = resistance_multiple(cell)
    ohm = health.resistance_ohm[t, n]
    if soc < LOWEST_SOC:
        file_ohm = step_resistance(circuit, LOWEST_SOC, drive.temperature_c[t, n], SHORT_STEP_S)
        if abs(np.log(multiple * health.soh_resistance[t, n])) > RESISTANCE_TOLERANCE + std:
            health.soh_resistance[t, n] = np.nan  # the ohms may be right, and the cell file's wrong
    else:
        file_ohm = ohm * health.soh_resistance[t, n]
    regressed_ohm = multiple * file_ohm
    apart = abs(np.log(regressed_ohm / ohm))
    if health.resistance_std_ohm.size:
        std_ohm = health.resistance_std_ohm[t, n]
        if not _is_undenied(apart, std, std_ohm / ohm, RESISTANCE_TOLERANCE, SURE_RESISTANCE):
            health.soh_resistance[t, n] = np.nan
            _widen(health.resistance_std_ohm, t, n, abs(regressed_ohm - ohm))
        if soc < LOWEST_SOC:
            _widen(health.resistance_std_ohm, t, n, RESISTANCE_TOLERANCE * ohm)
    elif not _is_supported(apart, std, carried, RESISTANCE_TOLERANCE, SURE_RESISTANCE):
        health.resistance_ohm[t, n] = np.nan
        health.resistance_10s_ohm[t, n] = np.nan
        health.soh_resistance[t, n] = np.nan


@equation
def _screen_capacity(
    health: Health, t: int, n: int, cell: Regressions, carried: bool, replaces: bool, file_ah: float
) -> None:
    ratio, std = capacity_ratio(cell)
    apart = abs(ratio - 1.0 / health.soh_capacity[t, n])
    if replaces and std < SURE_CAPACITY and apart > CAPACITY_TOLERANCE + std:
        _write_capacity(health, t, n, file_ah, 1.0 / ratio, np.hypot(std, CAPACITY_TOLERANCE))
        return
    if health.capacity_std_ah.size:
        own_std = health.capacity_std_ah[t, n] / health.capacity_ah[t, n]
        held = _is_undenied(apart, std, own_std, CAPACITY_TOLERANCE, SURE_CAPACITY)
        if not carried:  # a filter takes slow model error for white noise, and grows surer than its readings
            least = np.sqrt(std**2 + apart**2) if std < UNCHECKED_CAPACITY else UNCHECKED_CAPACITY
            _widen(health.capacity_std_ah, t, n, least * health.capacity_ah[t, n])
    else:
        held = _is_supported(apart, std, carried, CAPACITY_TOLERANCE, SURE_CAPACITY)
    if not held:
        _write_capacity(health, t, n, file_ah, np.nan, np.nan)


@equation
def _write_capacity(health: Health, t: int, n: int, file_ah: float, soh: float, relative_std: float) -> None:
    health.soh_capacity[t, n] = soh
    health.capacity_ah[t, n] = soh * file_ah
    if health.capacity_std_ah.size:
        health.capacity_std_ah[t, n] = soh * file_ah * relative_std
