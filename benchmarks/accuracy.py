"""Run the accuracy protocol on measured cells, and print the tables of docs/accuracy.md.

    PACKLENS_DATA=... python -m benchmarks.accuracy [--estimator NAME]... [--cell NAME]... [--scoring]

Without --scoring it runs the cycles that the cell files were fitted on. Tune on those alone.
"""

import argparse
import os
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks.protocol import CELLS, CONDITIONS, read_cycle, trials
from benchmarks.scoring import Score, average, run_trial, score, worst_capacity_error
from replay.evaluate.single_cell import single_cell_pack
from stream.config.cell import load_cell

# The rows of the table: a label, the cell and its ambient temperatures.
GROUPS = (
    ("Samsung 30T, 10 to 40 °C", "samsung-30t", range(10, 41)),
    ("Samsung 30T, 0 and -10 °C", "samsung-30t", range(-10, 1)),
    ("Panasonic 18650PF", "panasonic-18650pf", range(-10, 41)),
    ("A123 LFP", "a123-26650", range(-10, 41)),
)


def data_folder() -> Path:
    folder = Path(os.environ.get("PACKLENS_DATA", ""))
    if not (folder / "cells").is_dir():
        raise SystemExit("Set PACKLENS_DATA to the folder of measured data.")
    return folder


def print_table(head: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    for row in (head, ["---"] * len(head), *rows):
        print("| " + " | ".join(row) + " |")
    print()


def _format(value: float, form: str) -> str:
    return format(value, form) if np.isfinite(value) else "none"


def _run(options: argparse.Namespace, estimator: str) -> Iterator[Score]:
    tuning = tomllib.loads("\n".join(options.tuning))
    for name in options.cell or CELLS:
        cell = CELLS[name]
        pack = single_cell_pack(load_cell(options.cell_file or name), estimator, tuning=tuning)
        for path in cell.cycles(data_folder(), options.scoring):
            if options.only not in f"{path.parent.name}/{path.stem}":
                continue
            for trial in trials(read_cycle(cell, path), tuple(options.condition or CONDITIONS)):
                result = score(trial, run_trial(trial, pack))
                if options.each:
                    print(
                        f"{name} {result.ambient_c:3} °C {result.cycle:20} {result.condition:7}"
                        f" mean {result.mean_error:5.2f} largest {result.largest_error:5.2f}"
                        f" within 2σ {result.covered:4.0%} std {result.mean_std:5.2f}"
                        f" capacity {result.capacity_error:+6.1%} std {result.capacity_std:4.1%}"
                        f" resistance {result.resistance_ohm * 1e3:5.2f} mΩ",
                        flush=True,
                    )
                yield result


def _report(scores: Sequence[Score]) -> None:
    conditions = [name for name in CONDITIONS if any(s.condition == name for s in scores)]
    errors = []
    coverage = []
    for label, cell, temperatures in GROUPS:
        group = [s for s in scores if s.cell == cell and s.ambient_c in temperatures]
        if not group:
            continue
        parts = [[s for s in group if s.condition == name] for name in conditions]
        means = [f"{average(part, 'mean_error'):.2f}" for part in (*parts, group)]
        largest = max(s.largest_error for s in group)
        errors.append([label, *means, f"{largest:.1f}", _format(worst_capacity_error(group), "+.1%")])
        coverage.append(
            [label]
            + [
                f"{_format(average(part, 'covered'), '.0%')}, {_format(average(part, 'mean_std'), '.2f')}"
                for part in (*parts, group)
            ]
        )
    print_table(["Mean absolute SOC error, points", *conditions, "all", "largest", "worst capacity"], errors)
    print_table(["Within 2σ, and mean `soc_std` in points", *conditions, "all"], coverage)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--estimator", action="append", help="adaptive, if none is named")
    parser.add_argument("--cell", action="append", choices=list(CELLS))
    parser.add_argument("--cell-file", help="use this in place of the built-in file of the one --cell")
    parser.add_argument("--condition", action="append", choices=CONDITIONS)
    parser.add_argument("--only", default="", help='cycles whose name holds this, such as "25C/US06"')
    parser.add_argument(
        "--tuning", action="append", default=[], metavar="KEY=VALUE", help="a line of [tuning]"
    )
    parser.add_argument("--scoring", action="store_true", help="run the cycles that are kept for reporting")
    parser.add_argument("--each", action="store_true", help="print a line for each trial")
    options = parser.parse_args()
    if options.cell_file and len(options.cell or ()) != 1:
        parser.error("--cell-file needs exactly one --cell")
    for estimator in options.estimator or ["adaptive"]:
        print(f"`{estimator}` on the {'scoring' if options.scoring else 'tuning'} cycles\n")
        _report(list(_run(options, estimator)))


if __name__ == "__main__":
    main()
