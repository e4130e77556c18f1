"""Home-made text logs: those described by `[log] pattern`, and common ones that need no description."""

import re
from dataclasses import replace
from typing import Self

from replay.logs.base import PAYLOAD_LENGTHS, Frame
from replay.logs.counter import CounterLog
from replay.logs.delimited.source import Source
from replay.logs.delimited.times import is_packed_date
from replay.logs.grammar import HEX, Grammar
from replay.logs.lines import SAMPLE_LINES, short_lines
from replay.logs.matcher import Matches, match_lines
from stream.config.log import LogSettings
from stream.errors import InputError

_COMMON = (
    Grammar(f"(?P<time>{HEX}{{8}})x(?P<id>{HEX}{{8}})(?P<data>{HEX}*)", time_base=16),
    Grammar(f"(?P<time>[0-9.]+)[ ,;:]+(?P<id>{HEX}{{1,8}})#(?P<data>{HEX}*)"),
    Grammar(  # what python-can prints
        r"Timestamp: +(?P<time>[0-9.]+) +ID: +(?P<id>\w+) +(?P<extended>[SX]) [RT]x +(?P<error>E?) *"
        r"(?P<remote>R?)[ FBSEI]*DLC?: +(?P<length>\d+)(?P<data>(?: +[0-9A-F]{2})*)"
        r"(?: +\x27.*\x27)?(?: +Channel: (?P<channel>.*))?"
    ),
)
_DIGITS_AS_ZEROS = bytes.maketrans(b"123456789ABCDEFabcdef", b"0" * 21)
_LONE_DIGIT = re.compile(r"(?<!\w)\w\W+\w")
MAX_SLOW_LINES = 5  # so many garbled lines that exhaust a pattern's time are skipped
_NESTED_REPEAT = re.compile(r"(?:[^\\][*+]|,\d*\})(?:[^()]*[?*])?\)(?:[*+]|\{\d*,\d*\})(?![?+])")


class PatternLog(CounterLog):
    format = "pattern"

    def __init__(
        self, source: Source, given: LogSettings, grammar: Grammar, matches: list[re.Match[str]]
    ) -> None:
        """`matches` are those of the first lines."""
        super().__init__(source, given)
        self._slow_lines = 0
        payloads = [match["data"] or "" for match in matches]
        self.grammar = replace(grammar, unpadded=any(map(_LONE_DIGIT.search, set(payloads))))
        has_length = "length" in matches[0].re.groupindex
        self._find_lost_zeros(payloads, [(match["length"] or "") if has_length else "" for match in matches])
        times = [match["time"] or "" for match in matches]
        if (
            grammar.time_base == 10
            and sum(bool(re.fullmatch(f"(?i){HEX}*[A-F]{HEX}*", t)) for t in times) > len(times) / 20
        ):
            raise InputError(f"{self.path}: its times are hexadecimal. Set [log] time_base = 16.")
        self._packed_dates = any(map(is_packed_date, times[:1]))  # which the matcher would read as numbers
        self._find_unit(times, hexadecimal=grammar.time_base == 16)
        self._extended_known = "(?P<extended>" in grammar.pattern
        if "(?P<length>" not in grammar.pattern:
            self._find_padding(self._alike_frames(matches))

    def _alike_frames(self, matches: list[re.Match[str]]) -> list[Frame]:
        """A frame of the same identifier and length for each data frame, from one line of each shape."""
        read: dict[tuple[str, bytes], Frame | None] = {}
        frames = []
        for match in matches:
            line = match.string.encode()
            shape = match["id"], line.translate(_DIGITS_AS_ZEROS)
            if read.get(shape) is None:
                read[shape] = self._record(line)
            frames.append(read[shape])
        self._skipped = 0
        return [frame for frame in frames if frame and frame.data is not None]

    @classmethod
    def recognise(cls, source: Source, given: LogSettings) -> Self | None:
        if not given.pattern:
            return None
        bases = given.time_base, given.id_base or 16, given.data_base or 16
        lines = short_lines(source)[:SAMPLE_LINES]
        # A group of repeats that is itself repeated makes `re` backtrack exponentially on a garbled line.
        # So first try the pattern with such groups made possessive.
        whole = _NESTED_REPEAT.sub(r"\g<0>+", given.pattern)
        # A pattern may describe just a part of each line, but then it cannot tell a garbled end.
        part = re.sub(r"^\(\?[a-z]+\)", "", whole)
        found = {}
        for pattern in dict.fromkeys([whole, given.pattern, f"(?:{part}).*", f".*?(?:{part}).*"]):
            grammar = Grammar(pattern, *bases, limited=True)
            found[grammar] = _matches(source, grammar)
            if len(found[grammar]) > len(lines) / 2:
                break
        best = max(found, key=lambda grammar: len(found[grammar]))
        return cls(source, given, best, found[best]) if found[best] else None

    def _match(self, chunk: bytes) -> Matches | None:
        return None if self._packed_dates else super()._match(chunk)

    def _restart(self) -> None:
        super()._restart()
        self._slow_lines = 0

    def _sample(self) -> list[Frame]:
        self._slow_lines = 0
        return super()._sample()

    def _parse(self, line: str) -> Frame | None:
        try:
            return super()._parse(line)
        except TimeoutError as error:
            self._slow_lines += 1
            _refuse_if_many(self._source, self._slow_lines, line)
            raise ValueError("the line takes too long to match") from error


class CommonPatternLog(PatternLog):
    @classmethod
    def recognise(cls, source: Source, given: LogSettings) -> Self | None:
        lines = short_lines(source)[:400]
        for grammar in _COMMON:
            if sum(bool(grammar.match(line)) for line in lines) > len(lines) / 4:
                log = cls(source, given, grammar, _matches(source, grammar))
                log.settings = {"pattern": grammar.pattern, "time_base": grammar.time_base, **log.settings}
                return log
        return None


def _matches(source: Source, grammar: Grammar) -> list[re.Match[str]]:
    """Match the first lines."""
    matches = []
    slow_lines = 0
    lines = short_lines(source)[:SAMPLE_LINES]
    unlimited = replace(grammar, limited=False)  # several times faster
    for line, is_plain in zip(lines, _need_no_backtracking(grammar, lines), strict=True):
        try:
            matches.append((unlimited if is_plain else grammar).match(line))
        except TimeoutError:
            slow_lines += 1
            _refuse_if_many(source, slow_lines, line)
    return list(filter(None, matches))


def _need_no_backtracking(grammar: Grammar, lines: list[str]) -> list[bool]:
    text = "".join(f"{line}\n" for line in lines)
    if lines and grammar.limited and grammar.compiled and text.isascii() and "\r" not in text:
        return match_lines(grammar.compiled, text.encode(), PAYLOAD_LENGTHS[-1]).matched.tolist()
    return [False] * len(lines)


def _refuse_if_many(source: Source, slow_lines: int, line: str) -> None:
    if slow_lines > MAX_SLOW_LINES:
        raise InputError(
            f"{source.path}: [log] pattern backtracks without end on lines such as {line[:80]!a}. "
            "Write each field as what it may hold, such as [^,]* or [0-9A-F]*, in place of .*"
        )
