"""A plan's sections, for the terminal and for plan.html."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from replay.plan.demand import Course, demand_of
from replay.plan.outcome import Outcome
from replay.plan.speed_unit import KMH_PER_M_S
from replay.plan.sweep import Plan
from replay.plan.wording import SOURCES, chance_text, kw_text, regeneration_text, time_lost_s
from replay.report.page import COLOURS, Figure, Section
from stream.formatting import plus_minus
from stream.learning.naming import upper_first

FAULTS_HEADING = "Sensor faults (`packlens replay` lists their events)"
TERMINAL_FAULTS = 3
HEIGHT = 320
BLUE, RED, *_, GREY = COLOURS


def terminal_sections(document: Mapping[str, Any], plan: Plan | None) -> list[Section]:
    """The verdict comes last, where the eye is when the command ends."""
    sections = [
        Section("Left out", _at_most(document["notes"])),
        Section(FAULTS_HEADING, _at_most(document["faults"])),
        Section("Assumed", document["assumptions"]),
        *([_sweep_section(plan, _chosen_sweep(plan))] if plan else []),
        Section("What else would change it", document["alternatives"]),
        Section("Take care", document["cautions"]),
        Section("Plan", document["verdict"]),
    ]
    return [section for section in sections if section.sentences or section.table]


def page_sections(document: Mapping[str, Any], plan: Plan | None) -> list[Section]:
    sections = [Section("Verdict", document["verdict"]), Section("Take care", document["cautions"])]
    if plan is not None:
        chosen = _chosen_sweep(plan)
        sections += [
            _sweep_section(plan, chosen),
            Section("Against the cap", figures=_cap_figures(plan)),
            Section("What else would change it", document["alternatives"]),
            Section("The most likely race", figures=_race_figures(plan)),
            Section("Assumed", document["assumptions"]),
            _uncertainty_section(plan),
            *(_sweep_section(plan, sweep) for sweep in plan.sweeps if sweep is not chosen),
        ]
    sections += [Section(FAULTS_HEADING, document["faults"]), Section("Left out", document["notes"])]
    return [section for section in sections if section.sentences or section.table or section.figures]


def _at_most(sentences: Sequence[str]) -> list[str]:
    more = len(sentences) - TERMINAL_FAULTS
    return [
        *sentences[:TERMINAL_FAULTS],
        *([f"plan.html has {more} more."] if more > 0 else []),
    ]


def _chosen_sweep(plan: Plan) -> list[Outcome]:
    return next(sweep for sweep in plan.sweeps if any(outcome is plan.closest for outcome in sweep))


def _sweep_section(plan: Plan, sweep: list[Outcome]) -> Section:
    bound = plan.basis.driving.car is None
    rows = [
        [
            "Cap",
            "Chance",
            f"Margin{' at most' * bound}, kWh",
            "Hottest, °C",
            "Time lost, s",
            f"Energy{' at least' * bound}, kWh",
            "Cut-off, km",
        ]
    ]
    digits = 2 if plan.basis.full_wh > 2000 else 3
    for outcome in sweep:
        rows.append(
            [
                kw_text(outcome.setting.cap_w) + " ◀" * (outcome is plan.recommended),
                chance_text(outcome.chance).replace("over ", ">").replace("under ", "<"),
                plus_minus(outcome.margin_kwh, outcome.margin_std_kwh, digits, sign=True).replace(" ", ""),
                plus_minus(outcome.hottest_c, outcome.hottest_std_c, 0).replace(" ", ""),
                plus_minus(time_lost_s(plan, outcome), None, 0),
                plus_minus(outcome.energy_kwh, None, digits),
                plus_minus(outcome.cut_off_m / 1000, None, 1),
            ]
        )
    return Section(f"Each cap, with {regeneration_text(sweep[0].setting, plan.basis)}", table=rows)


def _uncertainty_section(plan: Plan) -> Section:
    spread = sorted(plan.closest.spread.items(), key=lambda item: -item[1])
    return Section(
        "What is uncertain",
        [f"How far each source moves the distance to cut-off at {kw_text(plan.closest.setting.cap_w)}."],
        [["Source", "±"], *([upper_first(SOURCES[name]), f"{2 * std:.1%}"] for name, std in spread)],
    )


def _figure(title: str, x_title: str, traces: list[dict[str, Any]], shapes: list[dict[str, Any]]) -> Figure:
    layout = {
        "title": {"text": title},
        "xaxis": {"title": {"text": x_title}},
        "shapes": shapes,
        "height": HEIGHT,
    }
    return {"data": traces, "layout": layout | {"showlegend": len(traces) > 1}}


def _rule(axis: str, value: float, label: str) -> dict[str, Any]:
    """A labelled line across a figure, at this value of one axis."""
    other = "y" if axis == "x" else "x"
    return {
        "type": "line",
        f"{axis}0": value,
        f"{axis}1": value,
        f"{other}ref": "paper",
        f"{other}0": 0,
        f"{other}1": 1,
        "line": {"color": GREY, "dash": "dash", "width": 1},
        "label": {
            "text": label,
            "textposition": "end",
            "textangle": 0,
            "yanchor": "top",
            "font": {"size": 11},
        },
    }


def _cap_figures(plan: Plan) -> list[Figure]:
    basis = plan.basis

    def against_cap(title: str, value: Any, rules: list[dict[str, Any]]) -> Figure:
        traces = [
            {
                "x": [outcome.setting.cap_w / 1000 for outcome in sweep],
                "y": [round(value(outcome), 3) for outcome in sweep],
                "name": upper_first(regeneration_text(sweep[0].setting, basis)),
                "mode": "lines+markers",
            }
            for sweep in plan.sweeps
        ]
        return _figure(title, "Power cap, kW", traces, rules)

    wanted = _rule("y", 100 * basis.request.confidence, "wanted")
    return [
        against_cap("Chance of finishing, %", lambda outcome: 100 * outcome.chance, [wanted]),
        against_cap("Margin at the flag, kWh", lambda outcome: outcome.margin_kwh, [_rule("y", 0, "empty")]),
    ]


def _race_figures(plan: Plan) -> list[Figure]:
    basis = plan.basis
    shown = [(plan.closest, BLUE)] + ([] if plan.closest is plan.as_driven else [(plan.as_driven, RED)])
    flag = _rule("x", basis.distance_m / 1000, "flag")

    def along_race(title: str, field: str, offset: float, limit: dict[str, Any]) -> Figure:
        traces = []
        for outcome, colour in shown:
            above = np.minimum.accumulate(outcome.periods["lowest_v"]) > basis.bounds.min_v
            periods = outcome.periods[: above.sum() + 1]
            values = np.minimum.accumulate(periods[field]) if field == "lowest_v" else periods[field]
            name = kw_text(outcome.setting.cap_w)
            traces.append(_line(periods["end_m"] / 1000, values + offset, name, colour))
        return _figure(title, "Distance, km", traces, [flag, limit])

    cut_off = _rule("y", basis.bounds.min_v, "cut-off")
    figures = [along_race("Lowest cell voltage so far, V", "lowest_v", 0.0, cut_off)]
    if basis.heating:
        limit = _rule("y", basis.bounds.temperature_c, "limit")
        figures.append(along_race("Hottest cell, °C", "hottest_c", basis.heating.peak_k, limit))
    if basis.driving.car:
        laps = basis.driving.selection.laps
        lap = Course.of([max(laps, key=lambda lap: lap.power_w.mean())])
        demands = [
            (demand_of(lap, basis.driving.car, outcome.setting), kw_text(outcome.setting.cap_w), colour)
            for outcome, colour in shown
        ]
        along_m = np.cumsum(demands[0][0].step_m)
        name = "The hardest lap" if basis.driving.selection.flying else "The hardest minute"
        speeds = [_line(along_m, KMH_PER_M_S * each.step_m / each.dt_s, *style) for each, *style in demands]
        powers = [_line(along_m, each.power_w / 1000, *style) for each, *style in demands]
        figures.append(_figure(f"{name}: speed, km/h", "Distance, m", speeds, []))
        figures.append(_figure(f"{name}: power, kW", "Distance, m", powers, []))
    return figures


def _line(x: Any, y: Any, name: Any, colour: Any) -> dict[str, Any]:
    return {
        "x": np.round(x, 3),
        "y": np.round(y, 3),
        "name": name,
        "mode": "lines",
        "line": {"color": colour},
    }
