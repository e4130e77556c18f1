"""The figures of the laps and the forecasts. A forecast says so, and is left out while it is of no use."""

from stream.columns import Outlook, PaceCall
from stream.formatting import NO_FIGURE, plus_minus
from stream.health.laps.sentences import laps_left_text
from stream.health.usefulness import is_useful
from stream.sinks.display.figures.figure import Figure
from stream.sinks.display.numbers import show
from stream.sinks.display.scene import Scene, Tone

CALL_TONES: dict[int, Tone] = {PaceCall.PUSH: "good", PaceCall.HOLD: "", PaceCall.SAVE: "caution"}


def is_race(scene: Scene) -> bool:
    return scene.row["finish_outlook"] in (Outlook.FINISHES, Outlook.MARGINAL, Outlook.FALLS_SHORT)


def will_overheat(scene: Scene) -> bool:
    """A forecast too wide to show still counts if all of it lies above the limit."""
    row = scene.row
    if row["temperature_forecast_c"] is None:
        return False
    allowance_k = 0.0 if is_useful("temperature_forecast_c", row) else 2 * row["temperature_forecast_std_c"]
    return row["temperature_forecast_c"] - allowance_k > scene.pack.settings.limits.temperature_max_c


def lap(scene: Scene) -> Figure | None:
    row = scene.row
    if not row["lap"]:
        return None
    label = f"Last lap (now in {row['lap']})"
    used = _lap_energy(row["lap_energy_kwh"])
    if not (is_race(scene) and is_useful("lap_budget_kwh", row)):
        return Figure("lap", label, used, "no budget")
    over = (row["lap_energy_kwh"] or 0.0) > row["lap_budget_kwh"]
    remark = f"{'over' if over else 'budget'} {_lap_energy(row['lap_budget_kwh'])}{' budget' * over}"
    return Figure("lap", label, used, remark, "caution" if over else "")


def _lap_energy(kwh: float | None) -> str:
    return show(None if kwh is None else 1000 * kwh, ".0f", "Wh")


def pace(scene: Scene) -> Figure | None:
    call = scene.row["pace_call"]
    if not call:
        # It keeps its place beside the lap, so that the other figures do not move when it comes and goes.
        return Figure("pace", "Pace, forecast", NO_FIGURE, "no advice") if scene.row["lap"] else None
    value = f"{PaceCall(call).label.upper()} {show(scene.row['pace_advice'], '+.0%')}"
    if not is_race(scene):
        return Figure("pace", "Pace, forecast", value, "if this is the race")
    for_heat = call == PaceCall.SAVE and scene.row["finish_margin_kwh"] > 0.0 and will_overheat(scene)
    remark = "to keep it cool" if for_heat else "energy for each lap"
    return Figure("pace", "Pace, forecast", value, remark, CALL_TONES[call])


def laps_left(scene: Scene) -> Figure | None:
    row = scene.row
    if not is_useful("laps_left", row):
        return None
    remark = (
        f"{row['laps_to_go']:.1f} to the flag" if is_race(scene) and row["laps_to_go"] else "until cut-off"
    )
    return Figure(
        "laps_left", "Laps left, forecast", laps_left_text(row["laps_left"], row["laps_left_std"]), remark
    )


def heat(scene: Scene) -> Figure | None:
    row = scene.row
    laps = row["laps_until_hot"]
    limit_c = scene.pack.settings.limits.temperature_max_c
    remark = "" if laps is None else f"{limit_c:g} °C in {laps:.0f} laps"
    if is_race(scene) and is_useful("temperature_forecast_c", row):
        peak_c = row["temperature_forecast_c"]
        value = f"{plus_minus(peak_c, row['temperature_forecast_std_c'], 0)} °C"
        tone: Tone = "caution" if peak_c + 2 * (row["temperature_forecast_std_c"] or 0.0) > limit_c else ""
        return Figure("heat", "Heat, forecast", value, remark or f"by the flag, limit {limit_c:g}", tone)
    if laps is None:
        return None
    return Figure("heat", "Heat, forecast", f"{laps:.0f} laps", f"until {limit_c:g} °C")


def mean_power(scene: Scene) -> Figure | None:
    row = scene.row
    if row["mean_power_kw"] is None:
        return None
    allowed = is_race(scene) and is_useful("target_power_kw", row)
    remark = f"forecast allows {row['target_power_kw']:.1f}" if allowed else "while driving"
    return Figure("mean_power", "Mean power", show(row["mean_power_kw"], ".1f", "kW"), remark)
