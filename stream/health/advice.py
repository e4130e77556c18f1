"""The forecasts in laps, and the driver's one number: how far the energy for each lap may rise."""

from math import hypot, inf, isfinite, isnan, sqrt

from stream.columns import Outlook, PaceCall, PackRow
from stream.health.bounds import Bounds
from stream.health.finish import Finish
from stream.health.pace import Pace
from stream.health.thermal import Thermal
from stream.health.usefulness import temperature_is_useful
from stream.records import UNKNOWN

LARGEST_ADVICE = 1.0  # near the flag, the energy left is many times what is needed
HOLD_BAND = 0.03  # a driver cannot trim a lap's energy more finely
CALL_HYSTERESIS = 0.01  # so that the call does not change at every update


def forecast_laps(
    bounds: Bounds, pace: Pace, finish: Finish, thermal: Thermal, heating_k_s: float, row: PackRow
) -> None:
    """Set the columns that count laps. The finish must be up to date."""
    lap_kwh = finish.pace_kw * pace.lap_s / 3600.0 or UNKNOWN
    row.laps_left = row.energy_left_kwh / lap_kwh
    row.laps_left_std = hypot(row.energy_left_std_kwh / lap_kwh, finish.pace_std * row.laps_left)
    row.laps_to_go = finish.driving_left_s / pace.lap_s
    row.lap_budget_kwh = row.target_power_kw * pace.lap_s / 3600.0
    row.laps_until_hot = UNKNOWN
    if isfinite(pace.lap_s + row.temperature_max_c + thermal.temperature_c):
        hot = row.temperature_max_c >= bounds.temperature_c
        hot_s = 0.0 if hot else thermal.time_until_s(heating_k_s, bounds.temperature_c)
        if isfinite(hot_s) and temperature_is_useful(thermal.rise_std_k(heating_k_s, hot_s)):
            row.laps_until_hot = hot_s / pace.lap_s


def advise_driver(
    bounds: Bounds, pace: Pace, finish: Finish, thermal: Thermal, heating_k_s: float, row: PackRow
) -> None:
    """The advice is relative to the last lap, so that a driver who has followed it sees that at once."""
    left_s = finish.driving_left_s
    now_kw = 3600.0 * pace.last_lap_kwh / pace.lap_s if isfinite(pace.lap_s) else pace.recent_kw
    if row.finish_outlook in (Outlook.UNKNOWN, Outlook.FINISHED) or not (left_s > 0.0 and now_kw > 0.0):
        row.pace_advice = UNKNOWN
        row.pace_call = PaceCall.NONE
        return
    allowed_kw = row.target_power_kw
    std_kwh = 0.0 if isnan(row.energy_left_std_kwh) else row.energy_left_std_kwh
    safe_kw = min(3600.0 * (row.energy_left_kwh - 2 * std_kwh) / left_s, allowed_kw)
    if isfinite(row.temperature_forecast_c):
        std_k = row.temperature_forecast_std_c

        def keeps_below(limit_c: float) -> float:
            """The heat goes with the square of the power."""
            if heating_k_s <= 0.0:
                return inf
            return pace.recent_kw * sqrt(max(thermal.heating_to_reach(limit_c, left_s), 0.0) / heating_k_s)

        # A wide forecast is no reason to slow down, unless the limit is in sight, or all of it is too hot.
        allowance_k = 0.0 if temperature_is_useful(std_k) or isfinite(row.laps_until_hot) else 2 * std_k
        allowed_kw = min(allowed_kw, keeps_below(bounds.temperature_c + allowance_k))
        safe_kw = min(safe_kw, keeps_below(bounds.temperature_c - std_k))
    expected_rise = allowed_kw / now_kw - 1.0
    # A driver who spent all that is expected to be spare would stop short in every other race.
    safe_rise = max(safe_kw / now_kw - 1.0, 0.0)
    row.pace_advice = min(expected_rise, safe_rise, LARGEST_ADVICE)
    if expected_rise < (CALL_HYSTERESIS if row.pace_call == PaceCall.SAVE else 0.0):
        row.pace_call = PaceCall.SAVE
    elif safe_rise > HOLD_BAND - (CALL_HYSTERESIS if row.pace_call == PaceCall.PUSH else 0.0):
        row.pace_call = PaceCall.PUSH
    else:
        row.pace_call = PaceCall.HOLD
