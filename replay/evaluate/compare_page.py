"""A comparison as a table, a page of plots and a JSON file."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from replay.evaluate.compare import CONVERGING_S, Comparison
from replay.files.draft import Draft
from replay.files.kinds import COMPARISON, PAGE
from replay.report.page import COLOURS, RUN_TIME, Figure, Section, render_sections
from stream.formatting import plus_minus
from stream.plain import plain
from stream.run_time import format_run_time

FORMAT = 1
PAGE_NAME = "compare.html"
JSON_NAME = "compare.json"

# A figure's heading, what it is multiplied by, and its decimals.
HEADINGS = {
    "residual_rms_v": ("Voltage residual, mV RMS", 1e3, 1),
    "tick_s": ("Tick, µs", 1e6, 1),
    "final_soc": ("Final SOC, %", 100, 1),
    "soc_std": ("Mean σ, points", 100, 2),
    "final_capacity_ah": ("Capacity, Ah", 1, 2),
    "final_resistance_ohm": ("Resistance, mΩ", 1e3, 2),
}
ERROR_HEADINGS = {
    "soc_error": ("Mean SOC error, points", 100, 2),
    "soc_error_max": ("Largest, points", 100, 2),
    "within_2_std": ("Within 2σ, %", 100, 0),
    "final_capacity_error": ("Final capacity error, %", 100, 1),
    "resistance_error": ("Mean resistance error, %", 100, 1),
}
# A plot's title, unit and multiplier.
PLOTS = {
    "soc": ("SOC", "%", 100),
    "soc_error": ("SOC error", "points", 100),
    "residual_v2": ("Voltage residual", "mV RMS", 1e3),
    "soc_std": ("Stated SOC uncertainty, 1σ", "points", 100),
    "resistance_ohm": ("Resistance", "mΩ", 1e3),
    "capacity_ah": ("Capacity", "Ah", 1),
}
# The plots with a log scale, and the least value drawn: a near-zero one would stretch the axis over decades.
LOGARITHMIC = {"residual_v2": 0.1, "soc_std": 0.01}


def sections(comparison: Comparison) -> list[Section]:
    """The comparison in sentences and tables."""
    part = (
        f"after the first {CONVERGING_S:.0f} s"
        if comparison.converged
        else "from the start, as the log is short"
    )
    cells = "One cell" if comparison.cells == 1 else f"{comparison.cells} cells"
    sentences = [
        f"{cells} over {format_run_time(comparison.duration_s)}. "
        f"Means are taken {part}, and final values are the median cell's. "
        "A dash is something that the estimator does not estimate.",
        *comparison.notes,
        *(
            f"Times that {entry.name} diverged and reset a cell: {entry.resets}."
            for entry in comparison.entries
            if entry.resets
        ),
    ]
    if not comparison.reference:
        sentences.append(
            "A small residual does not prove a right SOC: wrong states can fit the voltage too. "
            "To see errors, give --reference."
        )
    found = [Section("Estimates", sentences, _table(comparison, HEADINGS))]
    if comparison.reference:
        found.append(
            Section(f"Errors against {comparison.reference}", table=_table(comparison, ERROR_HEADINGS))
        )
    return found


def comparison_draft(out: Path, inputs: Iterable[Path]) -> Draft:
    return Draft(out, {PAGE_NAME: PAGE, JSON_NAME: COMPARISON}, inputs)


def write_comparison(comparison: Comparison, draft: Draft) -> None:
    figures = [figure for name in PLOTS if (figure := _figure(comparison, name))]
    plots = Section(
        "Over time", ["Each line is the mean over all cells. Click a name to hide it."], (), figures
    )
    title = "Estimators on " + ", ".join(path.name for path in comparison.logs)
    render_sections(draft.path / PAGE_NAME, title, [*sections(comparison), plots])
    results = {entry.name: plain(comparison.figures(entry)) for entry in comparison.entries}
    summary = {
        "format": FORMAT,
        "duration_s": comparison.duration_s,
        "cells": comparison.cells,
        "estimators": results,
    }
    with draft.writing():
        (draft.path / JSON_NAME).write_text(json.dumps(summary, indent=2) + "\n", encoding="utf-8")


def _table(comparison: Comparison, headings: Mapping[str, tuple[str, float, int]]) -> list[list[str]]:
    rows = [["Estimator", *(heading for heading, _, _ in headings.values())]]
    for entry in comparison.entries:
        figures = comparison.figures(entry)
        shown = [
            plus_minus(figures[key] * scale, None, decimals) for key, (_, scale, decimals) in headings.items()
        ]
        rows.append([entry.name, *shown])
    return rows


def _figure(comparison: Comparison, name: str) -> Figure | None:
    title, unit, scale = PLOTS[name]
    time_s = comparison.truth.line("time_s")
    lines = [("reference", comparison.truth, {"color": "#000000", "width": 3, "dash": "dot"})]
    for number, entry in enumerate(comparison.entries):
        dash = "solid" if number < len(COLOURS) else "dash"  # the colours repeat from there on
        style = {"color": COLOURS[number % len(COLOURS)], "width": 1.5, "dash": dash}
        lines.append((entry.name, entry.tally, style))
    data = []
    for label, tally, style in lines:
        values = tally.line(name) ** (0.5 if name == "residual_v2" else 1.0)
        if (known := np.isfinite(values)).any():
            shown = np.maximum(scale * values[known], LOGARITHMIC.get(name, -np.inf))
            points = {"x": time_s[known].round(2), "y": shown.round(4)}
            data.append({**points, "name": label, "mode": "lines", "line": style})
    scaling = ", on a log scale" if name in LOGARITHMIC else ""
    layout = {
        "title": {"text": f"{title}, {unit}{scaling}"},
        "xaxis": RUN_TIME,
        "yaxis": {"type": "log" if name in LOGARITHMIC else "linear"},
        "showlegend": True,
    }
    return {"data": data, "layout": layout} if data else None
