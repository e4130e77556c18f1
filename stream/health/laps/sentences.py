"""The laps in words: for events, and for the verdict."""

from collections.abc import Iterator, Mapping
from math import isfinite
from statistics import fmean
from typing import Any

from stream.formatting import plus_minus
from stream.health.laps.table import Lap, LapKind
from stream.health.usefulness import RUN_OUT_S

NO_FIX = (
    "GPS gave no position, so it shows no laps: latitude and longitude were zero, out of range or not sent. "
    "Check that the antenna sees the sky, and that [signals] latitude and longitude are in degrees."
)
FIX_LOST = "GPS has given no new position for half a minute of driving. Check its antenna and cable."
FIX_BACK = "GPS gives a position again."
NOTES = {
    LapKind.OUT: "from a standing start",
    LapKind.STOP: "with a stop",
    LapKind.ESTIMATED: "with a crossing that was missed and placed by distance",
    LapKind.IRREGULAR: "of an unusual length",
}


def describe_lap(lap: Lap) -> str:
    name = f"Lap {lap.lap}" if lap.spans == 1 else f"Laps {lap.lap} to {lap.lap + lap.spans - 1}"
    note = f", {NOTES[LapKind(lap.kind)]}," if lap.kind in NOTES else ""
    energy = _lap_energy(lap.energy_kwh) if isfinite(lap.energy_kwh) else "an unknown energy"
    return f"{name}{note} took {lap.duration_s:.1f} s and {energy}."


def describe_gate(latitude_deg: float, longitude_deg: float, loop_m: float) -> str:
    return (
        f"The car is driving laps of about {loop_m:.0f} m. They are timed at its fastest stretch, "
        f"[{latitude_deg:.6f}, {longitude_deg:.6f}]. [race] gate sets another place."
    )


def lap_sentences(summary: Mapping[str, Any]) -> list[str]:
    """For the verdict. `summary` is as in summary.json."""
    laps = summary.get("laps")
    lack = summary["missing"].get("laps")
    if not (laps and laps["table"]):
        return [lack] if lack and (lack == NO_FIX or summary["finish"]["driven_s"]) else []
    return [_driven(laps), *_ahead(laps, summary), *filter(None, [lack])]


def laps_left_text(laps: float, std: float | None) -> str:
    """An interval that would reach below zero is written from zero."""
    if std is not None and laps < 2 * std:
        return f"0 to {laps + 2 * std:.1f}"
    return plus_minus(laps, std, 1)


def _lap_energy(kwh: float) -> str:
    return f"{kwh:.3f} kWh"


def _count(laps: float) -> str:
    return f"{laps:.0f} lap{'s' * (round(laps) != 1)}"


def _driven(laps: Mapping[str, Any]) -> str:
    flying = [lap for lap in laps["table"] if lap["kind"] == LapKind.FLYING.label]
    opening = f"The car drove {_count(laps['count'])}"
    if not flying:
        return f"{opening}, with no flying lap."
    opening += f", {len(flying)} of them flying" * (len(flying) < laps["count"])
    figures = f"{fmean(lap['duration_s'] for lap in flying):.1f} s"
    if energies_kwh := [lap["energy_kwh"] for lap in flying if lap["energy_kwh"] is not None]:
        figures += f" and {_lap_energy(fmean(energies_kwh))}"
    return f"{opening}. A flying lap took {figures}{' on average' * (len(flying) > 1)}."


def _ahead(laps: Mapping[str, Any], summary: Mapping[str, Any]) -> Iterator[str]:
    outlook = summary["finish"]["outlook"]
    left = laps["laps_left"]
    if left is None or outlook == "finished":
        return
    passed_cut_off = (summary["rules"]["lowest_cell_voltage"]["broken_s"] or 0.0) >= RUN_OUT_S
    if passed_cut_off and left < 2 * (laps["laps_left_std"] or 0.0):
        return  # the pack has run out, whatever its cells recover at rest
    sentence = (
        f"Forecast: at that pace the pack lasts {laps_left_text(left, laps['laps_left_std'])} more laps"
    )
    if laps["laps_until_hot"] is not None and laps["laps_until_hot"] < left:
        limit_c = summary["rules"]["temperature"]["limit"]
        sentence += f", but reaches {limit_c:g} °C in about {_count(laps['laps_until_hot'])}"
    yield f"{sentence}."
    if outlook not in ("unknown", "not a race") and laps["budget_kwh"] is not None:
        budget = _lap_energy(laps["budget_kwh"])
        yield f"With {laps['laps_to_go']:.1f} laps to go, {budget} a lap would just reach the flag."
