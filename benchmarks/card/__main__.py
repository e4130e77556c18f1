"""Hold the rows of Waterloo's cards against their frames, and weigh their outputs.

    python -m benchmarks.card

The cards are in the folder in PACKLENS_DATA. `python -m benchmarks.speed card` times one.
"""

import csv
import gzip
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.card.rows import disagreements
from benchmarks.speed.costs import size_mb
from benchmarks.speed.logs import CAR, PACK_OPTIONS


def command(card: Path, out: Path) -> list[str]:
    return [sys.executable, "-m", "packlens", "replay", str(card), *map(str, PACK_OPTIONS), "--out", str(out)]


def check_rows(scratch: Path) -> int:
    wrong = 0
    for name in ("endurance-day", "parked-card", "season"):
        card = CAR / name
        out = scratch / name
        printed = subprocess.run(command(card, out), check=True, capture_output=True, text=True).stdout
        with (out / "runs.csv").open(newline="") as file:
            rows = list(csv.DictReader(file))
        card_mb = sum(len(gzip.decompress(path.read_bytes())) for path in card.rglob("*.gz")) / 1e6
        out_mb = size_mb(out)
        print(
            f"{name}: {dict(Counter(row['kind'] for row in rows))}, {len(printed.splitlines())} lines printed"
        )
        print(
            f"  {out_mb:.1f} MB of outputs from {card_mb:.1f} MB uncompressed: {out_mb / card_mb:.2f} times"
        )
        for line in (line for row in rows for line in disagreements(CAR, card, row)):
            print(f"  {line}")
            wrong += 1
    return wrong


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        sys.exit(1 if check_rows(Path(temporary)) else 0)
