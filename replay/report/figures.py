"""The figures on report.html, as text: its tiles, its table of limits and each cell's last estimates."""

from collections.abc import Iterator, Mapping, Sequence
from math import nan
from typing import Any, NamedTuple

from stream.columns import STD_COLUMNS
from stream.formatting import NO_FIGURE, plus_minus
from stream.health.totals import RULE_WINDOW_S
from stream.health.verdict import RULE_NAMES, usable_text, worst_text
from stream.health.wording import energy_text
from stream.run_time import format_run_time

# The estimates in a cell's closing sentence: column, label, multiplier, decimals and unit.
_FINAL_ESTIMATES = (
    ("soc", "SOC", 100, 1, "%"),
    ("capacity_ah", "capacity", 1, 2, "Ah"),
    ("resistance_ohm", "resistance", 1000, 2, "mΩ"),
)


class Tile(NamedTuple):
    label: str
    value: str
    meaning: str  # explains the term, or says where and when
    is_broken: bool = False


def figure(value: float | None, unit: str, std: float | None = None, digits: int = 2) -> str:
    """Write a value with its uncertainty and its unit."""
    if value is None:
        return NO_FIGURE
    return f"{plus_minus(value, std or None, digits)}{'' if unit == '%' else ' '}{unit}"


def energy(summary: Mapping[str, Any], kwh: float | None, std_kwh: float | None = None) -> str:
    """An energy in the verdict's unit."""
    return NO_FIGURE if kwh is None else energy_text(kwh, std_kwh or nan, summary["energy"]["nominal_kwh"])


def ending(final_cells: Mapping[str, Sequence[float | None]], index: int) -> str:
    """A sentence with one cell's last estimates."""
    figures = []
    for column, label, scale, digits, unit in _FINAL_ESTIMATES:
        value = final_cells[column][index]
        std = final_cells[STD_COLUMNS[column]][index]
        if value is not None:
            figures.append(f"{label} {figure(scale * value, unit, std and scale * std, digits)}")
    if not figures:
        return f"Cell {index + 1} has no estimate."
    return f"Cell {index + 1} ended with {', '.join(figures)}."


def tiles(summary: Mapping[str, Any]) -> Iterator[Tile]:
    yield from _usable_energy(summary)
    yield from _charge(summary)
    rules = summary["rules"]
    labels = {"lowest_cell_voltage": "Lowest voltage", "temperature": "Hottest sensor", "power": "Peak power"}
    for name, label in labels.items():
        rule = rules[name]
        when = "" if rule.get("time_s") is None else f"at {format_run_time(rule['time_s'])}, "
        where = f"cell {rule['cell']} " if rule["cell"] else ""
        where = f"{RULE_WINDOW_S:g} s mean " if name == "power" else where
        meaning = f"{where}{when}limit {rule['limit']:g} {rule['unit']}"
        if rule["worst"] is None:
            meaning = "not measured"
        yield Tile(label, _worst(rule), meaning, rule["kept"] is False)


def _usable_energy(summary: Mapping[str, Any]) -> Iterator[Tile]:
    left = summary["energy"]
    finish = summary["finish"]
    if finish["outlook"] == "finished" and finish["margin_kwh"] is not None:
        value = energy(summary, finish["margin_kwh"], finish["margin_std_kwh"])
        yield Tile("Usable energy", value, "at the flag, before the first cell's cut-off")
        return
    value = NO_FIGURE if left["left_kwh"] is None else usable_text(left, left["nominal_kwh"])
    yield Tile("Usable energy", value, "left before the first cell's cut-off")


def _charge(summary: Mapping[str, Any]) -> Iterator[Tile]:
    def percent(key: str) -> str:
        soc = summary["energy"][key]
        return figure(None if soc is None else 100 * soc, "%", digits=0)

    meaning = "its charge, as a share of its capacity"
    if len(summary["final_cells"]["soc"]) == 1:
        yield Tile("SOC", percent("soc_median"), f"the cell's {meaning.removeprefix('its ')}")
        return
    yield Tile("Lowest cell's SOC", percent("soc_min"), meaning)
    yield Tile("Median cell's SOC", percent("soc_median"), "the typical cell: half are fuller")


def _worst(rule: Mapping[str, Any]) -> str:
    return NO_FIGURE if rule["worst"] is None else worst_text(rule)


def rule_rows(rules: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    for name, rule in rules.items():
        outcome = {True: "kept", False: f"broken for {rule['broken_s']:.1f} s", None: "not measured"}
        yield {
            "name": RULE_NAMES[name].removeprefix("The ").capitalize(),
            "worst": _worst(rule),
            "cell": rule["cell"],
            "time_s": rule.get("time_s"),
            "limit": f"{rule['limit']:g} {rule['unit']}",
            "outcome": outcome[rule["kept"]],
            "severity": "critical" if rule["kept"] is False else "",
        }


def modelled(final: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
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
