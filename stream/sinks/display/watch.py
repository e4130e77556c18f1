"""Follows a run's updates, and makes the scene that the views show."""

import math
import time
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from stream.blocks import Array, Results
from stream.config.pack import Pack
from stream.events import Event, Kind
from stream.sinks.display.activity import ActivityWatch
from stream.sinks.display.alarms import Alarms
from stream.sinks.display.fields import fields_of
from stream.sinks.display.scene import Car, Fault, Scene
from stream.sinks.telemetry import Row, Status, Update, events_within

KEPT_EVENTS = 200
TOGETHER_S = 2.0  # faults that begin within this time of each other are shown as one
SAVED_KEY = "display"


class Watch:
    """The alarms and the last fault are saved, since a power cut often follows one."""

    def __init__(self, pack: Pack, saved: Mapping[str, Any] | None = None) -> None:
        stored = (saved or {}).get(SAVED_KEY, {})
        self._pack = pack
        self._run: str = stored.get("run", "")
        self._alarms = Alarms(stored.get("alarms", ()))
        self._last_fault = Fault(*stored["last_fault"]) if stored.get("last_fault") else None
        self._contactors = ""
        self._states: Mapping[str, str] = {}
        self._activity = ActivityWatch(pack.cell.capacity_ah * pack.size, pack.dt_s)
        self._results: Results | None = None
        self._read_s: Array | None = None
        self._heard_s = -math.inf
        self._status: Status = {}
        self._events: deque[Event] = deque(maxlen=KEPT_EVENTS)
        self._listed: tuple[Event, ...] = ()
        self._event_count = 0

    def saved(self) -> dict[str, Any]:
        if not (self._alarms.kept or self._last_fault):
            return {}
        fault = list(self._last_fault or ())
        return {SAVED_KEY: {"run": self._run, "alarms": self._alarms.saved(), "last_fault": fault}}

    def follow(self, update: Update) -> Update:
        """Return the update with its `scene`, and with `display` rows at its `display_ticks`."""
        if update.run != self._run:
            self._alarms.end_run(self._run)
            self._run = update.run
            self._last_fault = None
            self._results = None
        if update.events:
            self._log(update.events)
        if update.status:
            self._status = update.status[-1][1]
        display = []
        if results := update.results:
            done = 0
            for tick, time_us in update.display_ticks:
                self._advance(results, done, tick + 1)
                done = tick + 1
                scene = self._scene(results, tick)
                display.append(Row(time_us, scene.time_s, fields_of(scene)))
            self._advance(results, done, len(results))
            self._hear(results)
            self._results = results
        return replace(update, scene=self._scene(self._results, -1), display=display)

    def _scene(self, results: Results | None, tick: int) -> Scene:
        return Scene(
            pack=self._pack,
            run=self._run,
            results=results,
            tick=tick,
            car=Car(
                self._activity.activity,
                self._activity.charging_a,
                self._states,
                self._contactors,
                self._last_fault,
            ),
            read_s=self._read_s,
            heard_s=self._heard_s,
            status=self._status,
            alarms=self._alarms.kept,
            events=self._listed,
            event_count=self._event_count,
        )

    def _log(self, events: Iterable[tuple[int, Event]]) -> None:
        for time_us, event in events:
            self._alarms.follow(time_us, event, self._run)
            self._events.append(event)
            self._event_count += 1
        self._listed = tuple(self._events)

    def _advance(self, results: Results, begin: int, end: int) -> None:
        """Take some ticks of a block."""
        if begin == end:
            return
        ticks = results.ticks
        signals = (results.pack["current_a"], ticks.speed_m_s, ticks.contactor_open)
        for values in zip(*(signal[begin:end].tolist() for signal in signals), strict=True):
            self._activity.step(*values)
        read_s = np.where(np.isnan(ticks.voltage_v[begin:end]), -np.inf, results.time_s[begin:end, None])
        before_s = self._read_s if self._read_s is not None and self._results else -np.inf
        self._read_s = np.maximum(read_s.max(axis=0), before_s)
        self._results = results
        for event in events_within(results, begin, end):
            self._follow_car(event)

    def _follow_car(self, event: Event) -> None:
        label = getattr(event, "label", event.message)
        last = self._last_fault
        if Kind.CAR_STATE.began(event):
            self._states = {**self._states, getattr(event, "signal", ""): label}
        elif Kind.CONTACTOR.began(event):
            self._contactors = label
        elif Kind.CAR_FAULT.began(event):
            if last and 0.0 <= event.time_s - last.time_s <= TOGETHER_S:
                self._last_fault = last._replace(others=last.others + 1)
            else:
                self._last_fault = Fault(float(event.time_s), label)

    def _hear(self, results: Results) -> None:
        """Ticks go on while the bus is silent, so a new tick does not make the data fresh."""
        assert results.ticks.silent_s is not None
        silent_s = float(results.ticks.silent_s[-1])
        self._heard_s = max(self._heard_s, time.monotonic() - silent_s)
