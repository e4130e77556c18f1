"""Decode the battery's signals from blocks of CAN frames."""

from collections.abc import Iterable, Sequence
from copy import copy

import numpy as np

from stream.blocks import Frames, Quantity, Readings
from stream.bus.catalog import EXTENDED_BIT, STANDARD_ID_MASK, Catalog
from stream.bus.dbc import load_dbcs
from stream.bus.decode_kernel import Bytes, decode_frames, empty_output
from stream.bus.decode_tables import build_tables, most_readings_per_frame
from stream.bus.frames import frames_from_messages
from stream.bus.j1939 import Identifiers, Senders, near_miss
from stream.bus.plan import Tap, make_plan
from stream.bus.refine import steps_for
from stream.config.pack import Pack
from stream.errors import InputError

_USUAL_READINGS = 8  # for each frame; a block that holds more is decoded in several passes


class TapDecoder:
    """Runs a list of taps over frames. A signal is decoded if its frame is long enough to hold it."""

    def __init__(self, taps: Sequence[Tap], catalog: Catalog) -> None:
        self._tables = build_tables(taps)
        self._most_readings = most_readings_per_frame(self._tables)
        messages = {tap.slot.signal.message for tap in taps}
        self.can_ids = frozenset(message.can_id for message in messages)
        self.current_ids = frozenset(
            tap.slot.signal.message.can_id for tap in taps if tap.quantity == Quantity.CURRENT
        )
        standard = {signal.message.can_id for signal in catalog.signals if not signal.message.extended}
        # Extended identifiers that a log without the flag cannot tell from standard ones.
        self._short_ids = [
            message.can_id
            for message in messages
            if message.extended and message.can_id not in standard and message.can_id <= STANDARD_ID_MASK
        ]

    def decode(self, block: Frames) -> Readings:
        extended = block.extended
        if self._short_ids and not block.extended_known:
            extended = extended | np.isin(block.can_id, self._short_ids)
        keys = block.can_id.astype(np.uint32)
        np.add(keys, EXTENDED_BIT, out=keys, where=extended)
        lengths = _as_kernel_bytes(block.length)
        data = _as_kernel_bytes(block.data)
        row = 0
        parts = []
        while True:
            room = (len(keys) - row) * min(self._most_readings, _USUAL_READINGS)
            out = empty_output(room + self._most_readings)
            row, count = decode_frames(self._tables, keys, lengths, data, row, room, out)
            parts.append(
                Readings(out.row[:count], out.quantity[:count], out.channel[:count], out.value[:count])
            )
            if row == len(keys):
                return parts[0] if len(parts) == 1 else join_readings(parts)


class FrameDecoder(TapDecoder):
    """The decoder for a pack file's DBC and signals."""

    def __init__(self, pack: Pack) -> None:
        if not pack.dbc_paths:
            raise InputError(
                f"{pack.path}, [bus] dbc: CAN frames need a DBC. Name it here, or give --dbc FILE."
            )
        catalog = load_dbcs(pack.dbc_paths)
        plan = make_plan(pack.settings.signals, pack.settings.series, catalog, pack.path, pack.folders)
        super().__init__(plan.taps, catalog)
        self._pack = pack
        self.layout = plan.layout
        self._plan_notes = plan.notes
        self._steps = steps_for(pack.settings.signals, plan.layout.cells, from_table=False)
        self._cell_messages = {
            tap.slot.signal.message for tap in plan.taps if tap.quantity == Quantity.CELL_VOLTAGE
        }
        self._defined_ids = {signal.message.can_id for signal in catalog.signals}
        used = {tap.slot.signal.message for tap in plan.taps}
        self._senders = Senders(used, self._cell_messages, catalog, pack.settings.bus)
        if self._senders:
            self.can_ids = Identifiers(self.can_ids, self._senders)
            self.current_ids = Identifiers(self.current_ids, self._senders)

    @property
    def notes(self) -> list[str]:
        """What was repaired or assumed. On a J1939 bus, lines are added as its senders are heard."""
        return [*self._plan_notes, *self._senders.notes]

    def decode(self, block: Frames) -> Readings:
        readings = super().decode(self._senders.translate(block) if self._senders else block)
        for step in self._steps:
            readings = step(block.time_s, readings)
        return readings

    def for_another_log(self) -> "FrameDecoder":
        """A decoder that remembers nothing. It shares the tables, which are slow to build."""
        if self._senders:
            return FrameDecoder(self._pack)
        other = copy(self)
        other._steps = steps_for(self._pack.settings.signals, self.layout.cells, from_table=False)
        return other

    def load_kernel(self) -> None:
        """Load or compile the kernel now, so that no real frame waits for it."""
        super().decode(frames_from_messages([]))

    def find_senders(self, blocks: Iterable[Frames], name: str) -> None:
        """Settle a whole log's J1939 senders before it is decoded. `blocks` is read only as far as needed.

        Refuse a log with several senders for one message, and one whose identifiers fit only as J1939.
        """
        if self._senders:
            for block in blocks:
                self._senders.translate(block)
                if self._senders.are_final:
                    break
            self._senders.stop_waiting()
            if self._senders.conflict:
                raise InputError(f"{name}: {self._senders.conflict}")
        elif all(message.extended for message in self._cell_messages):
            heard: set[int] = set()
            for block in blocks:
                heard.update(np.unique(block.can_id[block.extended]).tolist())
                if any(message.can_id in heard for message in self._cell_messages):
                    return
            if explanation := near_miss(self._cell_messages, heard - self._defined_ids):
                raise InputError(f"{name}: {explanation}")


def _as_kernel_bytes(array: Bytes) -> Bytes:
    """A writable, contiguous array of bytes. Any other kind would make Numba compile the kernel again."""
    return array if array.flags.carray and array.dtype == np.uint8 else np.array(array, np.uint8, order="C")


def join_readings(parts: Sequence[Readings]) -> Readings:
    return Readings(
        row=np.concatenate([part.row for part in parts]),
        quantity=np.concatenate([part.quantity for part in parts]),
        index=np.concatenate([part.index for part in parts]),
        value=np.concatenate([part.value for part in parts]),
    )
