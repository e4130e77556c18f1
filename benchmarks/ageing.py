"""Check `adaptive`'s capacity and resistance against measured cells, and print them for docs/accuracy.md.

    PACKLENS_DATA=... python -m benchmarks.ageing [resistance] [panasonic] [nasa] [demo]

resistance: both resistances while the HPPC tests are replayed, against their own pulses.
panasonic:  the capacity of one cell before and after three months of testing.
nasa:       98 days of random load, with a cell file fitted from the first three.
demo:       the simulated endurance, against its truth.
"""

import sys
from collections.abc import Callable

import numpy as np

from benchmarks.accuracy import data_folder, print_table
from benchmarks.cell_fit import PULSES, pulse_resistances
from benchmarks.protocol import CELLS, Trial, read_cycle
from benchmarks.scoring import published, run_trial, single_cell_pipeline
from replay.calibrate.columns import ReadOptions
from replay.calibrate.cycler import CellTest, read_test
from replay.calibrate.fit import Request, fit_cell
from replay.calibrate.stretches import runs
from replay.evaluate.compare import CONVERGING_S
from replay.evaluate.single_cell import SIGNALS, single_cell_pack
from replay.simulate.demo import demo_pack, record
from replay.simulate.endurance import Scenario
from stream.blocks import Array
from stream.bus.decoder import FrameDecoder
from stream.pipeline import Pipeline

DAY_S = 86_400.0
NEAR_SOC = 0.02  # estimates this close to a pulse's SOC are compared with it
KEPT_REST_S = 30.0  # on either side of a load
PULSE_C_RATE = 0.3
LONGEST_PULSE_S = 11.0


def pulses_and_their_rests(test: CellTest, capacity_ah: float) -> Trial:
    """An HPPC test without the middle of its long rests, which a replay then takes for gaps."""
    loaded_s = test.time_s[test.current_a != 0]
    before = np.minimum(np.searchsorted(loaded_s, test.time_s), len(loaded_s) - 1)
    apart_s = np.minimum(*(np.abs(test.time_s - loaded_s[n]) for n in (before, before - 1)))
    rows = apart_s < KEPT_REST_S
    columns = (test.time_s - test.time_s[rows][0], test.current_a, test.voltage_v, test.temperature_c)
    soc = 1.0 - test.drawn_ah[rows] / capacity_ah
    return Trial("", "HPPC", 0, "key-on", *(column[rows] for column in columns), soc, capacity_ah)


def resistance_errors(name: str, folder: str) -> Array:
    """For each set of pulses from 20% SOC up: its SOC, and the relative errors of both resistances."""
    pack = single_cell_pack(name)
    test = read_test(data_folder() / "cells" / name / folder / "HPPC.mat")
    trial = pulses_and_their_rests(test, pack.cell.capacity_ah)
    columns = run_trial(trial, pack)
    pulsed = np.zeros(len(trial.soc), dtype=bool)
    for first, stop in runs(trial.current_a > PULSE_C_RATE * trial.capacity_ah):
        pulsed[first:stop] = trial.time_s[stop - 1] - trial.time_s[first] < LONGEST_PULSE_S
    errors = []
    for soc, _, *measured in pulse_resistances(pack.cell, test):
        near = pulsed & (np.abs(trial.soc - soc) < NEAR_SOC)
        found = [np.nanmedian(columns[key][near]) for key in ("resistance_ohm", "resistance_10s_ohm")]
        errors.append([soc, *(np.divide(found, measured) - 1.0)])
    return np.array(errors)


def resistance() -> None:
    rows = []
    for name, folders in PULSES.items():
        for folder in folders:
            spans = [
                f"{e.min():+.0%} to {e.max():+.0%}; {np.sum(np.abs(e) <= 0.1)} of {len(e)}"
                for e in resistance_errors(name, folder).T[1:]
            ]
            rows.append([f"{name}, {folder[:-1]} °C", *spans])
    print_table(["Against pulses: range; sets within 10%", "0.3 s", "10 s"], rows)


def panasonic() -> None:
    cell = CELLS["panasonic-18650pf"]
    pack = single_cell_pack(cell.name)
    home = data_folder() / "cells" / cell.name
    young, aged = (
        [
            run_trial(read_cycle(cell, path), pack)["capacity_ah"][-1]
            for path in sorted((home / folder).glob("Cycle*"))
        ]
        for folder in ("25C", "10C-aged")
    )
    change = np.mean(aged) / np.mean(young) - 1
    print(f"Panasonic: {np.round(young, 3)} Ah at 25 °C, {np.round(aged, 3)} Ah aged: {change:+.1%}\n")


def nasa() -> None:
    path = data_folder() / "cells" / "nasa-rw26" / "RW26_flat.csv.gz"
    cell = fit_cell([path], Request(reading=ReadOptions(first_s=3 * DAY_S))).cell
    test = read_test(path)
    pipeline = single_cell_pipeline(single_cell_pack(cell, rate_hz=0.1))
    columns = published(pipeline, test.time_s, {name: getattr(test, name) for name in SIGNALS.values()})
    week = (test.time_s / (7 * DAY_S)).astype(int)
    print(f"NASA RW26, cell file of {cell.capacity_ah} Ah. Medians of each week:")
    for name in ("capacity_ah", "capacity_std_ah", "soh_resistance"):
        print(name, *(f"{np.nanmedian(columns[name][week == k]):.3f}" for k in np.unique(week)))
    start_ah = np.nanmedian(columns["capacity_ah"][test.time_s < 3 * DAY_S])
    print(f"End over the first three days: {columns['capacity_ah'][-1] / start_ah:.3f}\n")


def demo() -> None:
    pack = demo_pack()
    rows = []
    for seed in (1, 2, 3):
        frames, truth = record(pack, Scenario(seed=seed))
        blocks = [results.estimates for results in Pipeline(pack, FrameDecoder(pack)).feed(frames)]
        soc = np.concatenate([block.soc for block in blocks])[: len(truth.soc)]
        capacity_ah = blocks[-1].capacity_ah
        assert capacity_ah is not None and truth.faulty_cell is not None
        error = np.abs(soc - truth.soc[: len(soc)])[truth.time_s[: len(soc)] >= CONVERGING_S]
        weak = truth.faulty_cell - 1
        rows.append(
            [
                str(seed),
                f"{100 * error.max():.2f}",
                f"{capacity_ah[-1, weak] / truth.capacity_ah[-1, weak] - 1:+.1%}",
            ]
        )
    print_table(["Demo seed", "Largest SOC error of any cell, points", "Weak cell's capacity"], rows)


CHECKS: dict[str, Callable[[], None]] = {
    check.__name__: check for check in (resistance, panasonic, nasa, demo)
}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(CHECKS):
        raise SystemExit(__doc__)
    for chosen in sys.argv[1:] or CHECKS:
        CHECKS[chosen]()
