"""The summary in sentences, in the order in which the pit asks. Each thing is said once."""

from collections.abc import Iterator, Mapping
from math import inf, nan
from typing import Any

from stream.formatting import plus_minus
from stream.health.cell_verdict import cell_sentences
from stream.health.laps.sentences import lap_sentences
from stream.health.outlook import may_be_a_test, power_cap_sentences
from stream.health.totals import RULE_WINDOW_S
from stream.health.usefulness import temperature_is_useful
from stream.health.wording import energy_text
from stream.plain import plain
from stream.run_time import format_run_time

# The least energy that is worth a sentence, as a share of the pack's full energy.
LEAST_STRANDED = 0.03  # a lower power limit costs lap time
LEAST_MOVED = 0.001  # a parked car's sensor offset can count this much
NEARLY_EMPTY = 0.12  # the most that may be left in a pack that is called so
SAME_MOMENT_S = 3.0  # an alarm this close before the worst value needs no time of its own

OUTLOOKS = {
    "finishes": "The car will finish",
    "marginal": "The finish is marginal",
    "falls short": "The car will not finish",
}
RULE_NAMES = {
    "power": "Power",
    "current": "Current",
    "lowest_cell_voltage": "The lowest cell voltage",
    "highest_cell_voltage": "The highest cell voltage",
    "temperature": "The hottest sensor",
}
RULE_DIGITS = {"kW": 1, "A": 0, "V": 3, "°C": 1}

Summary = Mapping[str, Any]  # as in summary.json, with None for what is unknown


def write_verdict(summary: Summary, full_kwh: float) -> list[str]:
    """Intervals are two standard deviations. A replay's summary also has times and the pack's findings."""
    summary = plain(summary)
    ending = summary.get("ending") or {"abnormal": False, "sentences": []}
    return [
        *(ending["sentences"] if ending["abnormal"] else ()),
        *filter(None, [summary["missing"].get("charge")]),
        *_finish(summary["finish"], full_kwh),
        *_broken_rules(summary["rules"]),
        *_energy(summary, full_kwh),
        *(() if ending["abnormal"] else ending["sentences"]),
        *lap_sentences(summary),
        *_practice(summary["finish"], full_kwh),
        *power_cap_sentences(summary, full_kwh),
        *_heat(summary),
        *_kept_rules(summary),
        *cell_sentences(summary, full_kwh),
    ]


def usable_text(energy: Mapping[str, Any], full_kwh: float) -> str:
    """The energy left. An interval that would reach below zero is written from zero."""
    reach_kwh = 2 * (energy["left_std_kwh"] or 0.0)
    if energy["left_kwh"] < reach_kwh:
        return "0 to " + energy_text(energy["left_kwh"] + reach_kwh, full_kwh=full_kwh)
    return energy_text(energy["left_kwh"], energy["left_std_kwh"] or nan, full_kwh)


def _margin(finish: Mapping[str, Any], full_kwh: float) -> str:
    amount = energy_text(abs(finish["margin_kwh"]), finish["margin_std_kwh"] or nan, full_kwh)
    return f"{amount} {'to spare' if finish['margin_kwh'] >= 0 else 'short'}"


def _finish(finish: Mapping[str, Any], full_kwh: float) -> Iterator[str]:
    if finish["outlook"] == "finished":
        known = finish["margin_kwh"] is not None and finish["margin_kwh"] >= 0
        yield f"The car finished with {_margin(finish, full_kwh)}." if known else "The car finished."
    elif finish["outlook"] in OUTLOOKS:
        doubt = " if this is the race" * (
            finish["outlook"] != "finishes" and may_be_a_test(finish["progress"])
        )
        yield (
            f"{OUTLOOKS[finish['outlook']]} at this pace{doubt}: {100 * finish['progress']:.0f}% of the way, "
            f"the forecast is {_margin(finish, full_kwh)}."
        )
        if finish["target_power_kw"] is not None:
            yield (
                f"A mean of {finish['target_power_kw']:.3g} kW would just reach the flag; "
                f"the car has been drawing {finish['mean_power_kw']:.3g} kW."
            )


def _practice(finish: Mapping[str, Any], full_kwh: float) -> Iterator[str]:
    """What a run that is no race says about one."""
    if finish["outlook"] == "not a race" and finish["margin_kwh"] is not None:
        yield (
            f"This run is not taken for the race: {finish['not_a_race_because']}. A race at this pace, "
            f"from this run's starting charge, is forecast to end {_margin(finish, full_kwh)}."
        )


def _energy(summary: Summary, full_kwh: float) -> Iterator[str]:
    energy = summary["energy"]
    outlook = summary["finish"]["outlook"]
    if energy["left_kwh"] is None or energy["soc_median"] is None:
        yield "No cell gave a usable voltage, so the SOC, the energy left and the limits are unknown."
        return
    if summary["energy_kwh"] is None:
        yield f"By the voltages alone, {cells_soc(summary)}."
        return
    if outlook != "finished":
        yield _usable(energy, full_kwh)
    amount = energy_text(abs(summary["energy_kwh"]), full_kwh=full_kwh)
    moved = f"The run {'drew' if summary['energy_kwh'] > 0 else 'put in'} {amount}"
    if abs(summary["energy_kwh"]) < LEAST_MOVED * full_kwh:
        moved = "The run drew next to nothing"
    yield f"{moved}; {cells_soc(summary)}."
    stranded_kwh = (energy["left_without_peaks_kwh"] or 0.0) - energy["left_kwh"]
    if stranded_kwh > LEAST_STRANDED * full_kwh and outlook not in ("finishes", "finished"):
        more = energy_text(stranded_kwh, full_kwh=full_kwh)
        yield f"Without the peaks of power, about {more} more could be drawn."


def _usable(energy: Mapping[str, Any], full_kwh: float) -> str:
    amount = usable_text(energy, full_kwh)
    reach_kwh = 2 * (energy["left_std_kwh"] or 0.0)
    if energy["left_kwh"] <= reach_kwh and energy["left_kwh"] + reach_kwh < NEARLY_EMPTY * full_kwh:
        return f"The pack is empty, or nearly: {amount} can still be used."
    return f"{amount} can still be used before the first cell reaches cut-off."


def cells_soc(summary: Summary) -> str:
    """The pack's own SOC is left out: it is a share of the usable range, and can lie far above any cell's."""
    energy = summary["energy"]
    median = f"{100 * energy['soc_median']:.0f}%"
    if summary["representative"]:
        which = "lowest" if summary["representative"] == "lowest cell" else "mean"
        return f"the {which} cell ended at {median} SOC"
    if len(summary["weakest_cells"]) == 1:
        return f"the cell ended at {median} SOC"
    return f"the lowest cell ended at {100 * energy['soc_min']:.0f}% SOC and the median cell at {median}"


def _heat(summary: Summary) -> Iterator[str]:
    finish = summary["finish"]
    forecast_c = finish["temperature_forecast_c"]
    std_c = finish["temperature_forecast_std_c"] or 0.0
    limit_c = summary["rules"]["temperature"]["limit"]
    if finish["outlook"] == "finished" or forecast_c is None or not temperature_is_useful(std_c):
        return
    side = "above" if forecast_c > limit_c else "below"
    if abs(forecast_c - limit_c) < 2 * std_c:
        side = "near"
    when = "in a race at this pace" if finish["outlook"] == "not a race" else "by the flag"
    yield (
        f"The hottest sensor is forecast to reach {plus_minus(forecast_c, std_c or None, 0)} °C {when}, "
        f"{side} the limit of {limit_c:g} °C."
    )


def worst_text(rule: Mapping[str, Any]) -> str:
    """A rule's worst value. A bench pack's few watts would read as none in kW."""
    if rule["unit"] == "kW" and abs(rule["worst"]) < 0.1:
        return f"{1000 * rule['worst']:z.0f} W"
    return f"{rule['worst']:z.{RULE_DIGITS[rule['unit']]}f} {rule['unit']}"


def _when(rule: Mapping[str, Any]) -> str:
    return "" if rule.get("time_s") is None else f" at {format_run_time(rule['time_s'])}"


def _first_alarm(rule: Mapping[str, Any]) -> str:
    first_s = rule.get("first_alarm_s")
    if first_s is None or first_s > (rule["time_s"] or inf) - SAME_MOMENT_S:
        return ""
    return f" The first alarm was at {format_run_time(first_s)}."


def _broken_rules(rules: Mapping[str, Any]) -> Iterator[str]:
    for name, rule in rules.items():
        if rule["kept"] is False:
            where = f" (cell {rule['cell']})" if rule["cell"] else ""
            yield (
                f"{RULE_NAMES[name]} reached {worst_text(rule)}{where}{_when(rule)}, "
                f"and was past its limit of {rule['limit']:g} {rule['unit']} for {rule['broken_s']:.1f} s."
                f"{_first_alarm(rule)}"
            )


def _kept_rules(summary: Summary) -> Iterator[str]:
    rules = summary["rules"]
    phrases = {
        "power": f"at most {{}} over {RULE_WINDOW_S:g} s",
        "lowest_cell_voltage": "no cell below {}",
        "temperature": "no sensor above {}",
    }
    kept = [phrase.format(worst_text(rules[name])) for name, phrase in phrases.items() if rules[name]["kept"]]
    if kept and not any(rule["kept"] is False for rule in rules.values()):
        yield f"No limit was seen broken: {', '.join(kept)}."
    if rules["power"]["kept"] is None and summary["finish"]["driven_s"] and "rules" in summary["missing"]:
        yield summary["missing"]["rules"]
