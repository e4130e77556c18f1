"""Run each measured nickel cell on each other one's cell file, and print the table of docs/accuracy.md.

    PACKLENS_DATA=... python -m benchmarks.wrong_file [--scoring]

The file is scaled to the cell's true capacity, and each cycle starts from a full cell.
Without --scoring it runs the tuning cycles. Tune on those alone.
"""

import argparse
from dataclasses import dataclass

import numpy as np

from benchmarks.accuracy import data_folder, print_table
from benchmarks.protocol import CELLS, Trial, read_cycle
from benchmarks.scoring import Score, score, single_cell_pipeline
from replay.evaluate.single_cell import SIGNALS, single_cell_pack
from stream.blocks import Rows, Ticks
from stream.config.cell import load_cell
from stream.estimators.registry import create_estimator
from stream.events import Kind

DRIVEN = ("samsung-30t", "panasonic-18650pf")  # the nickel cells that have drive cycles
FILES = (*DRIVEN, "lg-hg2", "melasta-3700", "molicel-p45b")
WRONG_POINTS = 3.0  # a mean error above this must raise the event
MIN_COVERED = 0.8


@dataclass(frozen=True)
class Outcome:
    score: Score
    reported: bool  # it raised `cell_file_mismatch`


def sampled(trial: Trial) -> list[Ticks]:
    """A trial's ticks. They are sampled once, for all files."""
    pipeline = single_cell_pipeline(single_cell_pack(trial.cell))
    rows = Rows(trial.time_s, {name: getattr(trial, name) for name in SIGNALS.values()})
    return [results.ticks for results in pipeline.feed(rows)]


def run_on(trial: Trial, blocks: list[Ticks], file: str) -> Outcome:
    scaled = {} if file == trial.cell else {"cell_capacity_ah": trial.capacity_ah}
    estimator = create_estimator(single_cell_pack(load_cell(file), **scaled), 1)
    estimates = [estimator.step(ticks) for ticks in blocks]
    # A long pause in the recording takes one tick, so put its length back.
    gap_s = np.nan_to_num(np.concatenate([ticks.gap_s for ticks in blocks]), posinf=0.0)
    time_s = np.concatenate([ticks.time_s for ticks in blocks]) + np.cumsum(gap_s)
    tick = np.minimum(np.searchsorted(time_s, trial.time_s - 1e-6), len(time_s) - 1)
    columns = {
        name: np.concatenate([getattr(each, name)[:, 0] for each in estimates])[tick]
        for name in ("soc", "soc_std", "capacity_ah", "capacity_std_ah", "resistance_ohm")
    }
    columns["soc"] = np.clip(columns["soc"], 0.0, 1.0)
    reported = any(Kind.CELL_FILE_MISMATCH.began(event) for each in estimates for event in each.events)
    return Outcome(score(trial, columns), reported)


def _row(cell: str, file: str, outcomes: list[Outcome]) -> list[str]:
    scores = [each.score for each in outcomes]
    wrong = [each for each in outcomes if each.score.mean_error > WRONG_POINTS]
    return [
        f"`{cell}`",
        "its own" if file == cell else f"`{file}`",
        f"{np.mean([each.mean_error for each in scores]):.1f}",
        f"{np.mean([each.mean_std for each in scores]):.1f}",
        f"{np.mean([each.covered for each in scores]):.0%}",
        f"{sum(each.covered >= MIN_COVERED for each in scores)} of {len(scores)}",
        str(sum(each.reported for each in outcomes)),
        str(sum(not each.reported for each in wrong)),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scoring", action="store_true", help="run the cycles that are kept for reporting")
    scoring = parser.parse_args().scoring
    rows = []
    for name in DRIVEN:
        outcomes: dict[str, list[Outcome]] = {file: [] for file in FILES}
        for path in CELLS[name].cycles(data_folder(), scoring):
            trial = read_cycle(CELLS[name], path)
            blocks = sampled(trial)
            for file in FILES:
                outcomes[file].append(run_on(trial, blocks, file))
        rows += [_row(name, file, outcomes[file]) for file in FILES]
    head = [
        "Cell",
        "File",
        "Mean error",
        "Mean `soc_std`",
        "Within 2σ",
        "Cycles with 80%",
        "Events",
        "Missed",
    ]
    print_table(head, rows)


if __name__ == "__main__":
    main()
