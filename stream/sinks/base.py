"""The interface of every sink."""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal, Protocol, TextIO

from stream.conditions import Conditions
from stream.config.pack import Pack
from stream.config.schema import Schema, validate
from stream.sinks.telemetry import Status, Update


@dataclass(frozen=True)
class ServerTime:
    """A server's clock, read at some instant between two readings of ours."""

    unix_s: float  # cut to a whole second
    asked_s: float
    answered_s: float
    is_local: bool  # it runs on this computer, and may only repeat our own time


class CorrectedClock(Protocol):
    """The clock that stamps updates. A sink adds `correction_us` to each time as it sends it."""

    name: str
    correction_us: int

    @property
    def follows_servers(self) -> bool:
        """Whether `follow` may change the correction."""

    def now_s(self) -> float:
        """Read the steady time, without the correction. Safe from any thread."""

    def follow(self, server: ServerTime) -> None: ...


@dataclass
class ExactClock:
    """The clock of a replay, whose times need no correction."""

    name: str = "exact"
    correction_us: int = 0
    follows_servers: bool = False

    def now_s(self) -> float:
        return time.monotonic()

    def follow(self, server: ServerTime) -> None:
        return


@dataclass(frozen=True)
class Context:
    """What a sink is made from."""

    pack: Pack
    live: bool  # the car never waits for a sink; a replay does
    conditions: Conditions = field(default_factory=Conditions)  # takes the sink's own events
    clock: CorrectedClock = field(default_factory=ExactClock)
    saved: Mapping[str, Any] = field(default_factory=dict)  # from `Sink.saved`, before a restart
    terminal: TextIO | None = None  # where the terminal view goes, if it is wanted
    paced: bool = False  # a replay that follows the clock, so that there is a present to show


@dataclass(frozen=True)
class DiskUse:
    """Files that a sink keeps in the car's state directory."""

    pattern: str
    max_bytes: float
    setting: str  # the one that caps them


class SendError(Exception):
    """The destination may not have what was sent. The message names the remedy and holds no secret."""

    def __init__(
        self, message: str, state: Literal["unreachable", "busy", "refused"], wait_s: float = 0.0
    ) -> None:
        super().__init__(message)
        self.state = state  # "refused" lasts until a person changes something
        self.wait_s = wait_s  # how long the destination asked us to wait
        self.cause: object = state  # a failure with another cause gets an event of its own


class Sink(ABC):
    """One destination. All methods run on the event loop, so none may block.

    Creating a sink opens nothing, and raises InputError for settings that cannot work.
    """

    name: ClassVar[str]  # its key in the registry

    def __init__(self, context: Context) -> None:
        self.context = context

    @abstractmethod
    def offer(self, update: Update) -> None:
        """Take an update at once. In the car, a full sink drops by the policy that its docstring states."""

    @abstractmethod
    async def run(self) -> None:
        """Publish until closed. A failure of the destination raises nothing."""

    @abstractmethod
    def close(self) -> None:
        """Have `run` deliver what it still can, and return."""

    async def wait_for_room(self) -> None:
        """Return once the next update would drop nothing. A replay awaits this before each `offer`."""
        return

    def status(self) -> Status:
        """Fields for the car's status. The one called `name` is the state of the link."""
        return {}

    def saved(self) -> dict[str, Any]:
        """JSON values to store with the car's state. Keys are shared by all sinks and the service."""
        return {}

    def undelivered(self) -> str | None:
        """After a replay, a sentence on what did not arrive, if anything."""
        return None

    async def check(self) -> str | None:
        """Try the destination without publishing. Return a sentence for `check`, or raise SendError."""
        return None

    def disk_use(self) -> DiskUse | None:
        return None

    @property
    def disk_working(self) -> bool:
        return True

    def settings(self, schema: type[Schema]) -> Schema:
        """Check and return this sink's table of the pack file, `[publish.sinks.NAME]`."""
        pack = self.context.pack
        table = pack.settings.publish.sinks.get(self.name, {})
        return validate(schema, table, f"{pack.path}, [publish.sinks.{self.name}]")
