"""Alarms as events: one when a condition begins and one when it ends, and few when many cells share it."""

from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from stream.blocks import Array, Flag, Integers, State
from stream.columns import Cause, Outlook
from stream.events import Event, Kind
from stream.formatting import plus_minus
from stream.health.findings import WEAK_CAUSES
from stream.health.outlook import may_be_a_test
from stream.health.slow_loop import SlowLoop
from stream.health.wording import ADVICE, cell_number, energy_text, evidence, list_cells
from stream.records import Record, new_records, view

MOST_SINGLE_EVENTS = 5  # open at once for one kind; further cells share one, so as not to flood the log


class Reported(IntEnum):
    """Whether a cell's alarm has an open event. The numbers are stored."""

    NO = 0
    SINGLY = 1
    IN_GROUP = 2


class OpenEvent(Record):
    """Whether a pack alarm has an open event."""

    is_open: bool = False
    cell: int = 0  # the cell that it named, from 1, which its end names too


class CellEvent(NamedTuple):
    flag: Flag  # the event is open while the cell has this flag
    condition: str  # completes "Cell 7 is ..."


class PackEvent(NamedTuple):
    beginning: Callable[[SlowLoop], str]
    ending: str


def _over_temperature(slow: SlowLoop) -> str:
    return (
        f"The hottest sensor reads {slow.run.row.temperature_max_c:.1f} °C, above the limit of "
        f"{slow.bounds.temperature_c:g} °C. Stop and let the pack cool."
    )


def _power_limit(slow: SlowLoop) -> str:
    power_kw = slow.run.totals.stretch_power_w / 1000
    return (
        f"The power was {power_kw:.1f} kW over half a second, above the limit of "
        f"{slow.bounds.power_w / 1000:g} kW. Lower the inverter's limit."
    )


def _current_limit(slow: SlowLoop) -> str:
    return (
        f"The current was {slow.run.totals.stretch_current_a:.0f} A over half a second, above the limit of "
        f"{slow.bounds.current_a:g} A. Lower the inverter's limit."
    )


def _finish_at_risk(slow: SlowLoop) -> str:
    row = slow.run.row
    short = energy_text(-row.finish_margin_kwh, row.finish_margin_std_kwh, slow.full_kwh)
    in_doubt = row.finish_outlook == Outlook.NOT_A_RACE or may_be_a_test(row.race_progress)
    opening = "If this is the race, at" if in_doubt else "At"
    return (
        f"{opening} this pace the pack ends {short} short of the flag. Bring the mean power from "
        f"{row.mean_power_kw:.3g} kW down to {row.target_power_kw:.3g} kW."
    )


def _overheating_forecast(slow: SlowLoop) -> str:
    forecast = plus_minus(slow.run.row.temperature_forecast_c, slow.run.row.temperature_forecast_std_c, 0)
    return (
        f"At this pace the hottest sensor reaches {forecast} °C by the flag, above the limit of "
        f"{slow.bounds.temperature_c:g} °C. Reduce the peaks of power and regeneration."
    )


CELL_EVENTS = {
    Kind.UNDER_VOLTAGE: CellEvent(Flag.UNDER_VOLTAGE, "below the lowest allowed voltage"),
    Kind.OVER_VOLTAGE: CellEvent(Flag.OVER_VOLTAGE, "above the highest allowed voltage"),
    Kind.WEAK_CELL: CellEvent(Flag.WEAK, "weaker than the rest of the pack"),
    Kind.HIGH_RESISTANCE: CellEvent(Flag.HIGH_RESISTANCE, "high in resistance"),
    Kind.HOT_CELL: CellEvent(Flag.HOT, "hotter than the rest of the pack"),
}
# Each follows the field of `alarms.PackAlarms` that has its kind's name.
PACK_EVENTS = {
    Kind.OVER_TEMPERATURE: PackEvent(_over_temperature, "The hottest sensor is back below the limit."),
    Kind.POWER_LIMIT: PackEvent(_power_limit, "The power is back inside the limit."),
    Kind.CURRENT_LIMIT: PackEvent(_current_limit, "The current is back inside the limit."),
    Kind.FINISH_AT_RISK: PackEvent(_finish_at_risk, "The energy left is enough for the rest of the race."),
    Kind.OVERHEATING_FORECAST: PackEvent(
        _overheating_forecast, "The cells are no longer forecast to overheat before the flag."
    ),
}
_CELL_FLAGS = np.array([[event.flag.value] for event in CELL_EVENTS.values()], dtype=np.int32)


class AlarmEvents:
    """Compares the alarms with the events that are open, and makes the events that are missing."""

    def __init__(self, slow: SlowLoop) -> None:
        self._slow = slow
        self._reported = np.full((len(CELL_EVENTS), slow.layout.cells), Reported.NO, dtype=np.int32)
        self._open: dict[Kind, OpenEvent] = {}
        self.state: State = {}
        for kind, reported in zip(CELL_EVENTS, self._reported, strict=True):
            self.state[f"cell_events.{kind.published}"] = reported
        for kind in PACK_EVENTS:
            record = new_records(OpenEvent)
            self.state[f"pack_events.{kind.published}"] = record
            self._open[kind] = view(OpenEvent, record)

    def collect(self, time_s: float, voltage_v: Array) -> Iterator[Event]:
        """The events for all alarms that have begun or ended since the last call."""
        active = self._slow.memory.cell_flags & _CELL_FLAGS != 0
        changed = (active != (self._reported != Reported.NO.value)).any(axis=1)
        for row, kind in enumerate(CELL_EVENTS):
            if changed[row]:
                yield from self._cell_events(time_s, kind, self._reported[row], voltage_v)
        yield from self._pack_events(time_s)

    def _pack_events(self, time_s: float) -> Iterator[Event]:
        run = self._slow.run
        for kind, event in self._open.items():
            active = getattr(run.pack_alarms, kind.published).active
            if active == event.is_open:
                continue
            event.is_open = active
            if active:
                event.cell = run.heat_budget.hottest_cell if kind is Kind.OVER_TEMPERATURE else 0
                yield kind.begins(time_s, PACK_EVENTS[kind].beginning(self._slow), self._cell(event.cell))
            else:
                yield kind.ends(time_s, PACK_EVENTS[kind].ending, self._cell(event.cell))

    def _cell_events(
        self, time_s: float, kind: Kind, reported: Integers, voltage_v: Array
    ) -> Iterator[Event]:
        flag, condition = CELL_EVENTS[kind]
        active = self._slow.memory.cell_flags & flag.value != 0
        had_group = (reported == Reported.IN_GROUP).any()
        for index in np.flatnonzero(~active & (reported == Reported.SINGLY)).tolist():
            message = f"{self._subject(index)} is no longer {condition}."
            if self._slow.memory.cell_alarms["faulty"][index] and kind is not Kind.HOT_CELL:
                message = f"{self._subject(index)} has a faulty voltage reading, so this alarm is withdrawn."
            yield kind.ends(time_s, message, self._cell(index + 1))
        reported[~active] = Reported.NO

        new = np.flatnonzero(active & (reported == Reported.NO)).tolist()
        fit_singly = (reported == Reported.SINGLY).sum() + len(new) <= MOST_SINGLE_EVENTS
        if fit_singly and not (reported == Reported.IN_GROUP).any():
            reported[new] = Reported.SINGLY
            for index in new:
                yield kind.begins(time_s, self._message(kind, index, voltage_v[index]), self._cell(index + 1))
        elif new:
            reported[new] = Reported.IN_GROUP
            if not had_group:
                cells = (np.flatnonzero(active) + 1).tolist()
                message = (
                    f"{len(cells)} cells are {condition}: {list_cells(cells)}. "
                    "Any more get no event of their own; their flags show them."
                )
                yield kind.begins(time_s, message)
        if had_group and not (reported == Reported.IN_GROUP).any():
            yield kind.ends(time_s, f"The group of cells is no longer {condition}.")

    def _cell(self, number: int) -> int | None:
        return cell_number(number, self._slow.layout)

    def _subject(self, index: int) -> str:
        names = {"lowest cell": "The lowest cell", "pack voltage": "The mean cell"}
        return names.get(self._slow.layout.representative or "", f"Cell {index + 1}")

    def _message(self, kind: Kind, index: int, voltage_v: float) -> str:
        subject = self._subject(index)
        bounds = self._slow.bounds
        if kind is Kind.UNDER_VOLTAGE:
            return (
                f"{subject} reads {voltage_v:.3f} V, below its limit of {bounds.min_v:g} V. Reduce the power."
            )
        if kind is Kind.OVER_VOLTAGE:
            return (
                f"{subject} reads {voltage_v:.3f} V, above its limit of {bounds.max_v:g} V. "
                "Reduce regeneration, or stop charging."
            )
        findings = self._slow.findings
        if kind is Kind.WEAK_CELL:
            significant = (cause for cause in WEAK_CAUSES if findings.of(index, cause).strength >= 1.0)
            cause = next(significant, Cause.LOW_CHARGE)
        else:
            cause = Cause.HOT if kind is Kind.HOT_CELL else Cause.HIGH_RESISTANCE
        advice = "Its cause is not clear yet." if cause == Cause.LOW_CHARGE else ADVICE[cause]
        reason = evidence(findings.of(index, cause), cause)
        return f"{subject} is {CELL_EVENTS[kind].condition}: {reason}. {advice}"
