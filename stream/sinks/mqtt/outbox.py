"""The car's MQTT outbox: events first, then the pack profile and the status, then recent estimates."""

import asyncio
import time
from collections import deque
from typing import Any

from stream.events import Kind
from stream.sinks.base import Context, SendError
from stream.sinks.mqtt.payloads import (
    Message,
    driver_rows,
    estimate_messages,
    event_message,
    health_message,
    status_message,
)
from stream.sinks.mqtt.thinning import Thinning
from stream.sinks.outbox import Outbox, Send
from stream.sinks.telemetry import Status, Update
from stream.worker import wait_for

RECENT_UPDATES = 20  # two seconds of ticks
WAITING_EVENTS = 2000
RETRY_S = 1.0
REFUSED_RETRY_S = 5.0  # for an event or a profile that the broker will not take; the other topics go on
SAVED_KEY = "unsent_events"


class PriorityOutbox(Outbox):
    """Keeps the newest RECENT_UPDATES of estimates, status and profile, and the newest WAITING_EVENTS.

    An event leaves only when the broker has taken it, and is saved across a restart.
    """

    def __init__(self, context: Context) -> None:
        self._clock = context.clock
        self._conditions = context.conditions
        self._estimates: deque[Update] = deque()
        self._events = deque(
            Message("events", time_us - self._clock.correction_us, members)
            for time_us, members in context.saved.get(SAVED_KEY, [])
        )
        self._status: Message | None = None
        self._health: Message | None = None
        self._retry_at_s = {"events": 0.0, "health": 0.0}
        self._thinning = Thinning()
        self._connected = False
        self._sending_cells = False
        self._wake = asyncio.Event()
        self._closing = asyncio.Event()
        self._dropped_messages = 0
        self._dropped_events = 0

    def offer(self, update: Update) -> None:
        self._queue_estimates(update)
        self._events.extend(event_message(update.run, *stamped) for stamped in update.events)
        while len(self._events) > WAITING_EVENTS:
            self._events.popleft()
            self._dropped_events += 1
        for stamped in update.status:
            self._status = status_message(update.run, *stamped)
            self._report_thinning()
        for solved in update.health:
            self._health = health_message(update.run, *solved)
        self._wake.set()

    def close(self) -> None:
        self._closing.set()
        self._wake.set()

    def saved(self) -> dict[str, Any]:
        unsent = [[event.time_us + self._clock.correction_us, event.members] for event in self._events]
        return {SAVED_KEY: unsent} if unsent else {}

    def status(self) -> Status:
        return {
            "dropped_messages": self._dropped_messages + self._thinning.left_out,
            "waiting_events": len(self._events),
            "dropped_events": self._dropped_events,
        }

    async def run(self, send: Send) -> None:
        while True:
            try:
                await self._send_until_closed(send)
            except SendError:
                self._connected = False
                self._thinning.link_lost()
                closed = await wait_for(self._closing, RETRY_S)
                if not closed:
                    continue
            return

    def _queue_estimates(self, update: Update) -> None:
        if not (update.pack or update.cells or driver_rows(update)):
            return
        now_s = time.monotonic()
        # An update that is thinned to nothing still takes its place, so that the queue's length is its age.
        self._estimates.append(self._thinning.thin_pack(update, now_s))
        if len(self._estimates) <= RECENT_UPDATES:
            return
        kept = RECENT_UPDATES
        if self._connected:
            kept = 1  # start again from the present
            if not self._sending_cells:  # those have a limit of their own
                self._thinning.fell_behind(now_s)
        while len(self._estimates) > kept:
            stale = self._estimates.popleft()
            self._dropped_messages += len(stale.pack) + len(stale.cells) + len(driver_rows(stale))

    def _report_thinning(self) -> None:
        if not self._thinning.is_slow(time.monotonic()):
            self._conditions.end(Kind.MQTT_SLOW, "MQTT carries every row again.")
        elif self._connected:
            self._conditions.begin(
                Kind.MQTT_SLOW,
                "The link to the MQTT broker is too slow for every row, so fewer are sent. Events go first. "
                "Improve the link, or lower pack_hz and cells_hz under [publish].",
            )

    async def _send_until_closed(self, send: Send) -> None:
        while True:
            closing = self._closing.is_set()
            if self._events and self._may_try("events"):
                event = self._events[0]
                # `offer` may drop it meanwhile.
                if await self._taken(event, send) and self._events and self._events[0] is event:
                    self._events.popleft()
            elif (health := self._health) and self._may_try("health"):
                if await self._taken(health, send) and self._health is health:
                    self._health = None
            elif self._status and not (closing and self._estimates):  # the last status goes last
                status = self._status
                self._status = None
                await send([status])
                self._connected = True
            elif self._estimates:
                await self._send_estimates(self._estimates.popleft(), send)
            elif closing:
                return
            else:
                await wait_for(self._wake)

    def _may_try(self, topic: str) -> bool:
        return time.monotonic() >= self._retry_at_s[topic]

    async def _taken(self, message: Message, send: Send) -> bool:
        refusals = await send([message])
        if refusals:
            self._retry_at_s[message.topic] = time.monotonic() + REFUSED_RETRY_S
        return not refusals

    async def _send_estimates(self, update: Update, send: Send) -> None:
        began_s = time.monotonic()
        update = self._thinning.thin_cells(update, began_s)
        if not (messages := estimate_messages(update)):
            return
        self._sending_cells = bool(update.cells)
        try:
            refusals = await send(messages)
        except SendError:
            self._dropped_messages += len(messages)
            raise
        finally:
            self._sending_cells = False
            if update.cells:
                now_s = time.monotonic()
                self._thinning.sent_cells(now_s - began_s, now_s)
        self._dropped_messages += sum(refusal.items for refusal in refusals)
