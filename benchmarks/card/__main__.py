"""Replay Waterloo's cards, from the folder in PACKLENS_DATA, with the command.

    python -m benchmarks.card rows                  each card's rows against its frames, and its outputs' size
    python -m benchmarks.card speed [CHECKOUT]      20 and 200 short sessions, beside another checkout's time

`speed` needs a quiet Linux or macOS machine.
"""

import csv
import gzip
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from benchmarks.card.rows import disagreements
from benchmarks.speed import MEASURE, Cost

CAR = Path(os.environ["PACKLENS_DATA"]) / "cars" / "waterloo"
HERE = Path(__file__).parents[2]


def command(card: Path, out: Path) -> list[str]:
    options = ["--pack", "waterloo", "--dbc", str(CAR / "2024CAR.dbc"), "--out", str(out)]
    return [sys.executable, "-m", "packlens", "replay", str(card), *options]


def check_rows(scratch: Path) -> int:
    wrong = 0
    for name in ("endurance-day", "parked-card", "season"):
        card = CAR / name
        out = scratch / name
        printed = subprocess.run(command(card, out), check=True, capture_output=True, text=True).stdout
        with (out / "runs.csv").open(newline="") as file:
            rows = list(csv.DictReader(file))
        card_mb = sum(len(gzip.decompress(path.read_bytes())) for path in card.rglob("*.gz")) / 1e6
        out_mb = sum(path.stat().st_size for path in out.rglob("*") if path.is_file()) / 1e6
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


def write_card(card: Path, sessions: int) -> None:
    """The season's sessions that have voltages. A repeat loses its first frames, to be no copy."""
    logs = sorted(path for path in (CAR / "season").rglob("*.gz") if path.stat().st_size > 20_000)
    card.mkdir()
    for number in range(sessions):
        place = number * len(logs) // min(sessions, len(logs))
        lines = gzip.decompress(logs[place % len(logs)].read_bytes()).splitlines(keepends=True)
        (card / f"LOGS{number}.TXT").write_bytes(b"".join(lines[200 * (place // len(logs)) :]))


def cost(checkout: Path, card: Path, out: Path) -> Cost:
    """The first release exits with 2 after a session without voltages, so the status is not checked."""
    paths = os.pathsep.join([str(checkout), os.environ.get("PYTHONPATH", "")])
    measured = subprocess.run(
        [
            sys.executable,
            "-c",
            MEASURE.replace("check=True", "stderr=subprocess.DEVNULL"),
            *command(card, out),
        ],
        env=os.environ | {"PYTHONPATH": paths},
        cwd=checkout,
        check=True,
        capture_output=True,
        text=True,
    )
    return Cost(*map(float, measured.stdout.split()))


def time_cards(scratch: Path, other: Path | None) -> None:
    checkouts = [HERE, *filter(None, [other])]
    out = scratch / "out"
    for sessions in (2, 20, 200):  # the first only compiles the kernels
        write_card(card := scratch / str(sessions), sessions)
        for checkout in checkouts:
            first = cost(checkout, card, out)
            if sessions > 2:
                print(
                    f"{sessions} sessions, {len(list(out.glob('*/summary.json')))} runs, {checkout}: {first}"
                )
            if sessions > 2 and checkout == HERE:
                print(f"  again, with nothing new: {cost(checkout, card, out)}")
            shutil.rmtree(out)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        if sys.argv[1:2] == ["rows"]:
            sys.exit(1 if check_rows(Path(temporary)) else 0)
        elif sys.argv[1:2] == ["speed"]:
            time_cards(Path(temporary), Path(sys.argv[2]).resolve() if sys.argv[2:] else None)
        else:
            sys.exit(__doc__)
