"""The whole service in this process, on a clock that runs as fast as the work allows."""

import asyncio
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TextIO

import numpy as np

from benchmarks.rig.spans import between, delayed, joined
from stream.blocks import Frames, Results
from stream.bus.frames import frames_from_messages
from stream.bus.receivers.base import Faults
from stream.config.pack import Pack
from stream.events import Event
from stream.service.clock import Timebase
from stream.service.service import Service
from stream.sinks.base import Context, Sink
from stream.sinks.display.scene import Scene
from stream.sinks.telemetry import Status, Update

NO_FRAMES = frames_from_messages([])


@dataclass
class Computer(Timebase):
    """A computer whose clocks move only when the service sleeps."""

    wall_at_boot_s: float = 1_780_000_000.0
    boot_id: str = "first"
    synchronised: bool = True
    has_rtc: bool = False
    uptime_s: float = 20.0
    pause_s: float = 0.0  # real time that the other workers get in each turn
    lateness_s: Callable[[], float] = lambda: 0.0  # by how much each sleep overshoots
    held: Callable[[], bool] = lambda: False  # while true, time stands still for the other workers

    def elapsed_s(self) -> float:
        return self.uptime_s

    def wall_s(self) -> float:
        return self.wall_at_boot_s + self.uptime_s

    def boot(self) -> str:
        return self.boot_id

    def is_synchronised(self) -> bool:
        return self.synchronised

    def agrees_with_rtc(self) -> bool:
        return self.has_rtc

    async def sleep(self, duration_s: float) -> None:
        self.uptime_s += duration_s + self.lateness_s()
        await asyncio.sleep(self.pause_s)
        while self.held():
            await asyncio.sleep(0.002)
        for _ in range(8):  # a sink needs a few rounds of the loop for each message
            await asyncio.sleep(0)


class Playback:
    """A bus that delivers blocks of frames when their times come, counted from its start."""

    problem: str | None = None
    faults = Faults()
    dropped_frames = 0

    def __init__(self, blocks: Iterable[Frames], now_s: Callable[[], float]) -> None:
        self._blocks = iter(blocks)
        self._now_s = now_s
        self._block: Frames | None = NO_FRAMES
        self.origin_s = 0.0

    @property
    def time_s(self) -> float:
        return self._now_s() - self.origin_s

    @property
    def ended(self) -> bool:
        return self._block is None

    def start(self) -> None:
        self.origin_s = round(self._now_s(), 3)

    def stop(self) -> None:
        self._block = None

    def take(self) -> Frames:
        parts = [NO_FRAMES]
        while self._block is not None:
            parts.append(between(self._block, -np.inf, self.time_s))
            self._block = between(self._block, self.time_s, np.inf)
            if len(self._block):
                break
            self._block = next(self._blocks, None)
        return delayed(joined(parts), self.origin_s)


class Observer(Sink):
    """Calls a function with each update, from within the tick."""

    name = "observer"

    def __init__(self, context: Context, observe: Callable[[Update], None]) -> None:
        super().__init__(context)
        self._observe = observe
        self._closing = asyncio.Event()

    def offer(self, update: Update) -> None:
        self._observe(update)

    async def run(self) -> None:
        await self._closing.wait()

    def close(self) -> None:
        self._closing.set()


@dataclass
class Drive:
    """One start of the service, with all that it published."""

    pack: Pack
    computer: Computer = field(default_factory=Computer)
    keep_blocks: bool = True
    terminal: TextIO | None = None
    blocks: list[Results] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    runs: list[str] = field(default_factory=list)
    scene: Scene | None = None  # the newest
    bus: Playback = field(init=False)

    def run(self, frames: Iterable[Frames], until: Callable[["Drive"], object] | None = None) -> "Drive":
        """Run until `until`, which is asked after every second and tick; by default, to the last frame."""
        self._until = until or (lambda drive: drive.bus.ended)

        def connect(_pack: Pack, _decoder: object, now_s: Callable[[], float]) -> Playback:
            self.bus = Playback(frames, now_s)
            return self.bus

        observer = Observer(Context(self.pack, live=True), self._observe)
        self.service = Service(self.pack, self.terminal, self.computer, connect, [observer])
        asyncio.run(self.service.run())
        return self

    @property
    def status(self) -> Status:
        return self.service.status

    def events_of(self, kind: str) -> list[Event]:
        return [event for event in self.events if event.kind == kind]

    def _observe(self, update: Update) -> None:
        if update.results is not None and self.keep_blocks:
            self.blocks.append(update.results)
        self.scene = update.scene or self.scene
        self.events += [event for _, event in update.events]
        if update.run not in self.runs:
            self.runs.append(update.run)
        closing = any(status["state"] == "offline" for _, status in update.status)
        if not closing and self._until(self):
            self.service.stop()
