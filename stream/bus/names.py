"""Find the signals that a name or a pattern in the pack file stands for."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import lru_cache
from typing import NamedTuple

from stream.bus.catalog import Catalog, Signal
from stream.headings import split_heading

_PLACEHOLDER = re.compile(r"\{\s*(cell|sensor|module)\s*\}", re.IGNORECASE)
_PIECES = re.compile(r"(\{[^{}]*\}|\*+)")
_PUNCTUATION = re.compile(r"[\W_]+")
_MAX_WILDCARDS = 3  # more would let a pattern take very long to fail
_WILDCARD_CHARS = 80  # the most that one wildcard matches, for the same reason
_NEAR_MESSAGE = 0.8  # difflib's similarity at which a message's name is taken as mistyped


class SignalError(Exception):
    """A setting in [signals] does not fit the DBC or table. The text gives cause and remedy."""


class Match(NamedTuple):
    module: int  # 0 without a {module}
    number: int  # 0 without a {cell} or {sensor}
    signal: Signal


@lru_cache(maxsize=2**17)
def fold(name: str) -> str:
    """Reduce a name to what survives a change of case, spacing or punctuation."""
    return _PUNCTUATION.sub("_", name.casefold()).strip("_")


def natural_order(name: str) -> list[tuple[int, str]]:
    """A sort key that puts Cell2 before Cell10."""
    return [(int(digits or 0), rest) for digits, rest in re.findall(r"(\d{0,18})(\D*)", name.casefold())]


def has_placeholder(pattern: str) -> bool:
    return bool(_PLACEHOLDER.search(pattern))


def search(pattern: str, signals: Sequence[Signal]) -> list[Match]:
    """Match exactly if anything does, and otherwise whatever the case, spacing and punctuation."""
    pattern = pattern.strip()
    # Forming every signal's full name is slow, and only a column's can lack the signal's own.
    near = [s for s in signals if s.name in pattern or s.column is not None or s.short_name == pattern]
    if exact := [Match(0, 0, s) for s in near if pattern in (s.name, s.full_name, s.short_name)]:
        return exact
    if found := _scan(_compile(pattern, loose=True), signals, loose=True):
        strict = _scan(_compile(pattern, loose=False), [match.signal for match in found], loose=False)
        # Where a signal matches strictly, drop the loose matches with the same numbers.
        taken = {(match.module, match.number) for match in strict}
        kept = set(strict)
        return [match for match in found if match in kept or (match.module, match.number) not in taken]
    # A table decoded from a DBC often keeps only the signals' own names, and may drop a unit.
    columns = [signal for signal in signals if signal.column is not None]
    if columns and (bare := split_heading(pattern)[0]) != pattern:
        return [match for match in search(bare, columns) if not match.signal.unit]
    if columns and "." in pattern[:-1]:
        return search(pattern.rpartition(".")[2], [signal for signal in columns if not signal.message.name])
    return []


def find(pattern: str, catalog: Catalog, placeholder: str = "cell") -> list[Match]:
    """Like `search`, but refuse a pattern that matches nothing, or one thing several times."""
    matches = search(pattern, catalog.signals)
    if not matches:
        remedy = _remedy(pattern, catalog, placeholder)
        raise SignalError(f'no {catalog.noun} in {catalog.origin} matches "{pattern}".\n{remedy}')
    seen: dict[tuple[int, int, str], list[Signal]] = {}
    for module, number, signal in matches:
        earlier = seen.setdefault((module, number, signal.name if "*" in pattern else ""), [])
        # One name under several values of a multiplexer is no clash.
        if clash := next((s for s in earlier if s.message != signal.message or s.arrives_with(signal)), None):
            raise SignalError(_ambiguity(pattern, clash, signal, matches))
        earlier.append(signal)
    return matches


def _scan(expression: re.Pattern[str], signals: Sequence[Signal], loose: bool) -> list[Match]:
    matches = []
    for signal in signals:
        for name in filter(None, (signal.name, signal.full_name, signal.short_name, _qualified(signal))):
            if found := expression.fullmatch(fold(name) if loose else name):
                numbers = found.groupdict()
                matches.append(Match(int(numbers.get("module", 0)), int(numbers.get("number", 0)), signal))
                break
    return sorted(matches, key=lambda match: (match.module, match.number, natural_order(match.signal.name)))


def _qualified(signal: Signal) -> str:
    """A column's name with its message but without its unit."""
    return f"{signal.message.name}.{signal.name}" if signal.column and signal.message.name else ""


def _compile(pattern: str, loose: bool) -> re.Pattern[str]:
    pieces = _PIECES.split(pattern)
    if sum(piece.startswith("*") for piece in pieces) > _MAX_WILDCARDS:
        raise SignalError(f'"{pattern}" has more than {_MAX_WILDCARDS} wildcards. Spell more of it out.')
    parts: list[str] = []
    groups = set()
    for position, piece in enumerate(pieces):
        if position % 2 == 0:
            parts.append(re.escape(fold(piece) if loose else piece))
        elif piece.startswith("*"):
            parts.append(f".{{0,{_WILDCARD_CHARS}}}")
        elif found := _PLACEHOLDER.fullmatch(piece):
            group = "module" if found[1].lower() == "module" else "number"
            digits = rf"0*(?P={group})" if group in groups else rf"0*(?P<{group}>[0-9]{{1,9}})"
            parts.append(rf"(?<![0-9]){digits}(?![0-9])")
            groups.add(group)
        else:
            raise SignalError(f"{piece} is not a placeholder. Use {{cell}}, {{sensor}} or {{module}}.")
    return re.compile(("_?" if loose else "").join(filter(None, parts)))


def _ambiguity(pattern: str, one: Signal, other: Signal, matches: list[Match]) -> str:
    if one.column is not None:
        return f'"{pattern}" matches both "{one.column}" and "{other.column}". Give the whole heading.'
    if one.message.name == other.message.name:
        return (
            f'"{pattern}" matches two signals that are defined differently: {one.full_name} '
            f"(0x{one.message.can_id:X}) and {other.full_name} (0x{other.message.can_id:X}). "
            "Rename or remove one of them, or leave out one of the DBCs."
        )
    messages = list(dict.fromkeys(match.signal.message.name for match in matches))
    return (
        f'"{pattern}" is in several messages: {some(messages)}. Name one, as in '
        f'"{messages[0]}.{pattern.rpartition(".")[2]}", or number them with {{module}}.'
    )


def _remedy(pattern: str, catalog: Catalog, placeholder: str) -> str:
    """Suggest the nearest name; for a pattern, the nearest family of numbered names."""
    head, _, tail = pattern.strip().rpartition(".")
    named = _signals_of_message(head, catalog.signals)
    own = _suggestion(tail, named, placeholder, catalog.noun, qualified=True)
    anywhere = _suggestion(tail, catalog.signals, placeholder, catalog.noun, qualified=False)
    if own or not named:
        families = Counter(_family(signal.name, placeholder) for signal in catalog.signals)
        return own or anywhere or f"`packlens init` proposes the names. There are: {some(families, 8)}."
    names = dict.fromkeys(
        _family(signal.name, placeholder) if len(named) > 8 else signal.name for signal in named
    )
    elsewhere = f" Another message has a similar name. {anywhere}" if anywhere else ""
    return f"{named[0].message.name} holds {some(names, 8)}.{elsewhere}"


def _signals_of_message(name: str, signals: Sequence[Signal]) -> list[Signal]:
    """The signals of the message with this name or pattern, or else of the one with the nearest name."""
    if not name:
        return []
    messages = {fold(signal.message.name) for signal in signals}
    wanted = set(filter(_compile(name, loose=True).fullmatch, messages))
    wanted = wanted or set(get_close_matches(fold(name), messages, n=1, cutoff=_NEAR_MESSAGE))
    return [signal for signal in signals if fold(signal.message.name) in wanted]


def _suggestion(name: str, signals: Sequence[Signal], placeholder: str, noun: str, qualified: bool) -> str:
    """Ask whether the nearest of `signals` was meant. Empty if none is near."""
    if not has_placeholder(name):
        nearest = _nearest(name, [signal.name for signal in signals])
        names = dict.fromkeys(f'"{signal.full_name}"' for signal in signals if signal.name == nearest)
        return f"Did you mean {' or '.join(list(names)[:3])}?" if names else ""
    families = Counter(_family(signal.name, placeholder) for signal in signals)
    nearest = _nearest(name, [family for family, count in families.items() if count > 1 and "{" in family])
    if nearest is None:
        return ""
    messages = {signal.message.name for signal in signals}
    message = f"{messages.pop()}." if qualified and len(messages) == 1 else ""
    return f'"{message}{nearest}" matches {families[nearest]} {noun}s. Did you mean that?'


def _nearest(name: str, known: Sequence[str]) -> str | None:
    # Names that differ only in the order of their words are the nearest of all.
    nearest = [other for other in known if sorted(fold(other)) == sorted(fold(name))]
    by_folded = {other.casefold(): other for other in known}
    nearest += [by_folded[other] for other in get_close_matches(name.casefold(), by_folded, n=1)]
    return nearest[0] if nearest else None


def _family(name: str, placeholder: str) -> str:
    """Make a pattern of a name: its last number becomes the placeholder, and the one before {module}."""
    pieces = re.split(r"(\d+)", name)
    for position, word in ((-2, placeholder), (-4, "module")):
        if len(pieces) > -position:
            pieces[position] = f"{{{word}}}"
    return "".join(pieces)


def some(items: Iterable[object], most: int = 4) -> str:
    """List the first few items."""
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")
