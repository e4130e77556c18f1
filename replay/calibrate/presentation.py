"""A fit as people see it: lines for the terminal, and a page of plots."""

from collections.abc import Iterator, Sequence
from os.path import commonpath
from pathlib import Path

import numpy as np

from replay.calibrate.figures import error_figure, figure, line
from replay.calibrate.samples import Fitted
from replay.calibrate.stretches import Kind
from replay.report.console import aligned
from replay.report.page import Figure, Section
from stream.blocks import Array
from stream.config.cell import CellFile
from stream.models.circuit import LONG_STEP_S, SHORT_STEP_S, build_circuit, step_resistance

HEADER = ("File", "Format", "Test", "°C", "+ current", "SOC %", "RMS mV", "Slow mV")
JUDGED_ABOVE_SOC = 0.15  # below this, the OCV is so steep that an error in millivolts means little
MAX_PLOTTED_FILES = 60


def _by_file(parts: Sequence[Fitted]) -> dict[str, list[Fitted]]:
    """Group the stretches under the shortest names that tell their files apart."""
    paths = [part.samples.stretch.test.path.absolute() for part in parts]
    folder = Path(commonpath([path.parent for path in paths])) if paths else Path()
    files: dict[str, list[Fitted]] = {}
    for path, part in zip(paths, parts, strict=True):
        files.setdefault(str(path.relative_to(folder)), []).append(part)
    return files


def _rms_mv(errors_v: list[Array], weights: list[Array]) -> str:
    error_v = np.concatenate(errors_v)
    weight = np.concatenate(weights)
    return f"{1e3 * np.sqrt(np.average(error_v**2, weights=weight)):.1f}" if weight.sum() else "-"


def _errors_mv(parts: Sequence[Fitted]) -> tuple[str, str]:
    """The RMS error of single samples, and of its mean over each half point of SOC."""
    fast = _rms_mv(
        [part.error_v[: len(part.samples.weight)] for part in parts],
        [part.samples.weight * (part.soc[: len(part.samples.weight)] > JUDGED_ABOVE_SOC) for part in parts],
    )
    slow = _rms_mv(
        [part.samples.slow(part.error_v) for part in parts],
        [part.samples.window_weight * (part.samples.slow(part.soc) > JUDGED_ABOVE_SOC) for part in parts],
    )
    return fast, slow


def _table(parts: Sequence[Fitted]) -> list[Sequence[str]]:
    rows: list[Sequence[str]] = [HEADER]
    for name, own in _by_file(parts).items():
        main = max(own, key=lambda part: (part.kind != Kind.CHARGE, part.samples.stretch.span_ah))
        test = main.samples.stretch.test
        soc = np.clip(np.concatenate([part.soc for part in own]), 0.0, 1.0)
        kinds = dict.fromkeys([main.kind, *(part.kind for part in own if np.ptp(part.soc) > 0.2)])
        temperature = str(round(main.samples.stretch.temperature_c))
        span = f"{100 * soc.min():.0f}-{100 * soc.max():.0f}"
        rows.append(
            (name, test.format, ", ".join(kinds), temperature, f"{test.positive}s", span, *_errors_mv(own))
        )
    return rows


def _verdict(cell: CellFile, parts: Sequence[Fitted]) -> Iterator[str]:
    circuit = build_circuit(cell)
    short = 1e3 * step_resistance(circuit, 0.5, 25.0, SHORT_STEP_S)
    long = 1e3 * step_resistance(circuit, 0.5, 25.0, LONG_STEP_S)
    yield (
        f"{cell.name}: {cell.capacity_ah:g} Ah from {cell.voltage_min_v:g} to {cell.voltage_max_v:g} V, "
        f"coulombic efficiency {cell.coulombic_efficiency:g}. At half charge and 25 °C: {short:.1f} mΩ after "
        f"0.3 s, {long:.1f} mΩ after 10 s."
    )
    if parts:
        fast, slow = _errors_mv(parts)
        yield (
            f"Error on these tests above {JUDGED_ABOVE_SOC:.0%} SOC: {fast} mV RMS, of which {slow} mV is "
            f"slow. Estimators are told to expect {1e3 * cell.error.rest_v:.1f} mV at rest and "
            f"{cell.error.load_fraction:.1%} of the drop under load."
        )


def _caveats(cell: CellFile, notes: Sequence[str]) -> list[str]:
    return [*(f"Note: {note}" for note in notes), *(f"Assumed: {each}" for each in cell.assumed)]


def describe(cell: CellFile, parts: Sequence[Fitted], notes: Sequence[str]) -> list[str]:
    """What was read, what was assumed, and how good the fit is."""
    table = [*aligned(_table(parts)), ""] if parts else []
    return [*table, *_caveats(cell, notes), *_verdict(cell, parts)]


def _model_figures(cell: CellFile) -> list[Figure]:
    percent = 100 * np.array(cell.ocv.soc)
    ocv_v = np.array(cell.ocv.voltage_v)
    hysteresis_v = np.array(cell.ocv.hysteresis_v)
    curves = [
        line("after charging", percent, ocv_v + hysteresis_v),
        line("after discharging", percent, ocv_v - hysteresis_v),
    ]
    small = [
        line("hysteresis, ±", percent, 1e3 * hysteresis_v),
        line("change for 10 K", percent, 1e4 * np.array(cell.ocv.temperature_v_per_k)),
    ]
    figures: list[Figure] = [
        figure("Open-circuit voltage at 25 °C", "SOC, %", "V", curves),
        figure("Hysteresis and temperature terms of the OCV", "SOC, %", "mV", small),
    ]
    circuit = build_circuit(cell)
    soc = np.linspace(0.0, 1.0, 41)
    coldest_c, warmest_c = cell.tested_c or (-np.inf, np.inf)
    for after_s in (SHORT_STEP_S, LONG_STEP_S):
        lines = [
            line(
                f"{celsius:g} °C",
                100 * soc,
                [1e3 * step_resistance(circuit, z, celsius, after_s) for z in soc],
                line={"dash": "solid" if coldest_c - 5 <= celsius <= warmest_c + 5 else "dot"},
            )
            for celsius in cell.resistance.temperature_c
        ]
        figures.append(
            figure(
                f"Resistance {after_s:g} s into a 2C step", "SOC, %", "mΩ", lines, type="log", tickformat="~r"
            )
        )
    return figures


def _test_figure(name: str, parts: Sequence[Fitted]) -> Figure:
    columns = [
        [part.samples.stretch.test.time_s[part.samples.rows], part.samples.voltage_v, part.model_v]
        for part in parts
    ]
    time_s, measured_v, model_v = np.hstack(columns)
    return error_figure(name, time_s, measured_v, model_v)


def page_sections(cell: CellFile, parts: Sequence[Fitted], notes: Sequence[str]) -> list[Section]:
    """The page's sections: the verdict, the model, and each test beside the model."""
    dotted = "Dotted curves lie outside the tested temperatures, and follow a typical cell's trend."
    sections = [
        Section("Result", [*_verdict(cell, parts), *_caveats(cell, notes)]),
        Section("The model", [dotted], figures=_model_figures(cell)),
    ]
    if parts:
        files = list(_by_file(parts).items())[:MAX_PLOTTED_FILES]
        slow = "Slow error is the mean over half a point of SOC: the part that an estimator mistakes for SOC."
        sections.append(Section("The tests", [slow], _table(parts), [_test_figure(*file) for file in files]))
    return sections
