"""The laps as values for summary.json. Its `table` is also laps.csv."""

from math import isnan, nan
from typing import Any

from stream.columns import PaceCall, PackRow
from stream.health.bounds import Bounds
from stream.health.laps.counter import LapCounter
from stream.health.laps.sentences import NO_FIX
from stream.health.laps.table import LapKind
from stream.health.laps.timer import Source, gate_deg
from stream.health.usefulness import laps_are_useful
from stream.records import flatten

LAP_COLUMNS = (
    "lap", "start_s", "duration_s", "distance_km", "energy_kwh", "regen_kwh",
    "power_max_kw", "voltage_min_v", "temperature_max_c", "soc_end", "kind", "budget_kwh",
)  # fmt: skip


def summarise_laps(counter: LapCounter, bounds: Bounds, row: PackRow) -> dict[str, Any] | None:
    """None for a car that has no way to count laps."""
    if not bounds.has_laps:
        return None
    laps = counter.table.all()
    columns = {key.rpartition(".")[2]: values.tolist() for key, values in flatten({"lap": laps}).items()}
    columns["kind"] = [LapKind(kind).label for kind in columns["kind"]]
    source = Source(counter.timer.source)
    return {
        "source": source.label if source else None,
        "gate_deg": gate_deg(counter.timer, bounds),
        "count": int(laps["spans"].sum()),
        "flying": columns["kind"].count(LapKind.FLYING.label),
        "race_laps": bounds.laps,
        "laps_to_go": row.laps_to_go,
        "budget_kwh": row.lap_budget_kwh,
        "laps_left": row.laps_left if laps_are_useful(row.laps_left, row.laps_left_std, row.lap) else nan,
        "laps_left_std": row.laps_left_std,
        "laps_until_hot": row.laps_until_hot,
        "pace_advice": row.pace_advice,
        "pace_call": PaceCall(row.pace_call).label if row.pace_call else None,
        "table": [{name: columns[name][k] for name in LAP_COLUMNS} for k in range(len(laps))],
    }


def laps_lack(counter: LapCounter, bounds: Bounds) -> str | None:
    """Why a car that is set up for laps has none, or what its GPS lacks."""
    timer = counter.timer
    if bounds.has_gps and isnan(timer.gps.latitude_deg):
        return NO_FIX
    if not bounds.has_laps:
        if isnan(bounds.laps) and isnan(bounds.lap_m):
            return None
        return (
            "Laps cannot be counted: set [signals] lap, or latitude and longitude, "
            "or else [signals] speed with [race] lap_km."
        )
    if not timer.now.driven_s:
        return None
    if bounds.has_lap_signal and timer.source != Source.SIGNAL:
        return (
            "[signals] lap marked no lap. It must be a counter or a beacon: "
            "a signal that holds still during a lap, and changes at the line."
        )
    if timer.source == Source.FOUND_GATE and not isnan(bounds.gate_latitude_deg):
        return (
            "The car was lapping without crossing [race] gate, so another gate was used. Check its position."
        )
    if len(counter.table.all()):
        return None
    if timer.now.unfixed_s > 0.5 * timer.now.driven_s:
        return (
            "No lap was found: GPS gave no new position for most of the drive. Check its antenna and cable."
        )
    if timer.source == Source.NONE and isnan(bounds.gate_latitude_deg):
        return "No lap was found: the car has not driven the same loop twice."
    return "The car has not completed a lap."
