"""Score the circuit estimators side by side by the accuracy protocol, for docs/estimators.md.

    PACKLENS_DATA=... python -m benchmarks.estimators [NAME]...

It runs the scoring cycles. Each trial is sampled once, and every estimator gets the same ticks.
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from benchmarks.accuracy import GROUPS, data_folder, print_table
from benchmarks.protocol import CELLS, CONDITIONS, read_cycle, trials
from benchmarks.scoring import KEPT, Score, average, published, score, single_cell_pipeline
from replay.evaluate.single_cell import SIGNALS, single_cell_pack
from stream.blocks import Results, Rows
from stream.config.cell import load_cell
from stream.config.pack import Pack
from stream.estimators.registry import ELECTROCHEMICAL, ESTIMATORS, create_estimator
from stream.pipeline import Pipeline

# On one cell, `bar-delta` is `ukf`.
NAMES = [name for name in ESTIMATORS if name not in (*ELECTROCHEMICAL, "bar-delta")]


class Resampled:
    """Stands in for a pipeline, with the ticks that another has already made of the same rows."""

    def __init__(self, pack: Pack, blocks: Sequence[Results]) -> None:
        self._estimator = create_estimator(pack, 1)
        self._blocks = blocks

    def feed(self, rows: Rows) -> Iterator[Results]:
        for block in self._blocks:
            found = vars(self._estimator.step(block.ticks))
            unknown = np.full_like(found["soc"], np.nan)
            cells = {name: unknown if found[name] is None else found[name] for name in KEPT}
            yield replace(block, cells={**cells, "soc": np.clip(found["soc"], 0.0, 1.0)})

    def finish(self) -> Iterator[Results]:
        return iter(())


def run(names: Sequence[str]) -> dict[str, list[Score]]:
    scores: dict[str, list[Score]] = {name: [] for name in names}
    for measured in CELLS.values():
        cell = load_cell(measured.name)
        for path in measured.cycles(data_folder(), scoring=True):
            print(path.parent.name, path.stem, file=sys.stderr)
            for trial in trials(read_cycle(measured, path)):
                columns = {name: getattr(trial, name) for name in SIGNALS.values()}
                sampler = single_cell_pipeline(single_cell_pack(cell, "coulomb"))
                blocks = [*sampler.feed(Rows(trial.time_s, columns)), *sampler.finish()]
                for name in names:
                    pipeline = cast(Pipeline, Resampled(single_cell_pack(cell, name), blocks))
                    scores[name].append(score(trial, published(pipeline, trial.time_s, columns)))
    return scores


def _shown(value: float, form: str) -> str:
    return format(value, form) if np.isfinite(value) else "–"


def _capacity_error(scores: Sequence[Score]) -> str:
    """The mean over the whole runs that end with a capacity, and their count if some do not."""
    whole = [abs(s.capacity_error) for s in scores if s.condition in ("key-on", "aged", "joint")]
    given = [error for error in whole if np.isfinite(error)]
    if not given:
        return "–"
    return f"{np.mean(given):.1%}" + (f", {len(given)} of {len(whole)}" if len(given) < len(whole) else "")


def main() -> None:
    by_group = []
    at_25 = []
    for name, scores in run(sys.argv[1:] or NAMES).items():
        groups = [
            [s for s in scores if s.cell == cell and s.ambient_c in range_c] for _, cell, range_c in GROUPS
        ]
        nickel = [s for s in scores if s.cell != "a123-26650"]
        by_group.append(
            [
                f"`{name}`",
                *(_shown(average(group, "mean_error"), ".2f") for group in groups),
                _shown(average(nickel, "covered"), ".0%"),
                _shown(average(nickel, "mean_std"), ".2f"),
            ]
        )
        room = [s for s in scores if s.cell == "samsung-30t" and s.ambient_c == 25]
        errors = [average([s for s in room if s.condition == each], "mean_error") for each in CONDITIONS]
        at_25.append([f"`{name}`", *(_shown(error, ".2f") for error in errors), _capacity_error(room)])
    print_table(["All five conditions", *(label for label, _, _ in GROUPS), "Within 2σ", "Mean σ"], by_group)
    print_table(["Samsung 30T, 25 °C", *CONDITIONS, "Capacity error"], at_25)


if __name__ == "__main__":
    main()
