"""A scene as named fields, which the dashboards show just as the page and the terminal word them."""

from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

from stream.columns import PaceCall
from stream.health.usefulness import is_useful
from stream.sinks.display.figures import figures
from stream.sinks.display.figures.race import is_race
from stream.sinks.display.headline import headline
from stream.sinks.display.scene import Scene

# Each forecast that the dashboards plot, and its standard deviation. They are left out while of no use.
FORECASTS = {
    "finish_margin_kwh": "finish_margin_std_kwh",
    "temperature_forecast_c": "temperature_forecast_std_c",
    "lap_budget_kwh": None,
}
FOR_THE_DRIVER = ("pace_advice", "pace_call", "lap", "laps_left")


class DeferredFields(Mapping[str, Any]):
    """`fields_of`, worded when a sink first reads them, after the tick. It keeps the scene's block."""

    def __init__(self, scene: Scene) -> None:
        self._scene = scene

    @cached_property
    def _fields(self) -> dict[str, Any]:
        return fields_of(self._scene)

    def __getitem__(self, name: str) -> Any:
        return self._fields[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._fields)

    def __len__(self) -> int:
        return len(self._fields)


def fields_of(scene: Scene) -> dict[str, Any]:
    row = scene.row
    words, detail, _ = headline(scene)
    fields: dict[str, Any] = {"headline_text": words, "headline_remark": detail}
    for figure in figures(scene):
        fields[f"{figure.key}_text"] = figure.value
        fields[f"{figure.key}_remark"] = figure.remark
    for name, std in FORECASTS.items():
        if is_race(scene) and is_useful(name, row):
            fields |= {column: row[column] for column in (name, std) if column}
    fields["lap_energy_kwh"] = row["lap_energy_kwh"]
    fields["pace_advice"] = row["pace_advice"]
    fields["pace_call"] = PaceCall(row["pace_call"]).label if row["pace_call"] else None
    fields["lap"] = row["lap"]
    fields["laps_left"] = row["laps_left"] if is_useful("laps_left", row) else None
    return fields
