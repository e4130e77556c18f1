"""The MQTT sink."""

import asyncio
import hashlib
import socket
import time
from collections import Counter
from contextlib import AsyncExitStack, suppress

from stream.config.pack import Pack
from stream.events import Kind
from stream.sinks.base import Context, SendError
from stream.sinks.mqtt.client import Client
from stream.sinks.mqtt.link import MqttLink
from stream.sinks.mqtt.outbox import PriorityOutbox
from stream.sinks.mqtt.payloads import (
    Message,
    driver_rows,
    estimate_messages,
    event_message,
    health_message,
    status_message,
)
from stream.sinks.outbox import Outbox, Refusal
from stream.sinks.server import ServerSink
from stream.sinks.telemetry import Update, microseconds
from stream.storage.identity import state_directory


class MqttSink(ServerSink[Message]):
    """In the car, it drops by the policy of `PriorityOutbox`."""

    name = "mqtt"
    lost_kind = Kind.MQTT_LOST

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._link = MqttLink(context.pack, _car_identifier(context.pack) if context.live else None)
        self._connection = AsyncExitStack()
        self._client: Client | None = None

    def car_outbox(self) -> Outbox:
        return PriorityOutbox(self.context)

    def encode(self, update: Update) -> list[Message]:
        messages = estimate_messages(update)
        messages += [event_message(update.run, *stamped) for stamped in update.events]
        messages += [status_message(update.run, *stamped) for stamped in update.status]
        messages += [health_message(update.run, *stamped) for stamped in update.health]
        return sorted(messages, key=lambda message: message.time_us)

    def count(self, update: Update) -> int:
        return super().count(update) + len(driver_rows(update))

    async def deliver(self, items: list[Message]) -> list[Refusal]:
        client = self._client
        self._client = None
        refused: Counter[str] = Counter()
        async with self._connection:  # closes the connection, unless `pop_all` is reached
            client = client or await self._connection.enter_async_context(self._link.connect())
            last_of = {message.topic: message for message in items}
            for message in items:
                confirmed = self._needs_confirming(message, last=message is last_of[message.topic])
                correction_us = self.context.clock.correction_us
                if refused[message.topic] or not await self._link.publish(
                    client, message, confirmed, correction_us
                ):
                    refused[message.topic] += 1
            self._connection = self._connection.pop_all()
        self._client = client
        return [Refusal(count, self._link.refusals[topic]) for topic, count in refused.items()]

    def standing_refusal(self) -> SendError | None:
        reasons = self._link.refusals.values()
        return SendError(next(iter(reasons)), "refused") if reasons else None

    async def disconnect(self) -> None:
        task = asyncio.current_task()
        if task and task.cancelling():
            # No last status has gone out. Break the connection, so that the broker sends the will.
            await self._connection.__aexit__(asyncio.CancelledError, asyncio.CancelledError(), None)
            return
        with suppress(SendError):  # the broker has already confirmed the last message
            await self._connection.aclose()

    async def check(self) -> str:
        # Without the car's identifier and will, a running service is neither disconnected nor shown offline.
        link = MqttLink(self.context.pack)
        async with link.connect(will=False) as client:
            allowed = await link.publish(
                client, Message("check", microseconds(time.time()), '"check":true'), True
            )
        if not allowed:
            raise SendError(link.refusals["check"], "refused")
        if not link.hears_refusals:
            return (
                f"The MQTT broker at {link.address} lets us in. It speaks only MQTT 3.1.1, which cannot say "
                f"whether we may publish: subscribe to {link.root}/# to see."
            )
        return f"The MQTT broker at {link.address} lets us publish under {link.root}."

    def restored_message(self) -> str:
        return f"The MQTT broker at {self._link.address} is back."

    def _needs_confirming(self, message: Message, last: bool) -> bool:
        if message.topic in ("events", "health"):
            return True
        # The car waits once a second, for the status, so old estimates cannot pile up in a stalled socket.
        # A replay waits for each topic's last message in a batch, which confirms all before it.
        return message.topic == "status" if self.context.live else last


def _car_identifier(pack: Pack) -> str:
    """Return a client identifier that a restart keeps.

    The broker then ends the old connection at once. Otherwise its will could overwrite the new status.
    """
    owner = (socket.gethostname(), pack.settings.name, str(state_directory(pack).absolute()))
    return "packlens" + hashlib.sha256(ascii(owner).encode()).hexdigest()[:15]
