"""What the margin says of the finish, and whether the run is a race at all.

The pack file gives the race's length for every run, though most runs are tests.
"""

from collections.abc import Iterator, Mapping
from math import isfinite, isnan
from typing import Any

from stream.columns import Outlook, PackRow
from stream.health.finish import Finish
from stream.health.load import Load
from stream.health.usefulness import RUN_OUT_S, margin_is_useful
from stream.health.wording import energy_text

LEAST_PROGRESS = 0.15  # about three laps; an autocross or a shakedown is shorter
LEAST_START_SOC = 0.6  # nobody starts a race with less, unless that is enough to finish
SURE_PROGRESS = 0.5  # a run that has come this far is taken for the race, whatever it started with
MOST_STOPS = 3  # the driver change, and a red flag or a restart or two
LONGEST_STANDING_S = 1200.0  # in all; a race is over after such a wait


def judge_outlook(load: Load, finish: Finish, row: PackRow, under_voltage_s: float) -> Outlook:
    margin_kwh = row.finish_margin_kwh
    std_kwh = row.finish_margin_std_kwh
    if not isfinite(std_kwh):  # the estimator states no uncertainty, so only the need's is known
        std_kwh = row.energy_forecast_std_kwh
    if finish.finished:
        return Outlook.FINISHED
    if isnan(margin_kwh) or not margin_is_useful(margin_kwh, std_kwh, row.energy_forecast_kwh):
        return Outlook.UNKNOWN
    if why_no_race(load, finish, row):
        return Outlook.NOT_A_RACE
    has_run_out = under_voltage_s >= RUN_OUT_S and margin_kwh < 0.0
    if abs(margin_kwh) < 2 * std_kwh and not has_run_out:
        return Outlook.MARGINAL
    return Outlook.FINISHES if margin_kwh > 0.0 else Outlook.FALLS_SHORT


def may_be_a_test(progress: float) -> bool:
    """No signal tells a race's first stint from a long test stint on a full pack."""
    return progress < SURE_PROGRESS


def why_no_race(load: Load, finish: Finish, row: PackRow) -> str | None:
    """A clause about the run, or None if it looks like the race."""
    if row.race_progress < LEAST_PROGRESS:
        return f"it has covered only {row.race_progress:.0%} of the race"
    if finish.start_soc < LEAST_START_SOC and row.finish_margin_kwh < 0 and may_be_a_test(row.race_progress):
        return f"it began at {finish.start_soc:.0%} SOC"
    if load.stops > MOST_STOPS:
        return f"the car has stopped {load.stops} times"
    if (standing_s := load.stopped_s + load.pause_s) > LONGEST_STANDING_S:
        return f"the car has stood for {standing_s / 60:.0f} minutes"
    return None


def power_cap_sentences(summary: Mapping[str, Any], full_kwh: float) -> Iterator[str]:
    """[limits] power_kw caps nothing in the car, so the forecast does not assume that it will be kept."""
    finish = summary["finish"]
    capped_kwh = finish["capped_margin_kwh"]
    if capped_kwh is not None and finish["outlook"] != Outlook.UNKNOWN.label:
        limit_kw = summary["rules"]["power"]["limit"]
        margin = (
            f"{energy_text(abs(capped_kwh), full_kwh=full_kwh)} {'short' if capped_kwh < 0 else 'to spare'}"
        )
        yield (
            f"The forecast is for the car as it was driven, above its limit of {limit_kw:g} kW. "
            f"With the power clipped there, the race would end roughly {margin}. "
            "A cap also slows the car, which `packlens plan` simulates."
        )
