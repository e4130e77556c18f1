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
from stream.events import CarEvent, Event
from stream.sinks.display.activity import ActivityWatch
from stream.sinks.display.alarms import Alarms
from stream.sinks.display.car_events import CarWatch
from stream.sinks.display.fields import DeferredFields, fields_of
from stream.sinks.display.scene import Car, Fault, Scene
from stream.sinks.telemetry import Row, Status, Update, events_within

KEPT_EVENTS = 200
SAVED_KEY = "display"


class Watch:
    """The alarms and the last fault are saved, since a power cut often follows one."""

    def __init__(self, pack: Pack, saved: Mapping[str, Any] | None = None) -> None:
        stored = (saved or {}).get(SAVED_KEY, {})
        self._pack = pack
        self._run: str = stored.get("run", "")
        self._alarms = Alarms(stored.get("alarms", ()))
        self._car = CarWatch(Fault(*stored["last_fault"]) if stored.get("last_fault") else None)
        self._activity = ActivityWatch(pack.cell.capacity_ah * pack.size, pack.dt_s)
        self._results: Results | None = None
        self._read_s: Array | None = None
        self._heard_s = -math.inf
        self._status: Status = {}
        self._events: deque[Event] = deque(maxlen=KEPT_EVENTS)
        self._listed: tuple[Event, ...] = ()
        self._event_count = 0

    def saved(self) -> dict[str, Any]:
        if not (self._alarms.kept or self._car.last_fault):
            return {}
        fault = list(self._car.last_fault or ())
        return {SAVED_KEY: {"run": self._run, "alarms": self._alarms.saved(), "last_fault": fault}}

    def follow(self, update: Update) -> Update:
        """Return the update with its `scene`, and with `display` rows at its `display_ticks`."""
        # With --run, the next run has the same name, and only its time tells.
        begins_again = (
            update.results and self._results and update.results.time_s[0] < self._results.time_s[-1]
        )
        if update.run != self._run or begins_again:
            self._alarms.end_run(self._run)
            self._run = update.run
            self._car.last_fault = None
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
                # A row that waits for a slow server must not keep a replay's long block.
                fields = DeferredFields(scene) if len(results) == 1 else fields_of(scene)
                display.append(Row(time_us, scene.time_s, fields))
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
                activity=self._activity.given(self._car.contactors_open),
                charging_a=self._activity.charging_a,
                states=self._car.states,
                contactors=self._car.contactors,
                last_fault=self._car.last_fault,
                fault_is_on=self._car.fault_is_on,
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
            self._car.follow_restart(event)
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
            if isinstance(event, CarEvent):
                self._car.follow(event, results.layout.car_signals if results.layout else ())

    def _hear(self, results: Results) -> None:
        """Ticks go on while the bus is silent, so a new tick does not make the data fresh."""
        assert results.ticks.silent_s is not None
        silent_s = float(results.ticks.silent_s[-1])
        self._heard_s = max(self._heard_s, time.monotonic() - silent_s)
