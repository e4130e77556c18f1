"""Time packlens beside what a team would write today, and beside a checkout of an earlier release.

Needs a quiet Linux or macOS machine, and Waterloo's logs in the folder in PACKLENS_DATA.
"""

import argparse
import tempfile
from collections.abc import Callable
from pathlib import Path

from benchmarks.speed.costs import HERE, Bench, Checkout, measure
from benchmarks.speed.replays import card, long_log
from benchmarks.speed.scale import cells, length
from benchmarks.speed.tick import tick


def start(_bench: Bench) -> None:
    print(f"packlens --help: {measure({'help': HERE.command('--help')}, 9)['help']}")


PARTS: dict[str, Callable[[Bench], None]] = {
    "replay": long_log,
    "card": card,
    "length": length,
    "cells": cells,
    "tick": tick,
    "help": start,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.speed", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)}; by default all")
    parser.add_argument("--beside", type=Path, metavar="CHECKOUT", help="an earlier release's source")
    parser.add_argument("--size", type=float, default=1.0, help="scales the logs and the card, for a trial")
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"there is no part {', '.join(unknown)}")
    earlier = given.beside and Checkout(given.beside.resolve())
    for checkout in filter(None, [HERE, earlier]):
        checkout.compile_source()
    for name in given.parts or PARTS:
        with tempfile.TemporaryDirectory() as scratch:
            PARTS[name](Bench(Path(scratch), earlier, given.size))
