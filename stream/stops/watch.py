"""The stage that follows the car's own signals, and judges each stop."""

import zlib
from collections.abc import Iterator
from math import inf
from typing import Any

import numpy as np

from stream.blocks import CarSignal, Layout, State, Ticks
from stream.config.pack import Pack
from stream.events import Event
from stream.records import flatten, new_records, view
from stream.sampling.acknowledged import KnownFaults
from stream.sampling.intake import TimedReadings
from stream.stops.battery import battery_of
from stream.stops.contactors import follow, position_of
from stream.stops.ending import Stops
from stream.stops.events import CarEvents
from stream.stops.evidence import Evidence
from stream.stops.kernel import HALT_S, advance, load_has_ended, take_readings
from stream.stops.memory import Contactors, Position, StateChange, new_memory, state_of
from stream.stops.naming import state_name
from stream.stops.signals import forget_values
from stream.stops.story import AFTERMATH_S, LOAD_AFTER_S, Stop, judge_load_end, judge_opening


class StopWatcher:
    """All that it needs to go on lives in `state`, and block cuts change nothing."""

    def __init__(self, pack: Pack, layout: Layout, from_table: bool) -> None:
        self._signals = layout.car_signals
        self._contactor_name = str(pack.settings.signals.contactor or "")
        self._memory = new_memory(pack, layout, from_table)
        contactors = new_records(Contactors)
        self._contactors = view(Contactors, contactors)
        known = KnownFaults(pack, layout)
        self._evidence = Evidence(self._memory, layout, known)
        self._timing = self._evidence.timing
        self._events = CarEvents(self._memory, layout, self._contactors, known)
        self._stops = Stops(layout)
        self._readings: TimedReadings | None = None
        self._position = 0
        self.state: State = {
            **state_of(self._memory),
            "contactors": contactors,
            "allowances": self._events.allowances,
            "signals": np.array([_digest(layout.car_signals)]),
        }

    def step(self, ticks: Ticks, first_tick: int, readings: TimedReadings, is_last: bool) -> list[Event]:
        """Take the ticks, and their part of the latest `readings`. `is_last` says that the log ends here."""
        self._turn_to(readings)
        battery = battery_of(ticks)
        events: list[Event] = []
        t = 0
        while t < len(ticks):
            self._position, t = advance(
                self._memory, readings, self._position, battery, first_tick, t, is_last
            )
            if self._timing.has_news or is_last:
                events += self._tell(is_last and t == len(ticks))
        return events

    def take_rest(self, readings: TimedReadings, open_tick: int) -> None:
        """Take the readings of the tick that stays open."""
        self._turn_to(readings)
        if self._position < len(readings.row):
            self._position = take_readings(self._memory, readings, self._position, open_tick)

    def summary(self) -> dict[str, Any]:
        return self._stops.summary(self._evidence, self._contactors)

    def state_to_resume(self) -> State:
        """The battery's last seconds are most of the state, and matter only to a stop not yet told."""
        undecided = self._contactors.waiting or load_has_ended(self._timing, self._evidence.settings.dt_s)
        unneeded = ("measured_s",) if undecided else ("measured_s", "beyond_s", "moments")
        return {name: values for name, values in self.state.items() if name not in unneeded}

    def restore(self, stored: State) -> None:
        """Carry on from a flattened state. That of other signals, or of a release without any, is left."""
        if "signals" in stored and stored["signals"][0] == self.state["signals"][0]:
            for key, values in flatten(self.state).items():
                if key in stored and stored[key].shape == values.shape:
                    values[...] = stored[key]

    def resume(self, stored: State) -> None:
        """Carry on the same run after a gap. The service ends the events that were open."""
        self.restore(stored)
        forget_values(self._memory)
        self._contactors.told = Position.UNKNOWN
        self._contactors.alarm = 0

    def _turn_to(self, readings: TimedReadings) -> None:
        if readings is not self._readings:
            self._readings = readings
            self._position = 0

    def _tell(self, is_last: bool) -> Iterator[Event]:
        timing = self._timing
        contactors = self._contactors
        yield from self._events.faults_changed(timing.now_s)
        for change in self._new_changes():
            yield from self._follow(change)
        if contactors.waiting and (is_last or timing.now_s >= self._judgement_s):
            yield from self._judge_opening()
        if load_has_ended(timing, LOAD_AFTER_S if is_last else HALT_S):
            yield from self._judge_load_end()
        if contactors.alarm and timing.load_s > contactors.alarm_s and contactors.position != Position.OPEN:
            yield from self._events.runs_again("Current flows again.", timing.now_s)
        yield from self._events.settled(self._contactor_name, timing.now_s)
        timing.has_news = False
        timing.due_s = min(self._events.due_s, self._judgement_s if contactors.waiting else inf)
        timing.awaits_load = bool(contactors.alarm) and contactors.position != Position.OPEN

    @property
    def _judgement_s(self) -> float:
        return self._contactors.opening.when.latest_s + AFTERMATH_S

    def _new_changes(self) -> list[StateChange]:
        timing = self._timing
        ring = self._memory.changes
        numbers = range(max(timing.told_changes, timing.changes - len(ring)), timing.changes)
        timing.told_changes = timing.changes
        changes = [view(StateChange, ring, number % len(ring)) for number in numbers]
        return sorted(changes, key=lambda change: change.when.latest_s)

    def _follow(self, change: StateChange) -> Iterator[Event]:
        contactors = self._contactors
        now_s = self._timing.now_s
        signal = self._signal(change.signal)
        if signal:
            yield from self._events.state_changed(change, now_s)
        says = position_of(signal, change.value)
        if says == Position.CLOSED and contactors.position == Position.OPEN:
            if contactors.waiting:
                yield from self._judge_opening()
            yield from self._events.runs_again("The contactors have closed again.", now_s)
        follow(contactors, signal, change, self._timing.load_s)
        if says != Position.UNKNOWN:
            name = signal.name if signal else self._contactor_name
            yield from self._events.contactors_moved(name, change.when.latest_s, now_s)

    def _judge_opening(self) -> Iterator[Event]:
        contactors = self._contactors
        opening = contactors.opening
        periodic = bool(self._memory.watches["periodic"][opening.signal])
        stop = judge_opening(self._evidence, contactors, self._opening_signal(), periodic)
        contactors.waiting = False
        contactors.engaged = contactors.engaged or stop is None
        yield from self._add(stop)

    def _judge_load_end(self) -> Iterator[Event]:
        timing = self._timing
        contactors = self._contactors
        timing.judged_load_s = timing.load_s
        opened = not contactors.engaged and contactors.opening.when.latest_s > timing.load_s - AFTERMATH_S
        if not opened and contactors.position != Position.OPEN:
            yield from self._add(judge_load_end(self._evidence, contactors))

    def _add(self, stop: Stop | None) -> Iterator[Event]:
        if stop is not None:
            self._stops.add(stop, self._timing.load_s)
            self._contactors.alarm_s = stop.told_s
            yield from self._events.stopped(stop)

    def _signal(self, index: int) -> CarSignal | None:
        """None for [signals] contactor."""
        return self._signals[index] if index < len(self._signals) else None

    def _opening_signal(self) -> str:
        opening = self._contactors.opening
        if signal := self._signal(opening.signal):
            return state_name(signal, opening.value).text
        for index, signal in enumerate(self._signals):
            value = float(self._memory.watches["value"][index])
            if signal.is_contactor and not signal.is_fault and not np.isnan(value):
                return state_name(signal, value).text
        return self._contactor_name


def _digest(signals: tuple[CarSignal, ...]) -> int:
    return zlib.crc32(
        repr([(each.name, each.is_fault, each.mask, each.first_bit) for each in signals]).encode()
    )
