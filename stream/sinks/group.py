"""All enabled sinks as one. The service and a replay differ only in calling `offer` or `put`."""

import asyncio
from collections.abc import Iterable
from typing import Any

from stream.sinks.base import Context, Sink
from stream.sinks.display.watch import Watch
from stream.sinks.registry import create_sink, enabled_sinks
from stream.sinks.summaries import Summaries
from stream.sinks.telemetry import Status, Update

CAR_SUMMARY_S = 30.0  # the most by which a run's summary is out of date after a power cut


class SinkGroup:
    def __init__(self, context: Context, extra: Iterable[Sink] = ()) -> None:
        """`extra` sinks need no entry in the registry, and get each update last."""
        self.sinks = [*(create_sink(name, context) for name in enabled_sinks(context)), *extra]
        self.tasks: list[asyncio.Task[None]] = []
        self._summaries = Summaries(CAR_SUMMARY_S) if context.live else Summaries()
        self._watch = Watch(context.pack, context.saved)

    def start(self) -> None:
        """Run each sink in a task. One that ends before `close` has crashed."""
        self.tasks = [asyncio.create_task(sink.run()) for sink in self.sinks]

    def offer(self, update: Update) -> None:
        """For the car: never wait."""
        for one in (*self._summaries.follow(update), self._watch.follow(update)):
            self._offer(one)

    async def put(self, update: Update) -> None:
        """For a replay: wait until each sink has room. Raises the error of a sink that has crashed."""
        for one in (*self._summaries.follow(update), self._watch.follow(update)):
            await self.wait_for_room()
            self._offer(one)

    def close(self) -> None:
        """A replay awaits `wait_for_room` first, for the last run's summary."""
        for summary in self._summaries.finish():
            self._offer(summary)
        for sink in self.sinks:
            sink.close()

    def _offer(self, update: Update) -> None:
        for sink in self.sinks:
            sink.offer(update)

    async def wait_for_room(self) -> None:
        for sink, task in zip(self.sinks, self.tasks, strict=True):
            room = asyncio.create_task(sink.wait_for_room())
            await asyncio.wait([room, task], return_when=asyncio.FIRST_COMPLETED)
            if task.done():
                room.cancel()
                task.result()

    def status(self) -> Status:
        return {key: value for sink in self.sinks for key, value in sink.status().items()}

    def saved(self) -> dict[str, Any]:
        saved = {key: value for sink in self.sinks for key, value in sink.saved().items()}
        return saved | self._watch.saved()

    def undelivered(self) -> list[str]:
        return [sentence for sink in self.sinks if (sentence := sink.undelivered())]

    @property
    def disk_working(self) -> bool:
        return all(sink.disk_working for sink in self.sinks)
