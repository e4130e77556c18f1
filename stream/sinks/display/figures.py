"""The large figures, the most urgent first. A forecast says so, and is left out while it is of no use."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stream.columns import Outlook, PaceCall
from stream.formatting import NO_FIGURE, plus_minus
from stream.health.alarms import OVER_VOLTAGE_BEGIN_V
from stream.health.findings import CAUSES
from stream.health.usefulness import is_useful
from stream.names import printable
from stream.run_time import format_run_time
from stream.sinks.display.numbers import energy, show
from stream.sinks.display.scene import STALE_S, Activity, Scene, Tone

NEAR_CUT_OFF_V = 0.2  # a straight's sag can take this much more
NEAR_HOT_K = 5.0  # about a lap or two of heating
CALL_TONES: dict[int, Tone] = {PaceCall.PUSH: "good", PaceCall.HOLD: "", PaceCall.SAVE: "caution"}


class Figure(NamedTuple):
    key: str  # its name in InfluxDB
    label: str
    value: str
    remark: str = ""
    tone: Tone = ""


def figures(scene: Scene) -> list[Figure]:
    if scene.results is None:
        return []
    return [figure for make in ORDER[scene.car.activity] if (figure := make(scene))]


def _lap(scene: Scene) -> Figure | None:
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


def is_race(scene: Scene) -> bool:
    return scene.row["finish_outlook"] in (Outlook.FINISHES, Outlook.MARGINAL, Outlook.FALLS_SHORT)


def _pace(scene: Scene) -> Figure | None:
    call = scene.row["pace_call"]
    if not call:
        # It keeps its place beside the lap, so that the other figures do not move when it comes and goes.
        return Figure("pace", "Pace, forecast", NO_FIGURE, "no advice") if scene.row["lap"] else None
    value = f"{PaceCall(call).label.upper()} {show(scene.row['pace_advice'], '+.0%')}"
    return Figure("pace", "Pace, forecast", value, "energy for each lap", CALL_TONES[call])


def _lowest(scene: Scene) -> Figure:
    pack = scene.pack
    limit_v = pack.settings.limits.cell_min_v or pack.cell.voltage_min_v
    voltage_v = scene.row["cell_voltage_min_v"]
    label = "Mean cell" if scene.layout.representative == "pack voltage" else "Lowest cell"
    tone = "" if voltage_v is None else _tone(limit_v - voltage_v, NEAR_CUT_OFF_V)
    return Figure(
        "lowest", label, show(voltage_v, ".3f", "V"), _about_cell(scene, np.nanargmin, limit_v), tone
    )


def _highest(scene: Scene) -> Figure | None:
    if scene.layout.representative:
        return None
    pack = scene.pack
    limit_v = pack.settings.limits.cell_max_v or pack.cell.voltage_max_v
    voltage_v = scene.row["cell_voltage_max_v"]
    tone = "" if voltage_v is None else _tone(voltage_v - limit_v - OVER_VOLTAGE_BEGIN_V, 0.0)
    remark = _about_cell(scene, np.nanargmax, limit_v)
    return Figure("highest", "Highest cell", show(voltage_v, ".3f", "V"), remark, tone)


def _tone(excess: float, near: float) -> Tone:
    """`excess` is how far a figure is beyond its limit."""
    if excess > 0.0:
        return "bad"
    return "caution" if excess > -near else ""


def _about_cell(scene: Scene, pick: Callable[..., np.intp], limit_v: float) -> str:
    """Name the cell, and say what would make the figure mislead: an old reading, or cells without one."""
    voltage_v = scene.cells("voltage_v")
    unread = int(np.isnan(voltage_v).sum())
    if unread == len(voltage_v):
        return "no reading"
    index = int(pick(voltage_v))
    parts = [] if scene.layout.representative else [f"cell {index + 1}"]
    age_s = 0.0 if scene.read_s is None else scene.time_s - scene.read_s[index]
    if STALE_S < age_s < np.inf:
        parts.append(f"{age_s:.0f} s old")
    else:
        parts.append(f"limit {limit_v:g}")
    return ", ".join(parts + [f"{unread} unread"] * bool(unread))


def _spread(scene: Scene) -> Figure | None:
    row = scene.row
    if scene.layout.cells < 2 or row["cell_voltage_min_v"] is None:
        return None
    spread_mv = 1000 * (row["cell_voltage_max_v"] - row["cell_voltage_min_v"])
    remark = f"SOC {show(row['soc_min'], '.0%')} to {show(row['soc_max'], '.0%')}"
    return Figure("spread", "Spread of the cells", show(spread_mv, ".0f", "mV"), remark)


def _hottest(scene: Scene) -> Figure:
    hottest_c = scene.row["temperature_max_c"]
    names = scene.layout.sensor_names
    if hottest_c is None:
        return Figure(
            "hottest", "Hottest sensor", NO_FIGURE, "no valid reading" if names else "none is set up"
        )
    limit_c = scene.pack.settings.limits.temperature_max_c
    tone = _tone(hottest_c - limit_c, NEAR_HOT_K)
    readings_c = scene.thermistors_c
    parts = []
    if len(names) > 1 and readings_c is not None and np.isfinite(readings_c).any():
        parts.append(printable(names[np.nanargmax(readings_c)]))
    if tone or not parts:
        parts.append(f"limit {limit_c:g}")
    return Figure("hottest", "Hottest sensor", show(hottest_c, ".1f", "°C"), ", ".join(parts), tone)


def _heat_forecast(scene: Scene) -> Figure | None:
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


def _energy_left(scene: Scene) -> Figure:
    row = scene.row
    value = energy(scene, row["energy_left_kwh"])
    parts = [f"{show(row['soc'], '.0%')} charge"]
    if row["energy_left_kwh"] is not None and row["energy_left_std_kwh"] is not None:
        parts.insert(0, f"± {energy(scene, 2 * row['energy_left_std_kwh']).split()[0]}")
    return Figure("energy", "Usable energy", value, ", ".join(parts))


def _laps_left(scene: Scene) -> Figure | None:
    row = scene.row
    if not is_useful("laps_left", row):
        return None
    remark = (
        f"{row['laps_to_go']:.1f} to the flag" if is_race(scene) and row["laps_to_go"] else "until cut-off"
    )
    return Figure(
        "laps_left", "Laps left, forecast", plus_minus(row["laps_left"], row["laps_left_std"], 1), remark
    )


def _power(scene: Scene) -> Figure:
    row = scene.row
    remark = f"{show(row['voltage_v'], '.0f', 'V')}, {show(row['current_a'], '.1f', 'A')}"
    return Figure("power", "Power", show(row["power_kw"], ".1f", "kW"), remark)


def _mean_power(scene: Scene) -> Figure | None:
    row = scene.row
    if row["mean_power_kw"] is None:
        return None
    allowed = is_race(scene) and is_useful("target_power_kw", row)
    remark = f"forecast allows {row['target_power_kw']:.1f}" if allowed else "while driving"
    return Figure("mean_power", "Mean power", show(row["mean_power_kw"], ".1f", "kW"), remark)


def _limit(key: str, label: str) -> Callable[[Scene], Figure]:
    def make(scene: Scene) -> Figure:
        remark = f"for 2 s, {show(scene.row[f'{key}_10s_kw'], '.0f')} for 10 s"
        return Figure(key, label, show(scene.row[f"{key}_2s_kw"], ".0f", "kW"), remark)

    return make


def _car_state(scene: Scene) -> Figure | None:
    labels = [printable(label) for label in scene.car.states.values()]
    if scene.car.contactors:
        labels.insert(1, f"contactors {scene.car.contactors}")
    return Figure("car_state", "Car's state", labels[0], ", ".join(labels[1:])) if labels else None


def _last_fault(scene: Scene) -> Figure | None:
    fault = scene.car.last_fault
    if fault is None:
        watched = getattr(scene.pack.settings.signals, "faults", None)
        return Figure("car_fault", "Car's last fault", "none seen", "in this run") if watched else None
    remark = f"at {format_run_time(fault.time_s)}" + f", with {fault.others} more" * bool(fault.others)
    return Figure("car_fault", "Car's last fault", printable(fault.label), remark, "caution")


def _weakest(scene: Scene) -> Figure | None:
    cell = scene.row["weakest_cell"]
    if not cell or scene.layout.representative:
        return None
    soc = show(scene.cells("soc")[cell - 1], ".0%")
    remark = f"{soc}, median {show(scene.row['soc_median'], '.0%')}"
    return Figure("weakest", "Least charge left", f"cell {cell}", remark)


def _suspect(scene: Scene) -> Figure | None:
    cell = scene.row["suspect_cell"]
    if not cell:
        return None
    return Figure("suspect", "Look at", f"cell {cell}", CAUSES.get(scene.row["suspect_cause"], ""))


_LIMITS = (_limit("discharge_limit", "Drive limit"), _limit("charge_limit", "Regen limit"))
_CAR = (_car_state, _last_fault)
_CELLS = (_weakest, _suspect)
_RACE = (_energy_left, _laps_left, _heat_forecast, _mean_power, _power)
_DRIVING = (_lowest, _hottest, _lap, _pace, *_LIMITS, *_CAR, *_RACE, *_CELLS)
ORDER: dict[Activity, tuple[Callable[[Scene], Figure | None], ...]] = {
    Activity.DRIVING: _DRIVING,
    Activity.UNKNOWN: _DRIVING,
    Activity.RESTING: (*_DRIVING, _highest, _spread),
    Activity.CHARGING: (_highest, _spread, _lowest, _hottest, _power, _energy_left, *_CAR, *_CELLS),
}
