"""How one line of a text log spells a frame."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from replay.logs.base import Frame, flagged_frame, is_set
from replay.logs.delimited.times import written_time
from replay.logs.lost_zeros import padded
from replay.logs.steps import DATA_SEPARATORS, FLAGS, CompiledPattern, compile_pattern

HEX = "[0-9A-F]"
LONGEST_MATCH_S = 0.05  # of processor time; a sound line takes microseconds
_DATA_GAP = re.compile(f"[{re.escape(DATA_SEPARATORS)}]+")


@dataclass(frozen=True)
class Grammar:
    """A line's pattern, with the groups of `[log] pattern`, and how its numbers are written."""

    pattern: str
    time_base: int = 10
    id_base: int = 16
    data_base: int = 16
    standard_digits: int = 99  # an identifier written with more digits is an extended one
    unpadded: bool = False  # a byte below 0x10 may be a single digit
    numeric: bool = False  # the payload is one number, without its leading zeros
    limited: bool = False  # matching raises TimeoutError where it takes too long

    @cached_property
    def compiled(self) -> CompiledPattern | None:
        return compile_pattern(
            self.pattern, self.time_base, self.id_base, self.data_base, self.standard_digits
        )

    @cached_property
    def _fullmatch(self) -> Callable[[str], Any]:
        try:
            expression = re.compile(f"(?:{self.pattern.removesuffix('$')}) *", FLAGS)
        except re.error:  # it sets flags of its own, which must come first
            expression = re.compile(self.pattern, FLAGS)
        if not self.limited:
            return expression.fullmatch
        import regex  # unlike `re`, it can be stopped

        stoppable = regex.compile(expression.pattern, regex.ASCII | regex.IGNORECASE)

        def fullmatch(text: str) -> Any:
            # Giving other threads a turn at every line would take longer than matching it.
            try:
                return stoppable.fullmatch(text, concurrent=False, timeout=LONGEST_MATCH_S)
            except TimeoutError:  # the limit counts other threads' time too, so once may be chance
                return stoppable.fullmatch(text, concurrent=False, timeout=LONGEST_MATCH_S)

        return fullmatch

    def match(self, line: str) -> re.Match[str] | None:
        match = self._fullmatch
        return (
            match(line.lstrip(" ")) or (line != line.strip() and (match(line.strip()) or match(line))) or None
        )

    def parse(self, line: str) -> Frame:
        """Read a line with `re`, giving its time as written. Raises ValueError if it does not fit."""
        if not (match := self.match(line)):
            raise ValueError("the line does not match")
        return self.frame(match.groupdict(""))

    def frame(self, groups: dict[str, str]) -> Frame:
        time = integer(groups["time"], 16) if self.time_base == 16 else written_time(groups["time"])
        word = groups["id"].strip()
        data = None
        if not (is_set(groups.get("remote", ""), "r") or is_set(groups.get("error", ""), "e")):
            length = groups.get("length", "")
            text = padded(groups["data"], length) if self.numeric else groups["data"]
            data = payload(text, self.data_base, length, self.unpadded)
        extended = is_set(groups.get("extended", ""), "ex") or len(word) > self.standard_digits
        channel = groups.get("channel", "").strip()
        return flagged_frame(float(time), integer(word, self.id_base), extended, data, channel)


def integer(text: str, base: int) -> int:
    """Read a whole number, refusing the signs and underscores that int() would let through."""
    text = text.strip()
    if not (text.isascii() and text.isalnum()):
        raise ValueError(f"{text!r} is not a number")
    return int(text, 16 if text[:2] in ("0x", "0X") else base)


def payload(text: str, base: int, length: str = "", unpadded: bool = False) -> bytes:
    """Read bytes written with or without gaps, and check them against the frame's stated length."""
    data = bytearray()
    for word in filter(None, _DATA_GAP.split(text.strip("[]{}() \t"))):
        marked = word[:2] in ("0x", "0X")
        if (base == 10 and not marked) or (len(word) == (3 if marked else 1) and (unpadded or marked)):
            data.append(integer(word, base))
        else:
            data += bytes.fromhex(word[2:] if marked else word)
    if length.strip() and (declared := integer(length, 10)) != len(data):
        if not declared < len(data) == 8:  # some loggers write eight bytes whatever the length
            raise ValueError("the payload does not have its stated length")
        del data[declared:]
    return bytes(data)
