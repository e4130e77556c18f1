"""Whether a forecast's interval is narrow enough to act on. Every view hides a forecast while it is not."""

from collections.abc import Mapping
from math import isfinite, nan
from typing import Any

WIDEST_TEMPERATURE_STD_K = 5.0  # ±10 K spans a third of the way from a warm day to the limit
WIDEST_ENERGY_STD = 0.15  # of the race's energy: ±30% is no better than a guess before the start
WIDEST_LAPS_STD = 0.2  # of all the laps that the charge gives, so that the last ones are not hidden
USEFUL_LAPS_STD = 1.0  # near empty, a lap or two either way still says to come in
RUN_OUT_S = 1.0  # a cell below cut-off for this long outweighs what a wide interval still allows


def is_useful(column: str, row: Mapping[str, Any]) -> bool:
    """Whether to show this pack column. `row` has one tick's values, with None or NaN for unknown.

    A column that is no forecast is of use whenever it is known. So is one whose estimator states no interval.
    """

    def value(name: str) -> float:
        return nan if row.get(name) is None else float(row[name])

    if not isfinite(value(column)):
        return False
    if column == "temperature_forecast_c":
        return temperature_is_useful(value("temperature_forecast_std_c"))
    if column == "laps_left":
        return laps_are_useful(value("laps_left"), value("laps_left_std"), row.get("lap") or 0)
    if column == "energy_forecast_kwh":
        return not value("energy_forecast_std_kwh") > WIDEST_ENERGY_STD * value(column)
    if column in ("finish_margin_kwh", "capped_margin_kwh", "target_power_kw", "lap_budget_kwh"):
        names = ("finish_margin_kwh", "finish_margin_std_kwh", "energy_forecast_kwh")
        return margin_is_useful(*map(value, names))
    return True


def temperature_is_useful(std_k: float) -> bool:
    return not std_k > WIDEST_TEMPERATURE_STD_K


def laps_are_useful(laps: float, std: float, lap: int) -> bool:
    """`lap` is the one being driven."""
    return not std > max(WIDEST_LAPS_STD * (max(lap - 1, 0) + laps), USEFUL_LAPS_STD)


def margin_is_useful(margin_kwh: float, std_kwh: float, race_kwh: float) -> bool:
    """A wide interval still serves if all of it lies on one side of zero."""
    return not (std_kwh > WIDEST_ENERGY_STD * race_kwh and abs(margin_kwh) < 2 * std_kwh)
