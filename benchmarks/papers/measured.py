"""The three electrochemical estimators on measured cells, by the accuracy protocol.

The Samsung 30T's two-electrode model is fitted here, to four tuning cycles. `lg-m50t` was fitted to its C/20
and pulse tests. Neither fit saw a cycle that is scored.
"""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.accuracy import data_folder
from benchmarks.papers import Finding
from benchmarks.protocol import CELLS, Trial, read_cycle, trials
from benchmarks.scoring import Score, average, run_trial, score
from replay.calibrate.cycler import read_test
from replay.calibrate.electrochemical.enhanced import fit_electrochemistry
from replay.calibrate.electrochemical.lg_m50 import lg_m50
from replay.calibrate.electrochemical.recordings import record_alone
from replay.evaluate.single_cell import single_cell_pack
from stream.config.cell import CellFile, load_cell
from stream.estimators.registry import ELECTROCHEMICAL
from stream.models.circuit import build_circuit

SAMSUNG_FITTED_ON = ("25C/US06", "25C/LA92", "10C/US06", "40C/US06")
M50T_CAPACITY_AH = 4.877  # its C/20 discharge
# Its drive cycle begins under load and moves 60% of the rated 4.85 Ah. It is taken to run from 80 to 20%.
M50T_DRAWN_BEFORE_AH = 0.2 * 4.85


def fitted_samsung() -> CellFile:
    cell = load_cell("samsung-30t")
    folder = data_folder() / "cells" / cell.name
    tests = (read_test(folder / f"{name}.mat") for name in SAMSUNG_FITTED_ON)
    recordings = [record_alone(test, build_circuit(cell)) for test in tests]
    found = fit_electrochemistry(cell, lg_m50(), recordings)
    return cell.model_copy(update={"electrochemistry": found.chemistry})


def m50t_cycle(data: Path) -> Trial:
    test = read_test(data / "cells" / "lg-m50t" / "UDDS.mat")
    soc = 1.0 - (M50T_DRAWN_BEFORE_AH + test.drawn_ah) / M50T_CAPACITY_AH
    signals = (test.time_s, test.current_a, test.voltage_v, test.temperature_c)
    return Trial("lg-m50t", "UDDS", 25, "key-on", *signals, soc, M50T_CAPACITY_AH)


def _shown(scores: list[Score]) -> str:
    parts = [f"{average(scores, 'mean_error'):.2f} points"]
    if np.isfinite(covered := average(scores, "covered")):
        parts.append(f"{covered:.0%} within 2σ")
    whole = [s.capacity_error for s in scores if s.condition in ("key-on", "aged", "joint")]
    if given := [error for error in whole if np.isfinite(error)]:
        parts.append(f"capacity in {len(given)} of {len(whole)}, at worst {max(given, key=abs):+.1%}")
    return "; ".join(parts)


def run() -> Iterator[Finding]:
    measured = CELLS["samsung-30t"]
    cycles = [read_cycle(measured, path) for path in measured.cycles(data_folder(), scoring=True)]
    samsung = fitted_samsung()
    groups = (
        ("Samsung 30T, 10 to 40 °C", samsung, [cycle for cycle in cycles if cycle.ambient_c >= 10]),
        ("Samsung 30T, 0 and -10 °C", samsung, [cycle for cycle in cycles if cycle.ambient_c < 10]),
        ("LG M50T on `lg-m50t`", load_cell("lg-m50t"), [m50t_cycle(data_folder())]),
        ("LG M50T on `lg-m50`", load_cell("lg-m50"), [m50t_cycle(data_folder())]),
    )
    for label, cell, group in groups:
        for name in (*ELECTROCHEMICAL, *["adaptive"] * (cell is not samsung)):
            pack = single_cell_pack(cell, name)
            scores = [score(trial, run_trial(trial, pack)) for cycle in group for trial in trials(cycle)]
            yield Finding(f"{label}: `{name}`", "none", _shown(scores))
