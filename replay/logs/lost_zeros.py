"""Payloads that a logger printed as one hexadecimal number, which has no leading zeros."""

import re
from collections.abc import Sequence

_NUMBER = re.compile("(?:0x)?([0-9A-F]+)", re.IGNORECASE)
_DIGIT = re.compile(r"\d")
LEAST_SHORT = 3  # fewer short payloads among the first lines may be torn ones


def short_payloads(payloads: Sequence[str], lengths: Sequence[str]) -> list[str]:
    """List the payloads with fewer digits than their stated length takes, or without one an odd number."""
    short = [
        found[1]
        for text, length in zip(payloads, lengths, strict=True)
        if (length or len(text.strip()) % 2)  # spares most lines the patterns
        and (found := _NUMBER.fullmatch(text.strip()))
        and (len(found[1]) < 2 * int(length) <= 16 if _DIGIT.fullmatch(length) else len(found[1]) % 2)
    ]
    return short if len(short) >= LEAST_SHORT else []


def are_numbers(payloads: Sequence[str], lengths: Sequence[str]) -> bool:
    """Say whether short payloads lack their zeros on the left, and not on the right or within.

    No number begins with a zero. If each byte had lost its own, no whole payload would hold one below 16.
    """
    pairs = [
        (found[1], 2 * int(length))
        for text, length in zip(payloads, lengths, strict=True)
        if (found := _NUMBER.fullmatch(text.strip())) and _DIGIT.fullmatch(length)
    ]
    leading = "0" if any(len(word) % 2 for word, _ in pairs) else "00"  # some keep whole bytes
    if any(word.startswith(leading) and word != leading for word, _ in pairs):
        return False
    return any(
        2 * len(word) < digits or (len(word) == digits and "0" in word[2::2]) for word, digits in pairs
    )


def padded(text: str, length: str) -> str:
    found = _NUMBER.fullmatch(text.strip())
    return found[1].zfill(2 * int(length)) if found and length.strip().isdigit() else text
