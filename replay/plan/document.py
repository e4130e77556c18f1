"""The content of plan.json."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from replay.plan import wording
from replay.plan.outcome import Outcome
from replay.plan.reading import TestDay
from replay.plan.request import Request
from replay.plan.sweep import Plan
from stream.plain import plain

FORMAT = 1


def describe_no_plan(day: TestDay, request: Request, reasons: Sequence[str]) -> dict[str, Any]:
    """It has the keys of a plan, and no figures."""
    return {
        "format": FORMAT,
        "pack": day.pack.settings.name,
        "recommended_cap_kw": None,
        "planned": False,
        "verdict": [f"No plan. {reasons[0]}", *reasons[1:]],
        "cautions": day.warnings,
        "assumptions": [],
        "alternatives": [],
        "faults": list(wording.faults(day)),
        "notes": day.notes,
        "runs": [run.name for run in day.runs],
        "confidence": request.confidence,
        **dict.fromkeys(["distance_km", "start_soc", "ambient_c", "stop_s", "distance_to_cut_off_km"]),
        **dict.fromkeys(["distance_to_cut_off_std_km", "only_a_bound", "recommended", "as_driven"]),
        "settings": [],
        "mended": [],
        **dict.fromkeys(["driving", "car", "thermal", "distance_std_by_source"]),
    }


def describe_plan(plan: Plan) -> dict[str, Any]:
    basis = plan.basis
    driving = basis.driving
    car = driving.car
    heating = basis.heating
    figures = {
        "recommended_cap_kw": _cap_kw(plan.recommended),
        "planned": True,
        "verdict": list(wording.verdict(plan)),
        "cautions": [*basis.day.warnings, *wording.cautions(plan)],
        "assumptions": list(wording.assumptions(plan)),
        "alternatives": list(wording.alternatives(plan)),
        "distance_km": basis.distance_m / 1000,
        "start_soc": basis.start_soc,
        "ambient_c": basis.ambient_c,
        "stop_s": basis.stop_s,
        "distance_to_cut_off_km": plan.as_driven.cut_off_m / 1000,
        "distance_to_cut_off_std_km": plan.as_driven.cut_off_std_m / 1000,
        "only_a_bound": car is None,
        "recommended": plan.recommended and _setting(plan, plan.recommended),
        "as_driven": _setting(plan, plan.as_driven),
        "settings": [_setting(plan, outcome) for sweep in plan.sweeps for outcome in sweep],
        "mended": [
            {
                "cells": mending.replaced_cells,
                "gain_kwh": mending.gain_kwh,
                "gain_km": mending.gain_m / 1000,
                "recommended_cap_kw": _cap_kw(mending.recommended),
            }
            for mending in plan.mendings
        ],
        "driving": {
            "duration_s": driving.selection.duration_s,
            "distance_km": driving.logged_m / 1000,
            "distance_from": driving.distance.label,
            "laps": len(driving.selection.laps) if driving.selection.flying else None,
            "mean_power_kw": driving.course.power_w.mean() / 1000,
            "peak_power_kw": driving.selection.peak_w / 1000,
        },
        "car": car
        and {
            "mass_kg": car.mass_kg,
            "drag_n_s2_m2": car.drag_per_m * car.mass_kg,
            "rolling_n": car.rolling_m_s2 * car.mass_kg,
            "speed_lag_s": car.lag_s,
            "explained": car.explained,
        },
        "thermal": heating and {"heating_gain": heating.gain, "cooling_per_s": heating.cooling_per_s},
        "distance_std_by_source": plan.closest.spread,
    }
    return plain(describe_no_plan(basis.day, basis.request, [""]) | figures)


def _cap_kw(outcome: Outcome | None) -> float | None:
    return None if outcome is None else outcome.setting.cap_w / 1000


def _setting(plan: Plan, outcome: Outcome) -> dict[str, Any]:
    return {
        "cap_kw": _cap_kw(outcome),
        "regen_kw": outcome.setting.regeneration_w / 1000,
        "regen_assumed": outcome.setting.added_regeneration,
        "energy_kwh": outcome.energy_kwh,
        "margin_kwh": outcome.margin_kwh,
        "margin_std_kwh": outcome.margin_std_kwh,
        "distance_to_cut_off_km": outcome.cut_off_m / 1000,
        "distance_to_cut_off_std_km": outcome.cut_off_std_m / 1000,
        "cut_off_cell": None if plan.basis.day.layout.representative else outcome.cut_off_cell,
        "temperature_max_c": outcome.hottest_c,
        "temperature_max_std_c": outcome.hottest_std_c,
        "distance_to_too_hot_km": outcome.too_hot_m / 1000,
        "driving_s": outcome.driving_s if plan.basis.driving.car else np.nan,
        "time_lost_s": wording.time_lost_s(plan, outcome),
        "finish_chance": outcome.chance,
        "cut_off_chance": outcome.chance_of_cut_off,
        "too_hot_chance": outcome.chance_too_hot,
    }
