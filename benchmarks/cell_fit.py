"""How well fitted cell files predict measured cells, with no filter to correct them.

    PACKLENS_DATA=FOLDER python -m benchmarks.cell_fit [voltage] [pulses] [subsets] [molicel]

voltage: each built-in cell on the scoring cycles, which no fit has seen, from the cycler's own SOC.
pulses:  its two resistances against the 2C pulse at each SOC of the HPPC tests.
subsets: cells fitted from one or two files, on the tuning cycles that they have not seen.
molicel: the built-in P45B on a cycling test that its file has not seen, with no filter and then replayed.
"""

import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.protocol import Trial
from benchmarks.scoring import run_trial, score
from replay.calibrate.circuit_fit import fit_circuit
from replay.calibrate.cycler import CellTest, read_test
from replay.calibrate.open_loop import open_loop_v
from replay.calibrate.stretches import runs
from replay.evaluate.single_cell import single_cell_pack
from replay.logs.tables.registry import open_table
from replay.report.console import aligned
from stream.blocks import Array
from stream.config.cell import CellFile, load_cell
from stream.models.circuit import (
    LONG_STEP_S,
    REFERENCE_C_RATE,
    SHORT_STEP_S,
    build_circuit,
    ocv,
    step_resistance,
)

ABOVE_SOC = 0.2
SCORING = {
    "samsung-30t": [f"{folder}/Mixed*.mat" for folder in ("40C", "25C", "10C", "0C", "n10C")],
    "panasonic-18650pf": [f"{folder}/Cycle*.mat" for folder in ("25C", "10C", "0C")],
    "a123-26650": ["A002_UDDS_P25.mat", "A004_*.mat"],
}
PULSES = {"samsung-30t": ("40C", "25C", "10C"), "panasonic-18650pf": ("25C", "10C")}
SUBSETS = (
    ("samsung-30t", ("25C/HPPC",), ("25C/LA92", "40C/LA92", "10C/LA92")),
    ("samsung-30t", ("25C/C20DisCh", "25C/HPPC"), ("25C/LA92",)),
    ("samsung-30t", ("25C/C20DisCh", "25C/UDDS", "25C/US06"), ("25C/LA92",)),
    ("panasonic-18650pf", ("25C/HPPC",), ("25C/HWFET", "10C/HWFET")),
    ("panasonic-18650pf", ("25C/C20", "25C/HPPC"), ("25C/HWFET",)),
    ("panasonic-18650pf", ("25C/C20", "25C/US06"), ("25C/HWFET",)),
)


def open_loop_error_v(cell: CellFile, test: CellTest) -> Array:
    """The error at each loaded row above 20% SOC, of a test that starts from full."""
    soc = 1.0 - test.drawn_ah / cell.capacity_ah
    model_v = open_loop_v(cell, test)[0]
    return (test.voltage_v - model_v)[(soc > ABOVE_SOC) & (test.current_a != 0)]


class Pulse(NamedTuple):
    """One complete 10 s discharge pulse of an HPPC test."""

    rows: slice
    soc: float  # before it, like the temperature
    temperature_c: float
    c_rate: float
    ohm: tuple[float, float]  # 0.3 s in; and 10 s in, less the OCV's change


def pulse_sets(cell: CellFile, test: CellTest) -> list[list[Pulse]]:
    """The pulses at each SOC of an HPPC test, from 20% up."""
    circuit = build_circuit(cell)
    soc = 1.0 - test.drawn_ah / cell.capacity_ah
    current_a = test.current_a
    voltage_v = test.voltage_v
    sets: list[list[Pulse]] = []
    for first, stop in runs(current_a > 0.3 * cell.capacity_ah):
        before = first - 1
        third = min(first + 2, stop - 1)
        last = stop - 1
        celsius = test.temperature_c[before]
        if (
            9 < test.time_s[last] - test.time_s[first] < 11
            and abs(current_a[last] / current_a[third] - 1) < 0.03
        ):
            fall_v = ocv(circuit, soc[before], celsius) - ocv(circuit, soc[last], celsius)
            short_ohm = (voltage_v[before] - voltage_v[third]) / current_a[third]
            long_ohm = (voltage_v[before] - voltage_v[last] - fall_v) / current_a[last]
            if not sets or abs(soc[before] - sets[-1][-1].soc) > 0.02:
                sets.append([])
            c_rate = current_a[last] / cell.capacity_ah
            sets[-1].append(Pulse(slice(first, stop), soc[before], celsius, c_rate, (short_ohm, long_ohm)))
    return [pulses for pulses in sets if np.median([pulse.soc for pulse in pulses]) >= ABOVE_SOC]


def reference_pulse(pulses: Sequence[Pulse]) -> Pulse:
    """The pulse nearest the current for which packlens states its resistances."""
    return min(pulses, key=lambda pulse: abs(pulse.c_rate - REFERENCE_C_RATE))


def pulse_ratios(cell: CellFile, test: CellTest) -> Array:
    """For each set of pulses: the model's two resistances over those of the reference pulse."""
    circuit = build_circuit(cell)
    pulses = [reference_pulse(each) for each in pulse_sets(cell, test)]
    steps_s = (SHORT_STEP_S, LONG_STEP_S)
    modelled = [[step_resistance(circuit, p.soc, p.temperature_c, s) for s in steps_s] for p in pulses]
    return np.divide(modelled, [pulse.ohm for pulse in pulses])


def _error_columns(cell: CellFile, paths: Sequence[Path]) -> list[str]:
    errors_v = [open_loop_error_v(cell, read_test(path)) for path in paths]
    rms_v = np.mean([np.sqrt(np.mean(error_v**2)) for error_v in errors_v])
    return [f"{1e3 * rms_v:.1f}", f"{1e3 * np.mean([error_v.mean() for error_v in errors_v]):+.1f}"]


def voltage(cells: Path) -> Iterator[Sequence[str]]:
    yield "Cell", "Cycles", "RMS mV", "Mean mV"
    for name, patterns in SCORING.items():
        for pattern in patterns:
            yield name, pattern, *_error_columns(load_cell(name), sorted((cells / name).glob(pattern)))


def pulses(cells: Path) -> Iterator[Sequence[str]]:
    yield "Cell", "Test", "0.3 s, model over measured", "10 s"
    for name, folders in PULSES.items():
        for folder in folders:
            ratios = pulse_ratios(load_cell(name), read_test(cells / name / folder / "HPPC.mat"))
            yield name, folder, *(f"{column.min():.2f} to {column.max():.2f}" for column in ratios.T)


def subsets(cells: Path) -> Iterator[Sequence[str]]:
    yield "Cell", "Fitted on", "Ah", "Stated error", "Cycle", "RMS mV", "Mean mV"
    for name, given, cycles in SUBSETS:
        cell = fit_circuit([read_test(cells / name / f"{file}.mat") for file in given]).cell
        stated = f"{1e3 * cell.error.rest_v:.1f} mV, {cell.error.load_fraction:.0%}"
        for cycle in cycles:
            errors = _error_columns(cell, [cells / name / f"{cycle}.mat"])
            yield name, " + ".join(given), f"{cell.capacity_ah:.3f}", stated, cycle, *errors


def read_cycling(cells: Path) -> Trial:
    """The P45B's cycling test. Its reference SOC is the file's own, which counts against 4.5 Ah."""
    table = open_table(cells / "molicel-p45b" / "cycling-25degC.csv.gz", "cycler file")
    time_s, charging_a, voltage_v, soc = map(table.numbers, ("t_s", "I_exp_A", "V_exp_V", "SOC"))
    held_c = np.full(len(soc), 25.0)
    return Trial("molicel-p45b", "cycling", 25, "key-on", time_s, -charging_a, voltage_v, held_c, soc, 4.5)


def cycling_error_v(cell: CellFile, trial: Trial) -> float:
    """The RMS error with no filter, under load and above 20% SOC."""
    drawn_ah = (1.0 - trial.soc) * trial.capacity_ah
    columns = (trial.time_s, trial.current_a, trial.voltage_v, trial.temperature_c, drawn_ah)
    return float(np.sqrt(np.mean(open_loop_error_v(cell, CellTest(Path(), "", *columns, "discharge")) ** 2)))


def molicel(cells: Path) -> Iterator[Sequence[str]]:
    trial = read_cycling(cells)
    yield "Cell file", "RMS mV", "Mean SOC error", "Largest", "Inside its interval"
    for name, rescaled_ah in (("molicel-p45b", None), ("samsung-30t", trial.capacity_ah)):
        result = score(
            trial, run_trial(trial, single_cell_pack(name, rate_hz=1.0, cell_capacity_ah=rescaled_ah))
        )
        rms = "-" if rescaled_ah else f"{1e3 * cycling_error_v(load_cell(name), trial):.1f}"
        yield name, rms, f"{result.mean_error:.1f}", f"{result.largest_error:.1f}", f"{result.covered:.0%}"


def main(names: list[str]) -> None:
    cells = Path(os.environ.get("PACKLENS_DATA", "data")) / "cells"
    for table in (voltage, pulses, subsets, molicel):
        if not names or table.__name__ in names:
            print(*aligned(list(table(cells))), "", sep="\n")


if __name__ == "__main__":
    main(sys.argv[1:])
