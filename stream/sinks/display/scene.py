"""One instant of a run, with the little of its past that the views need."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeAlias

from stream.blocks import Array, Layout, Mask, Results
from stream.config.pack import Pack
from stream.events import CarEvent, Event
from stream.sinks.display.alarms import Alarm
from stream.sinks.telemetry import Status, pack_values

STALE_S = 2.0  # data older than this is marked
Tone: TypeAlias = Literal["", "good", "caution", "bad"]


class Activity(Enum):
    """Each value is a headline."""

    DRIVING = "DRIVING"
    CHARGING = "CHARGING"
    RESTING = "AT REST"
    UNKNOWN = "CURRENT UNKNOWN"


class Fault(NamedTuple):
    """The first of the car's faults that came together, since the others often follow from it."""

    time_s: float
    signal: str
    label: str
    others: int = 0


@dataclass(frozen=True)
class Car:
    activity: Activity = Activity.UNKNOWN
    charging_a: float = math.nan  # the recent mean of the current into the pack
    states: Mapping[str, CarEvent] = field(default_factory=dict)  # the latest of each state signal
    contactors: CarEvent | None = None  # the latest, whose label is "open" or "closed"
    last_fault: Fault | None = None
    fault_is_on: bool = False  # the car still reports that fault


@dataclass(frozen=True)
class Scene:
    """It never changes, so another thread may draw it."""

    pack: Pack
    run: str = ""
    results: Results | None = None
    tick: int = -1  # the one of `results` that is shown
    car: Car = field(default_factory=Car)
    read_s: Array | None = None  # (N,) the `time_s` of each cell's latest voltage
    heard_s: float = -math.inf  # when the battery was last heard, on the monotonic clock
    status: Status = field(default_factory=dict)
    alarms: tuple[Alarm, ...] = ()
    events: tuple[Event, ...] = ()  # the latest, with the newest last
    event_count: int = 0  # of all so far

    @property
    def time_s(self) -> float:
        return float(self.results.time_s[self.tick]) if self.results else 0.0

    @cached_property
    def row(self) -> Mapping[str, Any]:
        """The pack's columns, with None for unknown."""
        return pack_values(self.results.pack, self.tick) if self.results else {}

    def cells(self, column: str) -> Array:
        assert self.results is not None
        return self.results.cells[column][self.tick]

    @property
    def thermistors_c(self) -> Array | None:
        readings = self.results.ticks.sensor_temperature_c if self.results else None
        return None if readings is None else readings[self.tick]

    @property
    def faulty_thermistors(self) -> Mask:
        assert self.results is not None and self.results.ticks.sensor_faulty is not None
        return self.results.ticks.sensor_faulty[self.tick]

    @property
    def layout(self) -> Layout:
        assert self.results is not None and self.results.layout is not None
        return self.results.layout
