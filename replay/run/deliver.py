"""Feeds a replay to the sinks. They run on an event loop in another thread, and the replay waits for them."""

import asyncio
import math
import threading
from collections.abc import Coroutine, Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, Self, TextIO

from stream.blocks import Results
from stream.config.pack import Pack
from stream.events import Event
from stream.sinks.base import Context
from stream.sinks.group import SinkGroup
from stream.sinks.telemetry import (
    Health,
    Status,
    Update,
    UpdateBuilder,
    due_rows,
    microseconds,
    signal_status,
)
from stream.worker import cancel_all, new_event_loop

UPDATE_POINTS = 5000  # a block is split into updates of about this size, which bounds the sinks' memory


class Delivery:
    """Sends results to the sinks that the pack's settings enable, and to a `terminal` if one is given.

    Creating one raises InputError for settings that cannot work. A destination's failures raise nothing:
    after the `with` block, `failures` has a sentence for each one that missed something.
    """

    def __init__(self, pack: Pack, terminal: TextIO | None = None, paced: bool = False) -> None:
        """Only a `paced` replay serves the live page."""
        self.failures: list[str] = []
        self._group = SinkGroup(Context(pack, live=False, terminal=terminal, paced=paced))
        self._builder = UpdateBuilder(pack)
        self._status_share = min(1.0, pack.dt_s)  # one status for each second of the run
        self._ticks = 0
        self._final_update: Update | None = None

    def __enter__(self) -> Self:
        self._loop = new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name="delivery", daemon=True)
        self._thread.start()
        self._loop.call_soon_threadsafe(self._group.start)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None:
                self._wait(self._finish())
        finally:
            self._wait(self._cancel_tasks())
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()
        self.failures = self._group.undelivered()

    def send(self, results: Results, run: str, start_s: float, frames: int | None = None) -> None:
        """Queue a block, waiting while a sink is behind. `start_s` is the Unix time of `time_s` 0."""
        if not self._group.sinks or not len(results):
            return
        status = [
            (microseconds(start_s, float(results.time_s[row])), self._status(results, row))
            for row in due_rows(results, self._status_share)
        ]
        end_us = microseconds(start_s, float(results.time_s[-1]))
        final_status = {**self._status(results, len(results) - 1), "state": "offline", "frames": frames}
        self._final_update = Update(run, status=[(end_us, final_status)])
        self._ticks += len(results)
        for update in _split(replace(self._builder.build(results, run, start_s), status=status)):
            self._wait(self._group.put(update))

    def send_events(self, events: Iterable[Event], run: str, start_s: float) -> None:
        """Queue events that belong to no block of results."""
        self._wait(self._group.put(Update(run, events=self._builder.stamp(events, start_s))))

    def send_health(self, health: Health, run: str, start_s: float, time_s: float) -> None:
        """Queue the pack profile, as it stands at `time_s` of the run."""
        self._wait(self._group.put(Update(run, health=[(microseconds(start_s, time_s), health)])))

    def _status(self, results: Results, row: int) -> Status:
        return {
            "state": "online",
            "source": "replay",
            "ticks": self._ticks + row + 1,
            "frames": None,  # known only at the end of a block
            **signal_status(results, row),
        }

    def _wait(self, work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, self._loop).result()

    async def _finish(self) -> None:
        if self._final_update:
            await self._group.put(self._final_update)
        await self._group.wait_for_room()
        self._group.close()
        await asyncio.gather(*self._group.tasks)

    async def _cancel_tasks(self) -> None:
        others = [task for task in asyncio.all_tasks() if task is not asyncio.current_task()]
        await cancel_all(others)


def _split(update: Update) -> Iterator[Update]:
    """Cut an update in time into pieces of about UPDATE_POINTS. The last piece carries the block."""
    times = sorted(row.time_us for row in update.pack + update.cells)
    step = max(1, len(times) * UPDATE_POINTS // max(update.points, 1))
    edges = [-math.inf, *times[step::step], math.inf]
    for begin, end in pairwise(edges):
        yield Update(
            update.run,
            [row for row in update.pack if begin <= row.time_us < end],
            [row for row in update.cells if begin <= row.time_us < end],
            [stamped for stamped in update.events if begin <= stamped[0] < end],
            [stamped for stamped in update.status if begin <= stamped[0] < end],
            update.results if end == math.inf else None,
            display_ticks=update.display_ticks if end == math.inf else [],
        )
