"""Check `adaptive`'s capacity and resistance against measured cells, and print them for docs/accuracy.md.

    PACKLENS_DATA=... python -m benchmarks.ageing [resistance] [panasonic] [nasa] [demo]

resistance: both resistances while the HPPC tests are replayed, against their own pulses.
panasonic:  the capacity of one cell before and after three months of testing.
nasa:       98 days of random load, with a cell file fitted from the first three.
demo:       the simulated endurance, against its truth.
"""

import sys
from collections.abc import Callable, Sequence

import numpy as np

from benchmarks.accuracy import data_folder, print_table
from benchmarks.cell_fit import PULSES, Pulse, pulse_sets, reference_pulse
from benchmarks.protocol import CELLS, read_cycle
from benchmarks.scoring import published, run_trial, single_cell_pipeline
from replay.calibrate.columns import ReadOptions
from replay.calibrate.cycler import CellTest, read_test
from replay.calibrate.fit import Request, fit_cell
from replay.evaluate.compare import CONVERGING_S
from replay.evaluate.single_cell import SIGNALS, single_cell_pack
from replay.simulate.demo import demo_pack, record
from replay.simulate.endurance import Scenario
from stream.blocks import Array, Mask
from stream.bus.decoder import FrameDecoder
from stream.pipeline import Pipeline

DAY_S = 86_400.0
KEPT_REST_S = 30.0  # on either side of a load


def near_a_load(test: CellTest) -> Mask:
    """All rows of an HPPC test but the middle of its long rests, which a replay then takes for gaps."""
    loaded_s = test.time_s[test.current_a != 0]
    before = np.minimum(np.searchsorted(loaded_s, test.time_s), len(loaded_s) - 1)
    apart_s = np.minimum(*(np.abs(test.time_s - loaded_s[n]) for n in (before, before - 1)))
    return apart_s < KEPT_REST_S


def resistance_errors(name: str, folder: str) -> Array:
    """For each set of pulses, both resistances' relative errors: at its 2C pulse, then over all of it."""
    pack = single_cell_pack(name)
    test = read_test(data_folder() / "cells" / name / folder / "HPPC.mat")
    rows = near_a_load(test)
    time_s = test.time_s[rows] - test.time_s[rows][0]
    signals = {signal: getattr(test, signal)[rows] for signal in SIGNALS.values()}
    columns = published(single_cell_pipeline(pack), time_s, signals)
    estimated_ohm = np.full((len(rows), 2), np.nan)
    estimated_ohm[rows] = np.c_[columns["resistance_ohm"], columns["resistance_10s_ohm"]]

    def errors(pulses: Sequence[Pulse]) -> Array:
        during = np.concatenate([estimated_ohm[pulse.rows] for pulse in pulses])
        return np.nanmedian(during, axis=0) / np.median([pulse.ohm for pulse in pulses], axis=0) - 1.0

    sets = pulse_sets(pack.cell, test)
    return np.array([[*errors([reference_pulse(pulses)]), *errors(pulses)] for pulses in sets])


def resistance() -> None:
    rows = []
    for name, folders in PULSES.items():
        for folder in folders:
            spans = [
                f"{e.min():+.1%} to {e.max():+.1%}; {np.sum(np.abs(e) <= 0.1)} of {len(e)}"
                for e in resistance_errors(name, folder).T
            ]
            rows.append([f"{name}, {folder[:-1]} °C", *spans])
    print_table(["Range; sets within 10%", "2C, 0.3 s", "2C, 10 s", "All, 0.3 s", "All, 10 s"], rows)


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
