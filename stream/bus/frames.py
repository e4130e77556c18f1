"""From python-can's messages to a block of frames."""

import struct
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from stream.blocks import Array, Frames
from stream.bus.catalog import CLASSIC_PAYLOAD_BYTES, EXTENDED_ID_MASK, MAX_PAYLOAD_BYTES

if TYPE_CHECKING:
    from can import Message

# One packed frame, for writing and for reading. `struct` pads or cuts the payload.
_PACKING = struct.Struct(f"=ddI?B2x{MAX_PAYLOAD_BYTES}s")
_PACKED = np.dtype(
    [
        ("received_s", np.float64),
        ("stamped_s", np.float64),
        ("can_id", np.uint32),
        ("extended", np.bool_),
        ("length", np.uint8),
        ("padding", np.uint16),
        ("data", np.uint8, MAX_PAYLOAD_BYTES),
    ]
)


def frames_from_messages(messages: Iterable["Message"]) -> Frames:
    """Pack messages into arrays, leaving out error and remote frames."""
    kept = (message for message in messages if not (message.is_error_frame or message.is_remote_frame))
    frames, _ = unpack_frames([pack_frame(message, message.timestamp) for message in kept])
    return frames


def pack_frame(message: "Message", received_s: float) -> bytes:
    """The receiving thread does this for each frame, so that the tick need not loop over them."""
    return _PACKING.pack(
        received_s,
        message.timestamp,
        message.arbitration_id & EXTENDED_ID_MASK,
        message.is_extended_id,
        min(len(message.data), MAX_PAYLOAD_BYTES),
        message.data,
    )


def unpack_frames(packed: list[bytes]) -> tuple[Frames, Array]:
    """Return the frames, with the times that their adapter gave them, and when each was received."""
    rows = np.frombuffer(b"".join(packed), _PACKED)
    length = rows["length"].copy()
    is_classic = max(length.tobytes(), default=0) <= CLASSIC_PAYLOAD_BYTES
    frames = Frames(
        time_s=rows["stamped_s"].copy(),
        can_id=rows["can_id"].copy(),
        extended=rows["extended"].copy(),
        length=length,
        data=rows["data"][:, : CLASSIC_PAYLOAD_BYTES if is_classic else MAX_PAYLOAD_BYTES].copy(),
    )
    return frames, rows["received_s"].copy()
