"""Frames from a live bus. Nothing here, or anywhere else in packlens, sends one."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from stream.blocks import Array, Frames
from stream.bus.decoder import FrameDecoder
from stream.bus.frames import pack_frame, unpack_frames
from stream.bus.receivers.base import Faults, Receiver
from stream.bus.receivers.seeed import SeeedReceiver
from stream.bus.receivers.socketcan import SocketCanReceiver
from stream.config.pack import Pack
from stream.errors import InputError, suggest
from stream.imports import import_without

if TYPE_CHECKING:
    from can import Message

# Queue lengths at which frames are dropped: other nodes', then the battery's, and last the current's.
FOREIGN_FRAMES = 50_000
BATTERY_FRAMES = 75_000
ALL_FRAMES = 150_000
RETRY_S = 1.0
LONGEST_LAG_S = 1.0  # a frame that seems older on arrival shows that the adapter's clock has jumped
# The options with which an adapter does not even acknowledge. SocketCAN's is set with `ip link`.
LISTEN_ONLY: dict[str, dict[str, Any]] = {
    "slcan": {"listen_only": True},
    "vector": {"listen_only": True},
    "nixnet": {"listen_only": True},
    "pcan": {"state": "PASSIVE"},
    "systec": {"state": "PASSIVE"},
    "kvaser": {"driver_mode": False},
    "seeedstudio": {"operation_mode": "silent"},
}


def import_can_without_mf4() -> None:
    """Keep python-can from loading asammdf and pandas, which cost a second and 100 MB where installed.

    It holds for the whole process, so only a command that reads no logs calls it.
    """
    import_without("can", "asammdf")


@contextmanager
def open_bus(pack: Pack, faults: Faults) -> Iterator[Receiver]:
    """Hold the pack file's bus open. InputError means bad settings. Any other error may be temporary."""
    import can

    from stream.bus.receivers.slcan import SlcanReceiver

    settings = pack.settings.bus
    if settings.interface not in can.VALID_INTERFACES:
        known = sorted(can.VALID_INTERFACES)
        raise InputError(
            f'{pack.path}, [bus] interface: python-can has no interface "{settings.interface}".'
            + (suggest(settings.interface, known) or f" Choose from {', '.join(known)}.")
        )
    special = {"slcan": SlcanReceiver, "socketcan": SocketCanReceiver, "seeedstudio": SeeedReceiver}
    receiver = special.get(settings.interface, Receiver)
    try:
        options = receiver.python_can_options({**LISTEN_ONLY.get(settings.interface, {}), **settings.options})
        bus = can.Bus(settings.channel, settings.interface, **options)
    except (TypeError, ValueError, can.CanError) as error:
        # slcan reports a bitrate that it lacks as a failure to initialise.
        cause = error.__cause__ if isinstance(error, can.CanInitializationError) else error
        if not isinstance(cause, TypeError | ValueError | can.CanInterfaceNotImplementedError):
            raise
        raise InputError(
            f"{pack.path}, [bus]: the {settings.interface} interface cannot be opened with these settings "
            f"({cause}). Check its driver, and python-can's documentation for its options."
        ) from error
    try:
        yield receiver(bus, faults, options)
    finally:
        with suppress(Exception):
            bus.shutdown()


def arrival_times(received_s: Array, stamped_s: Array) -> Array:
    """Put frames on the service's clock, keeping the finer spacing that the adapter or the kernel gave them.

    The offset between the two clocks comes from the frame with the least lag. It is found anew in each
    block, so neither a drifting adapter nor a step of the wall clock can move a frame far.
    """
    if stamped_s[0] == stamped_s[-1]:  # the adapter gives no times
        return received_s
    lag_s = received_s - stamped_s
    waited_s = lag_s - lag_s.min()
    return np.where(waited_s <= LONGEST_LAG_S, received_s - waited_s, received_s)


class LiveBus:
    """Receives in a thread, and opens the bus again whenever it is absent or lost."""

    def __init__(self, pack: Pack, decoder: FrameDecoder, now_s: Callable[[], float]) -> None:
        self._pack = pack
        self._now_s = now_s
        self._battery_ids = decoder.can_ids
        self._current_ids = decoder.current_ids
        self._foreign_frames = FOREIGN_FRAMES if pack.settings.recorder.frames == "all" else 0
        self._queue: deque[bytes] = deque()
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._serve, name="bus", daemon=True)
        self._fatal: InputError | None = None
        self.problem: str | None = None  # why the bus is not open
        self.faults = Faults()
        self.dropped_frames = 0  # from the queue

    def start(self) -> None:
        # Failures are reported once, as events, and not on every attempt by the library.
        logging.getLogger("can").setLevel(logging.CRITICAL)
        self._thread.start()

    def stop(self) -> None:
        self._stop.set()
        self._thread.join(RETRY_S)

    def take(self) -> Frames:
        """Return the frames received since the last call."""
        if self._fatal:
            raise self._fatal
        oldest = self._queue.popleft
        frames, received_s = unpack_frames([oldest() for _ in range(len(self._queue))])
        if not len(frames):
            return frames
        return replace(frames, time_s=arrival_times(received_s, frames.time_s))

    def keep(self, messages: list["Message"]) -> None:
        """Queue frames that have just arrived."""
        queue = self._queue
        now_s = self._now_s()
        for message in messages:
            if len(queue) < self._foreign_frames or self._has_room_for(message.arbitration_id):
                queue.append(pack_frame(message, now_s))

    def _serve(self) -> None:
        opened_before = False
        while not self._stop.is_set():
            began_s = self._now_s()
            try:
                with open_bus(self._pack, self.faults) as receiver:
                    opened_before = True
                    self.problem = None
                    self._receive(receiver)
            except Exception as error:  # drivers raise errors of every kind when their device goes
                if isinstance(error, InputError) and not opened_before:
                    self._fatal = error
                    return
                self.problem = str(error.__cause__ or error) or type(error).__name__
                self._stop.wait(began_s + RETRY_S - self._now_s())

    def _receive(self, receiver: Receiver) -> None:
        self.faults.silence_cause = ""  # this may be another adapter
        while not self._stop.is_set():
            self.keep(receiver.read())

    def _has_room_for(self, can_id: int) -> bool:
        if can_id not in self._battery_ids:
            self.dropped_frames += self._foreign_frames > 0
            return False
        room = len(self._queue) < (ALL_FRAMES if can_id in self._current_ids else BATTERY_FRAMES)
        self.dropped_frames += not room
        return room
