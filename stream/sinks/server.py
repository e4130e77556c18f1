"""A sink that sends to a server. It says how to encode and deliver, and its outbox does the rest."""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Generic, TypeVar

from stream.events import Kind
from stream.sinks.base import SendError, Sink
from stream.sinks.outbox import Outbox, QueueOutbox, Refusal
from stream.sinks.registry import SINKS
from stream.sinks.telemetry import Status, Update

Item = TypeVar("Item")


class ServerSink(Sink, Generic[Item]):
    """A replay always uses a `QueueOutbox`. So does the car, unless `car_outbox` gives another policy."""

    unit: ClassVar[str] = "messages"  # what its items are called
    working_state: ClassVar[str] = "connected"
    lost_kind: ClassVar[Kind | None] = None  # the car's event for a failing link, if it has one

    _state = "connecting"

    @abstractmethod
    def encode(self, update: Update) -> list[Item]: ...

    @abstractmethod
    async def deliver(self, items: list[Item]) -> list[Refusal]:
        """Try once, connecting if need be. Raise SendError unless the server has them or refuses for good."""

    async def disconnect(self) -> None:
        """Release the connection. This is called once, when `run` ends for any reason."""

    def count(self, update: Update) -> int:
        """Return how many items `encode` would give."""
        return len([*update.pack, *update.cells, *update.events, *update.status, *update.health])

    def car_outbox(self) -> Outbox:
        return self._queue

    def standing_refusal(self) -> SendError | None:
        """Say if the server goes on refusing some items, though it takes others."""
        return None

    def lost_message(self, error: SendError) -> str:
        return str(error)

    def restored_message(self) -> str:
        return f"{SINKS[self.name].label} is back."

    def offer(self, update: Update) -> None:
        # A waiting update must not keep a whole block.
        self._outbox.offer(replace(update, results=None, scene=None))

    async def wait_for_room(self) -> None:
        await self._queue.wait_for_room()

    async def run(self) -> None:
        try:
            await self._outbox.run(self._send_and_report)
        finally:
            await self.disconnect()

    def close(self) -> None:
        self._outbox.close()

    def status(self) -> Status:
        return {self.name: self._state, **self._outbox.status()}

    def saved(self) -> dict[str, Any]:
        return self._outbox.saved()

    def undelivered(self) -> str | None:
        queue = self._queue
        if not queue.lost:
            return None
        label = SINKS[self.name].label
        return f"{queue.lost:,} of {queue.total:,} {self.unit} did not reach {label}. {queue.reason}"

    @property
    def disk_working(self) -> bool:
        return self._outbox.disk_working

    @cached_property
    def _queue(self) -> QueueOutbox:
        return QueueOutbox(self.name, self.encode, self.count, self.context.live)

    @cached_property
    def _outbox(self) -> Outbox:
        return self.car_outbox() if self.context.live else self._queue

    async def _send_and_report(self, items: list[Item]) -> list[Refusal]:
        try:
            refusals = await self.deliver(items)
        except SendError as error:
            self._report(error)
            raise
        self._report(self.standing_refusal())
        return refusals

    def _report(self, error: SendError | None) -> None:
        self._state = error.state if error else self.working_state
        if not (self.lost_kind and self.context.live):
            return
        if error:
            self.context.conditions.begin(self.lost_kind, self.lost_message(error), error.cause)
        else:
            self.context.conditions.end(self.lost_kind, self.restored_message())
