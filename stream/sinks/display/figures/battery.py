"""The figures of the battery as it is now."""

from collections.abc import Callable

import numpy as np

from stream.formatting import NO_FIGURE
from stream.health.alarms import OVER_VOLTAGE_BEGIN_V
from stream.health.findings import CAUSES
from stream.names import printable
from stream.sinks.display.figures.figure import Figure
from stream.sinks.display.numbers import energy, show
from stream.sinks.display.scene import STALE_S, Scene, Tone

NEAR_CUT_OFF_V = 0.2  # a straight's sag can take this much more
NEAR_HOT_K = 5.0  # about a lap or two of heating


def lowest(scene: Scene) -> Figure:
    pack = scene.pack
    limit_v = pack.settings.limits.cell_min_v or pack.cell.voltage_min_v
    voltage_v = scene.row["cell_voltage_min_v"]
    label = "Mean cell" if scene.layout.representative == "pack voltage" else "Lowest cell"
    tone = "" if voltage_v is None else _tone(limit_v - voltage_v, NEAR_CUT_OFF_V)
    return Figure(
        "lowest", label, show(voltage_v, ".3f", "V"), _about_cell(scene, np.nanargmin, limit_v), tone
    )


def highest(scene: Scene) -> Figure | None:
    if scene.layout.representative:
        return None
    pack = scene.pack
    limit_v = pack.settings.limits.cell_max_v or pack.cell.voltage_max_v
    voltage_v = scene.row["cell_voltage_max_v"]
    tone = "" if voltage_v is None else _tone(voltage_v - limit_v - OVER_VOLTAGE_BEGIN_V, 0.0)
    remark = _about_cell(scene, np.nanargmax, limit_v)
    return Figure("highest", "Highest cell", show(voltage_v, ".3f", "V"), remark, tone)


def spread(scene: Scene) -> Figure | None:
    row = scene.row
    if scene.layout.cells < 2 or row["cell_voltage_min_v"] is None:
        return None
    spread_mv = 1000 * (row["cell_voltage_max_v"] - row["cell_voltage_min_v"])
    remark = f"SOC {show(row['soc_min'], '.0%')} to {show(row['soc_max'], '.0%')}"
    return Figure("spread", "Spread of the cells", show(spread_mv, ".0f", "mV"), remark)


def hottest(scene: Scene) -> Figure:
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


def energy_left(scene: Scene) -> Figure:
    row = scene.row
    value = energy(scene, row["energy_left_kwh"])
    remark = "until cut-off"
    if row["energy_left_kwh"] is not None and row["energy_left_std_kwh"] is not None:
        remark = f"± {energy(scene, 2 * row['energy_left_std_kwh'])}"
    return Figure("energy", "Usable energy", value, remark)


def soc(scene: Scene) -> Figure:
    """The pack's own SOC is not shown beside the cells', where it looks like a contradiction."""
    cell = scene.row["weakest_cell"]
    if not cell or scene.layout.representative:
        return Figure("soc", "SOC", show(scene.row["soc"], ".0%"))
    remark = f"cell {cell}, median {show(scene.row['soc_median'], '.0%')}"
    return Figure("soc", "SOC, weakest cell", show(scene.cells("soc")[cell - 1], ".0%"), remark)


def suspect(scene: Scene) -> Figure | None:
    cell = scene.row["suspect_cell"]
    if not cell:
        return None
    return Figure("suspect", "Look at", f"cell {cell}", CAUSES.get(scene.row["suspect_cause"], ""))


def power(scene: Scene) -> Figure:
    row = scene.row
    remark = f"{show(row['voltage_v'], '.0f', 'V')}, {show(row['current_a'], '.1f', 'A')}"
    return Figure("power", "Power", show(row["power_kw"], ".1f", "kW"), remark)


def limit(key: str, label: str) -> Callable[[Scene], Figure]:
    def make(scene: Scene) -> Figure:
        remark = f"for 2 s, {show(scene.row[f'{key}_10s_kw'], '.0f')} for 10 s"
        if scene.row["cell_voltage_min_v"] is None:
            remark = "needs cell voltages"
        return Figure(key, label, show(scene.row[f"{key}_2s_kw"], ".0f", "kW"), remark)

    return make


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
