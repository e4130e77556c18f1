"""The run's answers as plain values for summary.json. What is unknown is None."""

from collections.abc import Mapping
from math import isfinite, isnan, nan
from typing import Any

import numpy as np

from stream.blocks import Mask, Quantity
from stream.columns import Cause, Outlook
from stream.health.drawn import Drawn, drawn_so_far
from stream.health.findings import FEWEST_CELLS, FINDING_DELAY, causes_of
from stream.health.laps.summary import laps_lack, summarise_laps
from stream.health.limits import BOUND_BY, LIMITS, limits_of
from stream.health.outlook import why_no_race
from stream.health.pace import LEAST_DRIVING_S
from stream.health.slow_loop import CONVERGENCE_S, INTERVAL_S, SlowLoop
from stream.health.wording import ADVICE, cell_number, evidence

WEAKEST_CELLS = 10  # the length of `weakest_cells`
LISTED_CELLS = 10  # the length of `cells_to_look_at`, unless more cells have an alarm
LISTED_STRENGTH = 0.7  # a finding this close to an alarm is listed too
LEAST_UNCHECKED_S = 1.0  # most logs lack a current for a moment at their start, which is not worth a note
LEAST_UNCONFIRMED_SOC = 0.005  # a log that ends under load has a little unconfirmed charge, likewise
MOST_UNCHECKED = 0.1  # of the driving; with more, the run's peak may well have been missed
# The causes that need more of an estimator than SOC.
ESTIMATED_CAUSES = (Cause.LOW_CAPACITY, Cause.HIGH_RESISTANCE, Cause.OUT_OF_BALANCE)


def summarise(slow: SlowLoop, wants_distance: bool) -> dict[str, Any]:
    """`wants_distance` says whether the pack file gives the race's distance."""
    drawn = drawn_so_far(slow)
    left_ah = slow.memory.left_ah
    is_known = np.isfinite(left_ah) & isfinite(drawn.totals.lowest_v)
    order = [index + 1 for index in np.argsort(left_ah, kind="stable").tolist() if is_known[index]]
    return {
        "charge_ah": drawn.charge_ah,
        "energy_kwh": drawn.energy_kwh,
        "weakest_cells": order[:WEAKEST_CELLS],
        "representative": slow.layout.representative,
        "finish": _finish(slow),
        "laps": summarise_laps(slow.laps, slow.bounds, slow.run.row),
        "energy": _energy(slow, drawn),
        "limits": _limits(slow),
        "rules": _rules(slow, drawn),
        "cells_to_look_at": [] if _charge_lost(drawn) else _ranked_cells(slow),
        "missing": _missing(slow, drawn, wants_distance),
    }


def defer_to_history(summary: dict[str, Any], explained: Mapping[int, str]) -> None:
    """Many runs tell a cell's cause better than one. A hot cell, or a cause that they agree with, stands."""
    summary["known_cells"] = sorted(explained)
    for entry in summary["cells_to_look_at"]:
        cause = None if entry["cause"] == Cause.HOT.label else explained.get(entry["cell"])
        if cause == "board_pattern" and entry["cause"] == Cause.HIGH_RESISTANCE.label:
            cause = None  # a board's offset is the same under any load, so it cannot hide a bad joint
        label = cause and cause.replace("_", " ")
        agrees = entry["alarm"] and label == entry["cause"]
        entry["known_cause"] = None if agrees else label
        if entry["known_cause"]:
            entry["advice"] = f"The pack's findings give the cause as {entry['known_cause']}, and the remedy."


def _charge_lost(drawn: Drawn) -> bool:
    return isnan(drawn.charge_ah)


def _finish(slow: SlowLoop) -> dict[str, Any]:
    row = slow.run.row
    finish = slow.finish
    margin = finish.margin_kwh if finish.finished else row.finish_margin_kwh
    std = finish.margin_std_kwh if finish.finished else row.finish_margin_std_kwh
    outlook = Outlook(row.finish_outlook)
    no_race = outlook == Outlook.NOT_A_RACE
    return {
        "outlook": outlook.label,
        "not_a_race_because": why_no_race(slow.run.load, finish, row) if no_race else None,
        "race_distance_km": slow.bounds.distance_m / 1000,
        "race_duration_s": slow.bounds.duration_s,
        "progress": row.race_progress,
        "distance_km": row.distance_km,
        "driven_s": slow.run.load.driven_s,
        "driving_left_s": finish.driving_left_s,
        "margin_kwh": margin,
        "margin_std_kwh": std,
        "capped_margin_kwh": row.capped_margin_kwh,
        "mean_power_kw": row.mean_power_kw,
        "target_power_kw": row.target_power_kw,
        "energy_forecast_kwh": row.energy_forecast_kwh,
        "energy_forecast_std_kwh": row.energy_forecast_std_kwh,
        "temperature_forecast_c": row.temperature_forecast_c,
        "temperature_forecast_std_c": row.temperature_forecast_std_c,
    }


def _energy(slow: SlowLoop, drawn: Drawn) -> dict[str, Any]:
    row = slow.run.row
    cut_off = slow.energy.cut_off
    room_ah = slow.findings.charge["room_ah"]
    fullest_cell = 0 if np.isnan(room_ah).all() else int(np.nanargmin(room_ah)) + 1
    energy = {
        "soc": row.soc,
        "soc_min": row.soc_min,
        "soc_median": row.soc_median,
        "nominal_kwh": slow.full_kwh,
        "left_kwh": row.energy_left_kwh,
        "left_std_kwh": row.energy_left_std_kwh,
        "left_without_peaks_kwh": row.energy_left_kwh + cut_off.stranded_kwh,
        "limiting_cell": cell_number(cut_off.limiting_index + 1, slow.layout),
        "fullest_cell": cell_number(fullest_cell, slow.layout),
        "regenerated_kwh": nan if _charge_lost(drawn) else drawn.totals.regenerated_kwh,
        "balancing_gain_kwh": row.balancing_gain_kwh,
    }
    if isnan(drawn.totals.lowest_v):  # any estimate is an earlier run's, and the pack may have changed since
        kept = ("nominal_kwh", "regenerated_kwh")
        return {name: value if name in kept else None for name, value in energy.items()}
    return energy


def _limits(slow: SlowLoop) -> dict[str, Any]:
    return {
        name: {
            "a": limit.a,
            "kw": limit.kw,
            "by": BOUND_BY.get(limit.by),
            "cell": cell_number(limit.cell, slow.layout),
        }
        for name, limit in zip(LIMITS, limits_of(slow.run.row), strict=True)
    }


def _rules(slow: SlowLoop, drawn: Drawn) -> dict[str, Any]:
    totals = drawn.totals
    bounds = slow.bounds

    def rule(limit: float, worst: float, unit: str, broken_s: float, cell: int = 0) -> dict[str, Any]:
        return {
            "kept": None if isnan(worst) else not broken_s,
            "limit": limit,
            "worst": worst,
            "unit": unit,
            "broken_s": round(broken_s, 3),
            "cell": cell_number(cell, slow.layout),
        }

    highest_v = nan if slow.layout.representative == "lowest cell" else totals.highest_v
    rules = {
        "power": rule(bounds.power_w / 1000, totals.peak_power_w / 1000, "kW", totals.over_power_s),
        "current": rule(bounds.current_a, totals.peak_current_a, "A", totals.over_current_s),
        "lowest_cell_voltage": rule(
            bounds.min_v, totals.lowest_v, "V", totals.under_voltage_s, totals.lowest_cell
        ),
        "highest_cell_voltage": rule(
            bounds.max_v, highest_v, "V", totals.over_voltage_s, totals.highest_cell
        ),
        "temperature": rule(bounds.temperature_c, totals.hottest_c, "°C", totals.over_temperature_s),
    }
    unchecked = _charge_lost(drawn) or totals.unchecked_load_s > MOST_UNCHECKED * slow.run.load.driven_s
    for name in ("power", "current"):
        if rules[name]["kept"] and (unchecked or name in drawn.unconfirmed_rules):
            rules[name] |= {"kept": None, "worst": nan}
    return rules


def _ranked_cells(slow: SlowLoop) -> list[dict[str, Any]]:
    """Cells with an alarm, then those that come near one, each group strongest first."""
    findings = slow.findings
    confirmed = findings.confirmed
    near = (findings.table["strength"] >= LISTED_STRENGTH) & ~confirmed.any(axis=0)
    alarmed = [_describe(slow, index, cause, confirmed) for index, cause in findings.ranked(confirmed)]
    nearest = findings.ranked(near)[: max(LISTED_CELLS - len(alarmed), 0)]
    return alarmed + [_describe(slow, index, cause, near) for index, cause in nearest]


def _describe(slow: SlowLoop, index: int, cause: Cause, chosen: Mask) -> dict[str, Any]:
    findings = slow.findings
    finding = findings.of(index, cause)
    others = [other for other in causes_of(chosen, index) if other != cause]
    sentence = "; ".join(evidence(findings.of(index, each), each) for each in (cause, *others))
    balancing_ah, replacing_ah = findings.gains_ah(index)
    kwh_per_ah = slow.energy.cut_off.kwh_per_ah
    return {
        "cell": index + 1,
        "cause": cause.label,
        "other_causes": [other.label for other in others],
        "alarm": findings.confirmed[:, index].any(),
        "pending": findings.pending[:, index].any(),
        "difference": finding.difference,
        "difference_std": finding.difference_std,
        "rested_shortfall_v": findings.charge["shortfall_v"][index],
        "evidence": f"{sentence[0].upper()}{sentence[1:]}.",
        "advice": ADVICE[cause],
        "balancing_gain_kwh": balancing_ah * kwh_per_ah,
        "replacement_gain_kwh": replacing_ah * kwh_per_ah,
    }


def _missing(slow: SlowLoop, drawn: Drawn, wants_distance: bool) -> dict[str, str]:
    """For each answer that cannot be given, or only in part, a sentence on what it lacks."""
    sentences = {
        "charge": _charge_lacks(slow, drawn),
        "energy_left": _energy_left_lacks(slow, drawn),
        "finish": _finish_lacks(slow, wants_distance),
        "laps": laps_lack(slow.laps, slow.bounds),
        "temperature": _temperature_lacks(slow),
        "hot_cells": _hot_cells_lack(slow),
        "cells": _cells_lack(slow, drawn),
        "limits": _limits_lack(slow),
        "rules": _rules_lack(slow),
    }
    return {answer: sentence for answer, sentence in sentences.items() if sentence}


def _charge_lacks(slow: SlowLoop, drawn: Drawn) -> str | None:
    if _charge_lost(drawn):
        return (
            f"The charge and energy drawn are unknown: the current was lost for {drawn.lost_s:.0f} s. "
            "Check the current sensor, or set [signals] second_current."
        )
    sentences = []
    if drawn.lost_s:
        sentences.append(f"The totals leave out {drawn.lost_s:.0f} s in which the current was lost.")
    least_ah = LEAST_UNCONFIRMED_SOC * slow.circuit.capacity_ah
    if abs(drawn.unconfirmed_ah) > least_ah or drawn.unconfirmed_rules:
        past = " and ".join(sorted(drawn.unconfirmed_rules))
        sentences.append(
            f"In the last {drawn.unconfirmed_s:.0f} s the current sensor read {drawn.unconfirmed_ah:.3g} Ah"
            f"{past and f', past the {past} limit'}, which the cell voltages have not borne out. "
            f"The totals {'include it' if drawn.unconfirmed_counted else 'leave it out'}."
        )
    return " ".join(sentences)


def _energy_left_lacks(slow: SlowLoop, drawn: Drawn) -> str | None:
    driven_s = slow.run.load.driven_s - (0.0 if drawn.unconfirmed_counted else drawn.unconfirmed_s)
    if isnan(slow.run.row.energy_left_kwh):
        return "The energy left and the limits need cell voltages, and no cell has an estimate."
    if isnan(drawn.totals.lowest_v):
        return "The energy left and the limits need cell voltages, and this run had no valid one."
    sentences = []
    if driven_s < LEAST_DRIVING_S:
        basis = f"rests on {driven_s:.0f} s of driving" if driven_s >= 1 else "was judged without any driving"
        sentences.append(f"The energy left {basis}, and a race's peaks may leave less.")
    if isnan(slow.run.row.energy_left_std_kwh):
        sentences.append("The energy left has no interval, because this estimator states no uncertainty.")
    return " ".join(sentences)


def _finish_lacks(slow: SlowLoop, wants_distance: bool) -> str | None:
    if slow.run.row.finish_outlook != Outlook.UNKNOWN:
        return None
    load = slow.run.load
    start = "The finish cannot be forecast"
    if not isnan(slow.run.row.finish_margin_kwh):
        return f"{start} yet: its interval is too wide to be of use. A few more laps would tell."
    if isnan(slow.bounds.duration_s) and not isnan(slow.bounds.laps):
        if isnan(slow.laps.race_laps) or not slow.laps.table.usual().laps:
            return f"{start} in laps before a flying lap has been driven."
    elif isnan(slow.bounds.duration_s):
        if not wants_distance:
            return f"{start} without the race's length: set [race] distance_km or duration_s, or laps."
        if isnan(slow.bounds.distance_m):
            return f"{start} without a speed: set [signals] speed or distance, or else [race] duration_s."
        if isnan(load.travelled_m):
            return f"{start}: no speed or distance has arrived. Check that signal, or set [race] duration_s."
    if load.driven_s < LEAST_DRIVING_S:
        return f"{start} before {LEAST_DRIVING_S:.0f} s of driving, and there were {load.driven_s:.0f} s."
    if isnan(slow.run.row.energy_left_kwh):
        return f"{start} without the energy left."
    return f"{start}: the pack gives power, but the speed signal says that the car hardly moves. Check it."


def _temperature_lacks(slow: SlowLoop) -> str | None:
    if not isnan(slow.run.totals.hottest_c):
        return None
    sent = Quantity.TEMPERATURE in slow.layout.quantities
    remedy = "no sensor gave a valid one" if sent else "set [signals] temperature"
    return f"The temperature forecast, its limit and its alarms need a temperature: {remedy}."


def _hot_cells_lack(slow: SlowLoop) -> str | None:
    comparable = not slow.layout.representative and slow.layout.cells >= FEWEST_CELLS
    if comparable and not isnan(slow.run.totals.hottest_c) and not slow.has_sensor.any():
        return "Naming a hot cell needs the sensors' places: set [signals] temperature_map."
    return None


def _cells_lack(slow: SlowLoop, drawn: Drawn) -> str | None:
    if slow.layout.representative:
        return f"Cells cannot be compared, because the car sends only its {slow.layout.representative}."
    if _charge_lost(drawn):
        return "Cells cannot be compared without the current, because each was read under an unknown load."
    if not slow.findings.compared or np.isfinite(slow.memory.left_ah).sum() < FEWEST_CELLS:
        return f"Comparing cells needs the voltages of at least {FEWEST_CELLS}."
    if not slow.comparison.sensors_sound:
        return "Cells were not compared at the end of this run, because a sensor was faulty or silent."
    if not slow.comparison.converged:
        needed_s = CONVERGENCE_S + FINDING_DELAY.begin_s + INTERVAL_S
        return f"The run is too short to compare cells: {needed_s:.0f} s without a break would tell."
    if untested := [cause.label for cause in ESTIMATED_CAUSES if not slow.findings.can_test(cause)]:
        return (
            f"This estimator cannot show cells as {' or '.join(untested)}: it lacks the estimate or its "
            "uncertainty. The default estimator can."
        )
    return None


def _limits_lack(slow: SlowLoop) -> str | None:
    if slow.layout.representative == "lowest cell":
        return "The charge limits are too high if any cell is fuller than the lowest, the only one sent."
    if slow.layout.representative:
        return "The limits and the energy left are the mean cell's. The weakest cell allows less."
    if left_out := int(np.isnan(slow.memory.left_ah).sum()):
        cells = f"{left_out} faulty or unread cell{'s' * (left_out > 1)}"
        return f"The limits and the energy left leave out {cells}."
    return None


def _rules_lack(slow: SlowLoop) -> str | None:
    unchecked_s = slow.run.totals.unknown_current_s
    if unchecked_s <= LEAST_UNCHECKED_S:
        return None
    return (
        f"Power and current were not checked for {unchecked_s:.0f} s, while the current "
        "was missing or faulty."
    )
