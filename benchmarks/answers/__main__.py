"""Check the answers of docs/answers.md: python -m benchmarks.answers [CHECK]... [--tuning] [--seeds N]

The measured checks need PACKLENS_DATA. They run on the scoring cycles, or with --tuning on the cycles
that the cell files were fitted on. Change a constant only with the tuning cycles and the simulation in view.
"""

import argparse
import os
from pathlib import Path

from benchmarks.answers import energy, limits, measured, simulated

SIMULATED = ("limits", "cells", "forecasts")
MEASURED = ("voltage", "energy", "endurance")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("checks", nargs="*", metavar="CHECK", help=", ".join(SIMULATED + MEASURED))
    parser.add_argument("--tuning", action="store_true")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=101, help="lower seeds were used for tuning")
    options = parser.parse_args()
    checks = options.checks or SIMULATED + MEASURED
    data = Path(os.environ.get("PACKLENS_DATA", ""))
    if unknown := set(checks) - {*SIMULATED, *MEASURED}:
        parser.error(f"there is no check {min(unknown)}")
    if set(checks) & set(MEASURED) and not (data / "cells").is_dir():
        parser.error("set PACKLENS_DATA to the folder of measured data")
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    tables = {
        "limits": lambda: limits.table(seeds[0]),
        "cells": lambda: simulated.cells_table(seeds),
        "forecasts": lambda: simulated.forecasts_table(seeds[:3]),
        "voltage": lambda: measured.voltage_table(data, not options.tuning),
        "energy": lambda: energy.table(data, not options.tuning, seeds),
        "endurance": lambda: measured.endurance_table(data),
    }
    for check in checks:
        print(f"\n{check}")
        for row in tables[check]():
            print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
