"""The live service: one pipeline, with workers for the bus, the sinks and the disk.

The tick never waits. It hands updates, frames and snapshots to the workers.
Each worker holds a bounded amount, and makes its blocking calls in a thread of its own.
"""

import asyncio
import math
import time
from collections.abc import Callable, Iterable
from typing import Any, TextIO

from stream.blocks import Results
from stream.bus.decoder import FrameDecoder
from stream.bus.live import LiveBus
from stream.conditions import Conditions
from stream.config.pack import Pack
from stream.events import Kind
from stream.service import systemd
from stream.service.budget import Budget
from stream.service.bus_watch import BusWatch, Source
from stream.service.clock import Clock, Timebase
from stream.service.keeper import StateKeeper
from stream.service.open_events import OpenEvents
from stream.service.recorder import Recorder
from stream.service.session import Session
from stream.service.warm_up import warm_up
from stream.sinks.base import Context, Sink
from stream.sinks.group import SinkGroup
from stream.sinks.telemetry import Status, Update, UpdateBuilder, microseconds, signal_status
from stream.worker import cancel_all

LONGEST_TURN_S = 0.1  # frames are collected this often, however slow the ticks
FRAME_DELAY_S = 0.01  # a tick stays open this long for frames that are still on their way from the adapter
STATUS_S = 1.0  # between statuses, which also save the state and flush the recorder
CLOSING_S = 4.0  # for each stage of closing


class Service:
    """Creating it does all the slow work, and raises InputError for settings that cannot work."""

    def __init__(
        self,
        pack: Pack,
        terminal: TextIO | None = None,
        timebase: Timebase | None = None,
        make_source: Callable[[Pack, FrameDecoder, Callable[[], float]], Source] = LiveBus,
        extra_sinks: Iterable[Sink] = (),
    ) -> None:
        self._pack = pack
        self._conditions = conditions = Conditions()
        decoder = FrameDecoder(pack)
        self._decoder = decoder
        self._told_notes = 0
        self._tell_notes()
        warm_up(pack, decoder)
        self._keeper = StateKeeper(pack, conditions)
        stored = self._keeper.load()
        note = stored.note if stored else {}
        conditions.restore(note.get("open_conditions", []))
        self._open_events = OpenEvents(note.get("open_events", []))
        self._sampler: object = None
        self._run_number = note.get("run", {}).get("number")
        self.clock = clock = Clock(timebase or Timebase(), note.get("clock"))
        self._recorder = Recorder(pack, clock, conditions) if pack.settings.recorder.enabled else None
        self.session = Session(
            pack, decoder, stored, clock, conditions, self._recorder, self._keeper.latest_profile
        )
        if self.session.rejection:
            self._keeper.reject(self.session.rejection)
        context = Context(
            pack,
            live=True,
            conditions=conditions,
            clock=clock,
            saved=note,
            terminal=terminal,
        )
        self._sinks = SinkGroup(context, extra_sinks)
        self._source = make_source(pack, decoder, clock.now_s)
        self._watch = BusWatch(pack, decoder.can_ids, conditions, clock.now_s())
        self._builder = UpdateBuilder(pack)
        self._turn_s = min(pack.dt_s, LONGEST_TURN_S)
        self._budget = Budget(pack.dt_s)
        self._latest: Results | None = None
        self._began_s = self._status_due_s = clock.now_s()
        self._ticks = 0
        self._saved_pending: dict[str, Any] = {}
        self._saved_heard_s = clock.now_s()
        self._status_is_due = False
        self._alarms_changed = False
        self._stopping = False
        self.status: Status = {}

    def stop(self) -> None:
        """Ask `run` to end. Safe in a signal handler and from any thread."""
        self._stopping = True

    async def run(self) -> None:
        self._sinks.start()
        recording = [asyncio.create_task(self._recorder.run())] if self._recorder else []
        tasks = [*self._sinks.tasks, *recording, asyncio.create_task(self._keeper.run())]
        self._source.start()
        systemd.notify("READY=1")
        try:
            while not self._stopping and not any(task.done() for task in tasks):
                due_s = self._next_turn_s()
                await self.clock.sleep_until(due_s)
                self._turn(due_s)
                if self._status_is_due or self._alarms_changed:
                    await asyncio.sleep(0)  # the tick's results go out first
                    self._keep_up()
            systemd.notify("STOPPING=1")
            self._source.stop()
            self._turn(self.clock.now_s(), last=True)
            self._report_and_save("offline")
        finally:
            self._source.stop()
            await self._close(tasks)
        for task in tasks:
            if not task.cancelled():
                task.result()

    async def _close(self, tasks: list[asyncio.Task[None]]) -> None:
        orderly = self.status.get("state") == "offline"
        if not orderly:  # after a crash, the sinks have yet to be told that the service is offline
            status: Status = {**self.status, "state": "offline"}
            self._sinks.offer(
                Update(self.session.runs.name, status=[(microseconds(self.clock.now_s()), status)])
            )
        self._sinks.close()
        if self._recorder:
            self._recorder.close()
        *others, keeping = tasks
        if others:
            await asyncio.wait(others, timeout=CLOSING_S)
        if orderly:
            self._save()  # again, without the events that have gone out meanwhile
        self._keeper.close()
        await asyncio.wait([keeping], timeout=CLOSING_S)
        await cancel_all(tasks)

    def _next_turn_s(self) -> float:
        """Return the next instant at which a tick can be closed. Turns that were missed are left out."""
        # The turn comes a little after FRAME_DELAY_S, so that rounding cannot leave the tick open.
        phase_s = self.session.pipeline.clock_offset_s + FRAME_DELAY_S * 1.1
        turns = (self.clock.now_s() - phase_s) / self._turn_s
        turns_done = math.floor(turns + 0.05)  # a turn that woke slightly early is not repeated
        return phase_s + (turns_done + 1) * self._turn_s

    def _turn(self, due_s: float, last: bool = False) -> None:
        began = time.perf_counter()
        now_s = self.clock.now_s()
        self._follow_clock()
        frames = self._source.take()
        self._watch.count(frames, now_s)
        blocks = self.session.advance(frames, now_s - FRAME_DELAY_S)
        if last:
            blocks += self.session.pipeline.finish()
        run = self.session.runs.name
        start_s = self.session.pipeline.clock_offset_s
        self._alarms_changed = self._end_orphaned_events(now_s)
        for results in blocks:
            self._alarms_changed |= self._open_events.follow(results)
            self._latest = results
            self._ticks += len(results)
            self._sinks.offer(self._builder.build(results, run, start_s, self._budget.thinning))
        self._status_is_due = now_s >= self._status_due_s
        if self._status_is_due:
            self._status_due_s = now_s + STATUS_S - self._turn_s / 2
        self._budget.record(now_s - due_s, time.perf_counter() - began, sum(map(len, blocks)))

    def _keep_up(self) -> None:
        """The work between two ticks. A changed alarm is saved at once: a power cut often follows one."""
        began = time.perf_counter()
        if self._status_is_due:
            self._report_and_save("online")
        else:
            self._save()
        self._budget.record_upkeep(time.perf_counter() - began)

    def _end_orphaned_events(self, now_s: float) -> bool:
        """End the events of a sampler or a run that has been replaced. Return whether there were any."""
        time_s = round(self.session.time_s, 3)
        events = []
        if self.session.pipeline.sampler is not self._sampler:
            self._sampler = self.session.pipeline.sampler
            events += self._open_events.end_all("sampler", time_s)
        if self.session.runs.number != self._run_number:
            self._run_number = self.session.runs.number
            events += self._open_events.end_all("assessor", time_s)
        if events:
            self._sinks.offer(
                Update(self.session.runs.name, events=self._builder.stamp(events, now_s - time_s))
            )
        return bool(events)

    def _tell_notes(self) -> None:
        """The decoder adds notes as it hears the bus."""
        for note in self._decoder.notes[self._told_notes :]:
            self._conditions.tell(Kind.DBC_NOTE, note)
        self._told_notes = len(self._decoder.notes)

    def _follow_clock(self) -> None:
        if change_s := self.clock.check():
            self._conditions.tell(
                Kind.CLOCK_JUMP,
                f"Published times move {'forward' if change_s > 0 else 'back'} by {abs(change_s):,.1f} s, as "
                "the computer's clock was set or the database's differs. Estimates are not affected, and "
                "what is on disk is dated anew.",
            )
            self.session.clock_was_set()

    def _report_and_save(self, state: str) -> None:
        now_s = self.clock.now_s()
        self.status = self._gather_status(now_s, state)
        self._tell_notes()
        if self._budget.thinning > 1:
            self._conditions.begin(
                Kind.OVERLOADED,
                "Ticks keep running late, so fewer are published. Every frame is still counted. "
                "Stop other work on this computer, or choose a lighter estimator.",
            )
        else:
            self._conditions.end(Kind.OVERLOADED, "Ticks are on time again.")
        run = self.session.runs.name
        time_s = round(self.session.time_s, 3)
        events = self._conditions.take(now_s, time_s)
        stamped = self._builder.stamp(events, now_s - time_s)
        if health := self._keeper.take_health():
            self._sinks.offer(Update(run, health=[(microseconds(now_s), health)]))
        self._sinks.offer(Update(run, events=stamped, status=[(microseconds(now_s), self.status)]))
        if self._recorder:
            self._recorder.flush()
        self._save()
        systemd.notify(f"WATCHDOG=1\nSTATUS=bus {self.status['bus']}, {self._ticks} ticks")

    def _save(self) -> None:
        """Save only what is new, to spare the SD card while the car is off."""
        pending = {
            **self._sinks.saved(),
            "open_conditions": self._conditions.saved(),
            "open_events": self._open_events.saved(),
        }
        heard = self._watch.battery_s > self._saved_heard_s
        if self.session.started and (heard or pending != self._saved_pending or self._stopping):
            snapshot = self.session.snapshot()
            snapshot.note.update(pending)
            self._keeper.offer(snapshot, self.session.name)
            self._saved_heard_s = self._watch.battery_s
            self._saved_pending = pending

    def _gather_status(self, now_s: float, state: str) -> Status:
        ages_s = self.session.pipeline.sampler.signal_ages_s()
        disks = [self._keeper.working, not self._recorder or self._recorder.working, self._sinks.disk_working]
        return {
            "state": state,
            "source": "live",
            "uptime_s": now_s - self._began_s,
            "clock_set": int(self.clock.is_set),
            "ticks": self._ticks,
            **self._budget.status(),
            **self._watch.check(self._source, now_s),
            **{f"{name}_age_s": age_s for name, age_s in ages_s.items()},
            **(signal_status(self._latest, -1) if self._latest else {}),
            "disk": "writing" if all(disks) else "failing",
            "state_age_s": None if self._keeper.saved_s is None else now_s - self._keeper.saved_s,
            "unrecorded_frames": self._recorder.unrecorded_frames if self._recorder else None,
            **self._sinks.status(),
        }
