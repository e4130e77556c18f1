"""Long logs and full cards, made by repeating real logs of Waterloo's car."""

import gzip
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from stream.blocks import Integers

CAR = Path(os.environ["PACKLENS_DATA"]) / "cars" / "waterloo"
DBC = CAR / "2024CAR.dbc"
PACK_OPTIONS = ("--pack", "waterloo", "--dbc", DBC)
FIRST_UNIX_MS = 1_700_000_000_000
_DIGITS = np.frombuffer(b"0123456789ABCDEF", np.uint8)


def drive() -> list[str]:
    """The lines of one drive: a time, an "x", an identifier and a payload."""
    return [line for line in (CAR / "autocross-a.txt").read_text().split() if len(line) == 33]


def repeated_ms(lines: list[str], minutes: float) -> Iterator[Integers]:
    """The times of each repeat of these lines. The last may be cut short."""
    time_ms = np.array([int(line[:8], 16) for line in lines])
    time_ms -= time_ms[0]
    end_ms = round(minutes * 60_000)
    for start_ms in range(0, end_ms, time_ms[-1] + 1):
        yield start_ms + time_ms[: np.searchsorted(time_ms, end_ms - start_ms)]


def write_long_log(path: Path, minutes: float, candump: bool = True) -> Path:
    """As candump, or else in the car's own format."""
    lines = drive()
    if candump:
        texts = [f"(0000000000.000000) can0 {line[9:17].removeprefix('00000')}#{line[17:]}" for line in lines]
        places, base, first_ms = [*range(1, 11), 12, 13, 14], 10, FIRST_UNIX_MS
    else:
        texts, places, base, first_ms = lines, list(range(8)), 16, 0
    text = np.frombuffer(bytearray("".join(f"{each}\n" for each in texts), "ascii"), np.uint8)
    starts = np.cumsum([0, *(len(each) + 1 for each in texts)])
    with path.open("wb") as file:
        for time_ms in repeated_ms(lines, minutes):
            rest = first_ms + time_ms
            for place in reversed(places):
                rest, digit = np.divmod(rest, base)
                text[starts[: len(time_ms)] + place] = _DIGITS[digit]
            file.write(text[: starts[len(time_ms)]].data)
    return path


def write_card(card: Path, sessions: int) -> Path:
    """The season's sessions that have voltages. A repeat loses its first frames, to be no copy."""
    logs = sorted(path for path in (CAR / "season").rglob("*.gz") if path.stat().st_size > 20_000)
    card.mkdir()
    for number in range(sessions):
        place = number * len(logs) // min(sessions, len(logs))
        lines = gzip.decompress(logs[place % len(logs)].read_bytes()).splitlines(keepends=True)
        (card / f"LOGS{number}.TXT").write_bytes(b"".join(lines[200 * (place // len(logs)) :]))
    return card
