"""Text logs whose times are a logger's own counter, in a unit that the file may not state."""

import re
from dataclasses import replace

import numpy as np

from replay.logs.base import Frame
from replay.logs.delimited.times import DAY_S, believable_unit, is_packed_date, to_seconds, unix_unit
from replay.logs.lines import LineLog
from replay.logs.lost_zeros import are_numbers, short_payloads
from replay.logs.unwrap import Unwrapper
from stream.blocks import Array, Frames, Mask
from stream.config.log import TimeUnit
from stream.errors import InputError

# A car's messages repeat every few milliseconds to every second or so. If a message's period is more counts
# than this, the counter's unit is finer than a millisecond.
LONGEST_USUAL_PERIOD = 2000
ALWAYS_PADDED = 0.98  # if this share of frames has eight bytes, the logger pads them all
WRAP_MARGIN = 1 / 16  # of a counter's period


class CounterLog(LineLog):
    _unit: TimeUnit = "s"
    _period: float | None = None  # of the counter, in its own unit
    _unwrap: Unwrapper | None = None
    _padded_ids: tuple[int, ...] = ()

    def _find_unit(
        self, written: list[str], stated: TimeUnit | None = None, hexadecimal: bool = False
    ) -> None:
        """Find the counter's unit and period from the first times, as they are written."""
        written = [text.strip() for text in written]
        if sum(":" in text or is_packed_date(text) for text in written) > len(written) / 2:
            self._period = DAY_S
            return
        whole = hexadecimal or sum(text.isdigit() for text in written) > 0.95 * len(written)
        widths = {len(text) for text in written}
        if hexadecimal and len(widths) == 1:
            self._period = 16.0 ** min(widths)
        elif whole:
            self._period = 2.0**32
        if stated and written and re.fullmatch("[0-9]+", written[0]):
            stated = believable_unit(stated, float(written[0]))
        if unit := self._given.time_unit or stated:
            self._unit = unit
        else:
            self._unit = _likely_unit(self._sample(), whole)
            self._guess("time_unit", self._unit, f'times are taken to be in "{self._unit}"')

    def _find_padding(self, frames: list[Frame]) -> None:
        """In a format that states no length but always writes eight bytes, a shorter line is torn."""
        full = [frame.can_id for frame in frames if len(frame.data or b"") == 8]
        if len(full) >= ALWAYS_PADDED * len(frames):
            self._padded_ids = tuple(set(full))

    def _find_lost_zeros(self, payloads: list[str], lengths: list[str]) -> None:
        """Read payloads that are shorter than their length as numbers, where nothing else fits."""
        assert self.grammar
        if self.grammar.data_base != 16 or not (short := short_payloads(payloads, lengths)):
            return
        if not any(lengths):
            if len(short) > len(payloads) / 20 and not any(re.match("0[^x]", text) for text in payloads):
                raise InputError(
                    f'{self.path}: payloads such as "{short[0]}" have lost their zeros, and no length says '
                    "how many. Make the logger print two digits for every byte, or add each frame's length."
                )
        elif are_numbers(payloads, lengths):
            self.grammar = replace(self.grammar, numeric=True)
            self._note(f'payloads such as "{short[0]}" have lost their leading zeros, which are put back')
        else:
            self.unread = (
                f'payloads such as "{short[0]}" are shorter than their stated length, and are skipped, as '
                "nothing shows which digits are missing. Make the logger print two digits for every byte"
            )
            self._note(self.unread)

    def _torn(self, frames: Frames, earlier: Frames | None) -> Mask:
        torn = super()._torn(frames, earlier)
        if self._source.unfinished and self.grammar and self.grammar.numeric:
            torn[:] = True  # what is left of a number is a number too
        if self._padded_ids and (short := frames.length < 8).any():
            torn |= short & np.isin(frames.can_id, self._padded_ids)
        return torn

    def _restart(self) -> None:
        self._unwrap = Unwrapper(self._period, self._period * WRAP_MARGIN) if self._period else None

    def _seconds(self, written: Array) -> Array:
        return to_seconds(self._unwrap(written) if self._unwrap else written, self._unit)


def _likely_unit(frames: list[Frame], whole: bool) -> TimeUnit:
    """Choose the unit that gives the messages a usual period."""
    last: dict[int, float] = {}
    periods = []
    for frame in frames:
        if frame.time_s > last.get(frame.can_id, np.inf):
            periods.append(frame.time_s - last[frame.can_id])
        last[frame.can_id] = frame.time_s
    # A microsecond counter passes through the range of Unix seconds after 21 minutes.
    unix = unix_unit(frames[0].time_s) if frames else None
    period = float(np.median(periods)) if periods else None
    if unix and not (unix == "s" and whole and (period or 0) >= 2):
        return unix
    if period is None:
        return "ms" if whole else "s"
    if period < 2 and not whole:
        return "s"
    if period <= LONGEST_USUAL_PERIOD:
        return "ms"
    return "us" if period <= LONGEST_USUAL_PERIOD * 1e3 else "ns"
