"""report.html: one run, for an engineer with five minutes."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from replay.report.page import render
from replay.report.parts import PARTS
from replay.report.thinning import Keep, Thinner, packed
from stream.blocks import Results
from stream.columns import STD_COLUMNS
from stream.events import Event
from stream.formatting import NO_FIGURE, plus_minus
from stream.health.verdict import RULE_DIGITS, RULE_NAMES

PACK_BUCKETS = 2000
# Plotly takes half of the page's 10 MB. These keep the cells' arrays to about 3 MB, however many there are.
CELL_VALUES = 100_000
MOST_CELL_BUCKETS = 700
LEAST_CELL_BUCKETS = 24
SHOWN_EVENTS = 400
# Windows cannot give the local time of an instant outside these.
EARLIEST_UNIX_S = 86_400
LATEST_UNIX_S = 2**32

_PEAKS = ("power_kw", "current_a", "cell_voltage_min_v", "cell_voltage_max_v", "temperature_max_c")
_LIMITS = (
    "discharge_limit_10s_kw",
    "discharge_limit_2s_kw",
    "charge_limit_10s_kw",
    "modelled_plating_margin_v",
)
_SLOW = (
    "time_s", "soc", "soc_min", "soc_max", "bms_soc", "energy_kwh", "energy_left_kwh", "energy_left_std_kwh",
    "finish_margin_kwh", "finish_margin_std_kwh", "target_power_kw", "temperature_forecast_c",
)  # fmt: skip
PACK_SERIES: tuple[tuple[str, Keep], ...] = (
    *((name, "min") for name in _PEAKS + _LIMITS),
    *((name, "max") for name in _PEAKS),
    *((name, "last") for name in _SLOW),
)
CELL_SERIES: tuple[tuple[str, Keep], ...] = (
    ("time_s", "last"),
    ("voltage_v", "min"),
    ("voltage_v", "max"),
    ("temperature_c", "max"),
    *((name, "last") for name in (*STD_COLUMNS, *STD_COLUMNS.values())),
)
# The estimates in a cell's closing sentence: column, label, multiplier, decimals and unit.
_FINAL_ESTIMATES = (
    ("soc", "SOC", 100, 1, "%"),
    ("capacity_ah", "capacity", 1, 2, "Ah"),
    ("resistance_ohm", "resistance", 1000, 2, "mΩ"),
)


class RunReport:
    """Thins a run as it passes, so that its memory does not grow with the log."""

    def __init__(self, cells: int) -> None:
        self._count = cells
        self._pack = Thinner(PACK_BUCKETS)
        self._cells = Thinner(min(max(CELL_VALUES // cells, LEAST_CELL_BUCKETS), MOST_CELL_BUCKETS))
        self._pack_series: list[tuple[str, Keep]] = []
        self._parts = [part() for part in PARTS]

    def add(self, results: Results) -> None:
        pack = {"time_s": results.time_s, **results.pack}
        cells = {"time_s": results.time_s, **results.cells}
        self._pack_series = [key for key in PACK_SERIES if key[0] in pack]
        self._pack.add({key: pack[key[0]] for key in self._pack_series})
        self._cells.add({key: cells[key[0]] for key in CELL_SERIES})
        for part in self._parts:
            part.add(results)

    def write(
        self, path: Path, summary: Mapping[str, Any], events: Sequence[Event], script: str | None = None
    ) -> None:
        """`script` is as for `render`."""
        notable = [entry["cell"] for entry in summary["cells_to_look_at"]] + summary["weakest_cells"]
        data = {
            "cells": self._count,
            "first_cell": notable[0] if notable else 1,
            "marked": [entry["cell"] for entry in summary["cells_to_look_at"] if entry["alarm"]],
            "rules": summary["rules"],
            "endings": [_ending(summary["final_cells"], index) for index in range(self._count)],
            "time_s": self._pack.get("time_s", "last").round(2),
            "cell_time_s": self._cells.get("time_s", "last").round(2),
            "pack": {":".join(key): packed(self._pack.get(*key)) for key in self._pack_series},
            "cell": {":".join(key): packed(self._cells.get(*key)) for key in CELL_SERIES},
        }
        critical_first = sorted(events, key=lambda event: event.severity != "critical")
        shown = sorted(critical_first[:SHOWN_EVENTS], key=lambda event: event.time_s)
        render(
            path,
            "report.html",
            script,
            parts={part.name: values for part in self._parts if (values := part.values(summary, events))},
            title=summary["run"],
            summary=summary,
            data=data,
            began=local_time(summary["start_time"]).strftime("%Y-%m-%d %H:%M"),
            tiles=list(_tiles(summary)),
            rules=list(_rules(summary["rules"])),
            modelled=list(_modelled(summary["final"])),
            events=shown,
            more_events=len(events) > len(shown),
            figure=figure,
        )


def local_time(unix_s: float) -> datetime:
    return datetime.fromtimestamp(min(max(unix_s, EARLIEST_UNIX_S), LATEST_UNIX_S)).astimezone()


def figure(value: float | None, unit: str, std: float | None = None, digits: int = 2) -> str:
    """Write a value with its uncertainty and its unit. Small kWh and kW become Wh and W."""
    if value is None:
        return NO_FIGURE
    if unit in ("kWh", "kW") and 0 < max(abs(value), std or 0.0) < 0.1:
        return figure(1000 * value, unit.removeprefix("k"), std and 1000 * std, digits=1)
    return f"{plus_minus(value, std or None, digits)} {unit}"


def _ending(final_cells: Mapping[str, Sequence[float | None]], index: int) -> str:
    """A sentence with one cell's last estimates."""
    figures = []
    for column, label, scale, digits, unit in _FINAL_ESTIMATES:
        value = final_cells[column][index]
        std = final_cells[STD_COLUMNS[column]][index]
        if value is not None:
            figures.append(f"{label} {figure(scale * value, unit, std and scale * std, digits)}")
    if not figures:
        return f"Cell {index + 1} never had a valid reading."
    return f"Cell {index + 1} ended with {', '.join(figures)}."


def _tiles(summary: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    energy = summary["energy"]
    finish = summary["finish"]
    rules = summary["rules"]
    if finish["margin_kwh"] is not None:
        yield "Margin at the flag", figure(finish["margin_kwh"], "kWh", finish["margin_std_kwh"])
    if finish["outlook"] != "finished":
        yield "Energy left", figure(energy["left_kwh"], "kWh", energy["left_std_kwh"])
    yield "Pack SOC", figure(None if energy["soc"] is None else 100 * energy["soc"], "%", digits=1)
    yield "Energy drawn", figure(summary["energy_kwh"], "kWh")
    yield "Lowest cell voltage", figure(rules["lowest_cell_voltage"]["worst"], "V", digits=3)
    yield "Hottest sensor", figure(rules["temperature"]["worst"], "°C", digits=1)
    if summary["weakest_cells"] and not summary["representative"]:
        yield "Weakest cell", str(summary["weakest_cells"][0])


def _rules(rules: Mapping[str, Any]) -> Iterator[dict[str, str]]:
    for name, rule in rules.items():
        digits = RULE_DIGITS[rule["unit"]]
        outcome = {True: "kept", False: f"broken for {rule['broken_s']:.1f} s", None: "not measured"}
        yield {
            "name": RULE_NAMES[name].removeprefix("The ").capitalize(),
            "worst": figure(rule["worst"], rule["unit"], digits=digits)
            + (f" (cell {rule['cell']})" if rule["cell"] else ""),
            "limit": f"{rule['limit']:g} {rule['unit']}",
            "outcome": outcome[rule["kept"]],
            "severity": "critical" if rule["kept"] is False else "",
        }


def _modelled(final: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    shown = {
        "modelled_plating_margin_min_v": ("Least margin to lithium plating", 1e3, "mV"),
        "modelled_plating_charge_ah": ("Charge taken with no margin", 1.0, "Ah"),
        "modelled_sei_exposure": ("Capacity lost to SEI growth", 1e6, "ppm"),
        "modelled_lam_exposure": ("Capacity lost with active material", 1e6, "ppm"),
        "modelled_plating_exposure": ("Capacity lost to plating", 1e6, "ppm"),
    }
    for column, (label, scale, unit) in shown.items():
        if final.get(column) is not None:
            yield label, f"{scale * final[column]:.3g} {unit}"
