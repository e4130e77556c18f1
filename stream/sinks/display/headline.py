"""The one line that is read first."""

import math
from typing import NamedTuple

from stream.columns import Outlook
from stream.formatting import plus_minus
from stream.health.outlook import may_be_a_test
from stream.sinks.display.charging import time_to_full_s
from stream.sinks.display.figures.race import will_overheat
from stream.sinks.display.numbers import energy, show
from stream.sinks.display.scene import Activity, Scene, Tone

WIDEST_TIME_STD = 0.25  # of the time to full; with more, as near the end, only its upper bound is of use
OUTLOOKS: dict[int, tuple[str, Tone]] = {
    Outlook.FINISHES: ("ENERGY TO FINISH", "good"),
    Outlook.MARGINAL: ("TOO CLOSE TO CALL", "caution"),
    Outlook.FALLS_SHORT: ("SHORT OF ENERGY", "bad"),
    Outlook.FINISHED: ("FINISHED", "good"),
}
TOO_HOT: tuple[str, Tone] = ("HEAT IS THE LIMIT", "caution")  # the energy would do


class Headline(NamedTuple):
    words: str
    detail: str
    tone: Tone = ""


def headline(scene: Scene) -> Headline:
    """Only a run that looks like the race is headlined by its finish."""
    if scene.results is None:
        return Headline("WAITING", "for the first battery frame")
    row = scene.row
    outlook = row["finish_outlook"]
    if scene.car.activity is Activity.CHARGING:
        return Headline(Activity.CHARGING.value, _charging(scene))
    if outlook == Outlook.FINISHED:
        words, tone = OUTLOOKS[outlook]
        return Headline(words, _left(scene), tone)
    if outlook in OUTLOOKS:
        words, tone = TOO_HOT if outlook == Outlook.FINISHES and will_overheat(scene) else OUTLOOKS[outlook]
        progress = show(row["race_progress"], ".0%")
        doubt = " if this is the race" * (outlook != Outlook.FINISHES and may_be_a_test(row["race_progress"]))
        return Headline(words, f"Forecast {_margin(scene)} at the flag{doubt}, {progress} done", tone)
    if outlook == Outlook.NOT_A_RACE and row["finish_margin_kwh"] is not None:
        detail = f"Forecast for a whole race at this pace: {_margin(scene)} at the flag"
    else:
        detail = _no_forecast(scene)
    return Headline(scene.car.activity.value, detail)


def _margin(scene: Scene) -> str:
    return energy(scene, scene.row["finish_margin_kwh"], scene.row["finish_margin_std_kwh"], sign=True)


def _left(scene: Scene) -> str:
    row = scene.row
    if row["energy_left_kwh"] is None:
        return "The energy left is unknown"
    return f"{energy(scene, row['energy_left_kwh'], row['energy_left_std_kwh'])} left"


def _no_forecast(scene: Scene) -> str:
    race = scene.pack.settings.race
    if scene.row["energy_left_kwh"] is None:
        return "No forecast: the energy left is unknown"
    if not (race.distance_km or race.duration_s or race.laps):
        return "A finish forecast needs [race] in the pack file"
    if scene.row["race_progress"] is None:
        return f"A finish forecast needs the car's {'laps' if race.laps else 'speed'}"
    if scene.row["finish_margin_kwh"] is None:
        return "A finish forecast needs more driving"
    return "The finish forecast is still too uncertain"


def _charging(scene: Scene) -> str:
    forecast = time_to_full_s(scene)
    if forecast is None:
        return "Time to full: the SOC is still too uncertain"
    time_s, std_s = forecast
    if std_s > WIDEST_TIME_STD * time_s:
        minutes = f"under {math.ceil((time_s + 2 * std_s) / 60)}"
    else:
        minutes = plus_minus(time_s / 60, max(std_s / 60, 0.5), 0)
    return f"Forecast: full in {minutes} min at this current, later if the charger tapers"
