"""A fit to logs as people see it: lines for the terminal, and a page of plots."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import tomlkit

from replay.calibrate.figures import error_figure, figure, line
from replay.calibrate.from_logs.fit import LogFit
from replay.calibrate.from_logs.held_back import Score, mean_error_v
from replay.calibrate.from_logs.model import Response
from replay.calibrate.from_logs.wording import OTHER_TABLES
from replay.report.console import aligned
from replay.report.page import Figure, Section
from stream.config.schema import BUILT_IN
from stream.formatting import NO_FIGURE, plus_minus
from stream.models.circuit import (
    LONG_STEP_S,
    REFERENCE_C,
    SHORT_STEP_S,
    Circuit,
    build_circuit,
    step_resistance,
)

HEADER = ("Log", "Minutes", "SOC %", "°C", "Peak A", "mV before", "mV after")
FAR_CAPACITY_RATIO = 1.35  # no age or tolerance takes a cell this far from its nominal capacity
FAR_RESISTANCE_RATIO = 5.0  # no two cells of one capacity differ by more
MAX_PLOTTED_STRETCHES = 24


def _circuits(fit: LogFit) -> tuple[Circuit, Circuit]:
    """One physical cell: as fitted, and as the pack file had it."""
    start = build_circuit(fit.pack.cell, fit.pack.size / fit.pack.settings.parallel)
    return start if fit.kept_start else build_circuit(fit.cell), start


def _typical(fit: LogFit) -> tuple[float, float]:
    """The SOC and temperature that the logs show best."""
    responses = fit.learned.solution.responses
    soc = np.median(np.concatenate([each.soc for each in responses]))
    celsius = np.median(np.concatenate([each.rows.readings.temperature_c for each in responses]))
    return round(float(np.clip(soc, 0.1, 0.9)), 1), float(round(celsius))


def _error_mv(scores: Sequence[Score], name: str | None = None) -> str:
    return plus_minus(1e3 * mean_error_v([score for score in scores if name in (None, score.name)]), None, 1)


def _table(fit: LogFit) -> list[Sequence[str]]:
    by_name: dict[str, list[Response]] = {}
    for response in fit.learned.solution.responses:
        by_name.setdefault(response.rows.name, []).append(response)
    rows: list[Sequence[str]] = [HEADER]
    for name, own in by_name.items():
        stretches = [each.rows.stretch for each in own]
        soc = 100 * np.clip(np.concatenate([each.slow(each.soc) for each in own]), 0.0, 1.0)
        celsius = np.median(np.concatenate([each.rows.readings.temperature_c for each in own]))
        rows.append(
            (
                name,
                f"{sum(each.duration_s for each in stretches) / 60:.1f}",
                f"{soc.min():.0f}-{soc.max():.0f}",
                f"{celsius:.0f}" if stretches[0].session.temperature_known else NO_FIGURE,
                f"{max(np.abs(each.current_a).max() for each in stretches):.0f}",
                _error_mv(fit.start_scores, name),
                _error_mv(fit.held_back.scores, name),
            )
        )
    return rows


def _warnings(fit: LogFit) -> Iterator[str]:
    fitted, start = _circuits(fit)
    check = "Check parallel and cell_capacity_ah in the pack file, and the current's scale, before using it."
    ratio = fitted.capacity_ah / start.capacity_ah
    if abs(np.log(ratio)) > np.log(FAR_CAPACITY_RATIO):
        yield f"Warning: the capacity comes out at {ratio:.2f} times the pack file's. {check}"
    ratio *= step_resistance(fitted, *_typical(fit), SHORT_STEP_S) / step_resistance(
        start, *_typical(fit), SHORT_STEP_S
    )
    if abs(np.log(ratio)) > np.log(FAR_RESISTANCE_RATIO):
        yield f"Warning: the resistance comes out at {ratio:.2f} times what suits this capacity. {check}"


def _learned(fit: LogFit) -> Iterator[str]:
    if fit.kept_start:
        return
    fitted, start = _circuits(fit)
    soc, celsius = _typical(fit)
    short, long, short_before, long_before = (
        f"{1e3 * step_resistance(circuit, soc, celsius, after_s):.3g}"
        for circuit in (fitted, start)
        for after_s in (SHORT_STEP_S, LONG_STEP_S)
    )
    yield (
        f"Resistance of one cell at {soc:.0%} SOC and {celsius:g} °C: {short} mΩ after 0.3 s and "
        f"{long} mΩ after 10 s. The pack file's {fit.pack.cell.name} had {short_before} and {long_before}."
    )
    if spread := fit.spread:
        yield (
            "OCV curve: shaped from {:.0%} to {:.0%} SOC".format(*spread.soc_range)
            + f" by how the cells differ at {spread.rests} rests. At rests that were held back, their "
            f"offsets miss by {100 * spread.error_after:.2f} points, "
            f"and did by {100 * spread.error_before:.2f}."
        )
    if (placement := fit.learned.placement) is None:
        return
    if fit.learned.capacity_fitted:
        digits = 2 if fitted.capacity_ah < 20 else 1
        capacity = plus_minus(fitted.capacity_ah, placement.capacity_std * fitted.capacity_ah, digits)
        yield f"Capacity of one cell: {capacity} Ah. The pack file had {start.capacity_ah:.{digits}f}."
    low, high = fit.shown.soc_range
    low_v, high_v = np.interp([low, high], fit.cell.ocv.soc, fit.cell.ocv.voltage_v)
    yield f"OCV curve: measured from {low:.0%} to {high:.0%} SOC, which is {low_v:.2f} to {high_v:.2f} V."
    if fit.shown.cut_off_v:
        yield (
            f"Cut-off: {fit.shown.cut_off_v:g} V, where a log ends. If the BMS allows less, "
            "set cell_min_v in the pack file's [limits]."
        )


def _errors(fit: LogFit) -> Iterator[str]:
    after = _error_mv(fit.held_back.scores)
    before = f"With {fit.pack.cell.name} it was {_error_mv(fit.start_scores)} mV."
    if fit.held_back.whole_logs:
        yield f"Mean voltage error on logs that were held back from the fit in turn: {after} mV. {before}"
    else:
        single = len({score.name for score in fit.start_scores}) == 1
        reason = "There is only one log" if single else "The logs cover different SOCs"
        yield (
            f"Mean voltage error on parts that were held back from the fit in turn: {after} mV. "
            f"{before} {reason}, so no whole log could be held back. Another day's error may be larger."
        )
    if fit.kept_start:
        yield (
            f"So the fit is no better, and the file that was written is {fit.pack.cell.name} unchanged. "
            "Keep the pack file as it is, or fit again with more driving."
        )
        return
    error = fit.cell.error
    yield (
        f"Estimators are told to expect {1e3 * error.rest_v:.2g} mV at rest and {error.load_fraction:.1%} of "
        "the drop under load."
    )
    if error.borrowed_ocv:
        yield (
            f"Which SOC a voltage means still rests partly on {fit.start.name}. "
            "So SOC may be several points off, and its interval stays wide."
        )


def _caveats(fit: LogFit, notes: Sequence[str]) -> Iterator[str]:
    if fit.start is not fit.pack.cell:
        yield (
            f"Note: The fit started from {fit.start.name}. The cells' voltages show that the pack file's "
            f"{fit.pack.cell.name} is of another chemistry."
        )
    yield from (f"Kept: {each}" for each in fit.cell.assumed)
    yield from (f"Note: {note}" for note in [*notes, *fit.notes])
    if fit.shown.steady_only:
        yield "Note: Where the cell voltages lag the current, only those at a steady current were used."
    if dropped := [f"[{name}]" for name in OTHER_TABLES if getattr(fit.start, name)]:
        yield f"Note: The file has no {' or '.join(dropped)} table, which only a cycler's tests can give."


def pack_edit(fit: LogFit, out: Path) -> list[str]:
    """The exact change to the pack file."""
    if fit.kept_start:
        return []
    path = fit.pack.path
    built_in = path.resolve().is_relative_to(BUILT_IN.resolve())
    try:
        name = Path(os.path.relpath(out.resolve(), Path.cwd() if built_in else path.resolve().parent))
    except ValueError:  # on another drive
        name = out.resolve()
    where = f"copy {path} into this folder, and in the copy" if built_in else f"in {path}"
    lines = [f"To use the file, {where} set: cell = {tomlkit.item(name.as_posix()).as_string()}"]
    if (capacity_ah := fit.pack.settings.cell_capacity_ah) is not None:
        lines.append(
            f"Also remove the line cell_capacity_ah = {capacity_ah:g}. The new file is of your own cell, so "
            "that value is ignored, and any other would rescale it."
        )
    return lines


def describe(fit: LogFit, notes: Sequence[str]) -> list[str]:
    return [
        *aligned(_table(fit)),
        "",
        *_caveats(fit, notes),
        "",
        *_learned(fit),
        *_errors(fit),
        *_warnings(fit),
    ]


def _model_figures(fit: LogFit) -> list[Figure]:
    start_name = fit.start.name
    soc = np.array(fit.cell.ocv.soc)
    ocv_v = np.array(fit.cell.ocv.voltage_v)
    dotted = {"line": {"dash": "dot"}}
    start_ocv = fit.start.ocv
    curves = [line(f"{start_name}, kept", 100 * soc, ocv_v, **dotted)]
    if fit.spread and not fit.kept_start:
        curves = [
            line("shaped by the rests", 100 * soc, ocv_v, line={"width": 3}),
            line(start_name, 100 * np.array(start_ocv.soc), start_ocv.voltage_v, **dotted),
        ]
    elif fit.learned.curve_fitted and not fit.kept_start:
        seen = (soc >= fit.shown.soc_range[0]) & (soc <= fit.shown.soc_range[1])
        curves = [
            line("measured", 100 * soc[seen], ocv_v[seen], line={"width": 3}),
            line(start_name, 100 * np.array(start_ocv.soc), start_ocv.voltage_v, **dotted),
            line(
                "not in the logs",
                100 * soc,
                np.where(seen[np.r_[1 : len(soc), -1]] & np.r_[seen[0], seen[:-1]], np.nan, ocv_v),
                **dotted,
            ),
        ]
    typical = _typical(fit)
    after_s = np.geomspace(0.1, max(min(fit.shown.longest_s, 1000.0), LONG_STEP_S), 40)
    steps = [
        line(name, after_s, [1e3 * step_resistance(circuit, *typical, each) for each in after_s], **style)
        for name, circuit, style in zip(
            ("fitted", fit.pack.cell.name), _circuits(fit), ({}, dotted), strict=True
        )
    ]
    title = f"One cell's resistance at {typical[0]:.0%} SOC and {typical[1]:g} °C"
    resistance = figure(title, "seconds into a 2C step", "mΩ", steps, rangemode="tozero")
    resistance["layout"]["xaxis"] |= {"type": "log", "tickformat": "~r", "dtick": 1}
    return [figure(f"Open-circuit voltage at {REFERENCE_C:g} °C", "SOC, %", "V", curves), resistance]


def _stretch_figure(response: Response, fit: LogFit) -> Figure:
    """The emptiest cell of those that were fitted: it decides when the run ends."""
    rows = response.rows
    slot = rows.slot[np.argmin(response.soc)]
    own = rows.slot == slot
    time_s = rows.stretch.first_tick * rows.stretch.session.dt_s + rows.time_s[own]
    title = f"{rows.name}, cell {fit.learned.solution.model.cells[slot] + 1}"
    return error_figure(title, time_s, rows.readings.voltage_v[own], response.voltage_v[own])


def page_sections(fit: LogFit, notes: Sequence[str], out: Path) -> list[Section]:
    legend = (
        "The table gives the slow error that all cells share, which an estimator would mistake for SOC. "
        f'"Before" is with {fit.pack.cell.name}. "After" is with a fit that did not see those readings. '
        "Each plot shows a sample of the emptiest cell's readings, beside the final fit."
    )
    figures = [_stretch_figure(each, fit) for each in fit.learned.solution.responses[:MAX_PLOTTED_STRETCHES]]
    return [
        Section("Result", [*_warnings(fit), *_learned(fit), *_errors(fit), *pack_edit(fit, out)]),
        Section("What was kept, and what was left out", list(_caveats(fit, notes))),
        Section("The model", figures=_model_figures(fit)),
        Section("The logs", [legend], _table(fit), figures),
    ]
