"""Grafana's core panels, in one style. Every query comes back as one table, with its columns' labels."""

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import Any, TypeAlias

from deploy.dashboards.queries import KEEP_ROW, Columns, latest, over_time

Json: TypeAlias = dict[str, Any]
Query: TypeAlias = Callable[..., str]  # of a measurement, its columns and `each`

SOURCE = {"type": "influxdb", "uid": "${source}"}
# Okabe and Ito's colours, which colour-blind eyes tell apart. A state always has its word as well.
BLUE = "#0072B2"
SKY = "#56B4E9"
ORANGE = "#E69F00"
VERMILION = "#D55E00"
PURPLE = "#CC79A7"
RED = "#C4162A"
GREY = "#808080"
GOOD = BLUE
CAUTION = ORANGE
BAD = VERMILION
LINES = (SKY, ORANGE, PURPLE, "#009E73")
STALE_S = 10  # a slow database and a clock set from its whole seconds explain up to half of this
KWH = "suffix:kWh"
KW = "suffix:kW"
AH = "suffix:Ah"
MILLIOHM = "suffix:mΩ"
SHARE = "percentunit"
TO_CELL = {
    "title": "Show this cell",
    "url": "/d/packlens-cells?${source:queryparam}&${pack:queryparam}&${run:queryparam}"
    "&${__url_time_range}&var-cell=${__data.fields.cell}",
}


def words(names: Mapping[Any, str], colours: Mapping[Any, str] | None = None) -> Json:
    """Show each value as a word, and perhaps in a colour."""
    options = {str(value): {"text": text} for value, text in names.items()}
    for value, colour in (colours or {}).items():
        options.setdefault(str(value), {"text": str(value)})["color"] = colour
    return {"type": "value", "options": options}


def override(label: str, **properties: Any) -> Json:
    """Set one column's properties. `custom_width` stands for `custom.width`."""
    return {
        **_column(label),
        "properties": [{"id": key.replace("_", "."), "value": value} for key, value in properties.items()],
    }


def panel(
    kind: str,
    title: str,
    query: str,
    options: Json,
    defaults: Json,
    overrides: Sequence[Json] = (),
    about: str = "",
    sort: tuple[str, bool] | None = None,
    hide: Sequence[str] = (),
) -> Json:
    """`sort` is a column and whether it descends."""
    steps: list[Json] = []
    if sort:
        steps.append({"id": "sortBy", "options": {"sort": [{"field": sort[0], "desc": sort[1]}]}})
    steps.append({"id": "organize", "options": {"excludeByName": dict.fromkeys([KEEP_ROW, *hide], True)}})
    target = {"refId": "A", "datasource": SOURCE, "rawQuery": True, "resultFormat": "table", "query": query}
    return {
        "type": kind,
        "title": title,
        "description": about,
        "datasource": SOURCE,
        "targets": [target],
        "transformations": steps,
        "fieldConfig": {"defaults": {"noValue": "unknown", **defaults}, "overrides": list(overrides)},
        "options": options,
    }


def _stat_options(fields: str, text: str, colour: str, **reduction: Any) -> Json:
    return {
        "reduceOptions": {"calcs": ["last"], "fields": fields, **reduction},
        "textMode": text,
        "colorMode": colour,
        "graphMode": "none",
        "justifyMode": "center",
        "orientation": "auto",
        "wideLayout": False,
        "showPercentChange": False,
        "percentChangeColorMode": "standard",
    }


def now(
    title: str,
    measurement: str,
    columns: Columns,
    unit: str = "none",
    decimals: int = 0,
    about: str = "",
    mappings: Sequence[Json] = (),
    overrides: Sequence[Json] = (),
    coloured: bool = False,
) -> Json:
    """The newest values in large figures. Only a state is coloured."""
    text = "value_and_name" if len(columns) > 1 else "value"
    options = _stat_options(f"/^({'|'.join(columns)})$/", text, "background_solid" if coloured else "none")
    defaults: Json = {"unit": unit, "decimals": decimals, "mappings": list(mappings)}
    defaults["color"] = {"mode": "fixed", "fixedColor": GREY}
    return panel("stat", title, latest(measurement, columns), options, defaults, overrides, about)


def worded(
    title: str,
    key: str,
    about: str = "",
    parts: Sequence[str] = ("text", "remark"),
    colours: Mapping[str, str] | None = None,
) -> Json:
    """A figure over its remark, in the words of the live page. `key` names it in `stream.sinks.display`."""
    options = _stat_options(f"/^({'|'.join(parts)})$/", "value", "background_solid" if colours else "none")
    options["orientation"] = "horizontal"
    defaults: Json = {"noValue": "–", "color": {"mode": "fixed", "fixedColor": GREY}}
    defaults["mappings"] = [words({}, colours)] if colours else []
    query = latest("display", {part: f"{key}_{part}" for part in parts})
    return panel("stat", title, query, options, defaults, about=about)


def last_heard(measurement: str) -> Json:
    """The newest point's age. InfluxQL cannot compute with times, so Grafana does."""
    about = (
        "How long before the end of the time range the car was last heard. Every large figure is from that "
        f"moment. From {STALE_S} s it is red: the car is off or out of range."
    )
    steps = [{"value": None, "color": GOOD}, {"value": STALE_S, "color": RED}]
    defaults = {
        "unit": "suffix:s ago",
        "decimals": 0,
        "noValue": "not in this time range",
        "color": {"mode": "thresholds"},
        "thresholds": {"mode": "absolute", "steps": steps},
        "mappings": [{"type": "special", "options": {"match": "null+nan", "result": {"color": RED}}}],
    }
    options = _stat_options("/^Age$/", "value", "background_solid")
    age = panel("stat", "Last heard", latest(measurement, {}), options, defaults, about=about)
    age["transformations"][:0] = [
        {
            "id": "convertFieldType",
            "options": {"conversions": [{"targetField": "Time", "destinationType": "number"}]},
        },
        _calculated("age_ms", {"fixed": "${__to}"}, "-", _column("Time")),
        _calculated("Age", _column("age_ms"), "/", {"fixed": "1000"}),
    ]
    return age


def _column(name: str) -> Json:
    return {"matcher": {"id": "byName", "options": name}}


def _calculated(name: str, left: Json, operator: str, right: Json) -> Json:
    binary = {"left": left, "operator": operator, "right": right}
    return {"id": "calculateField", "options": {"mode": "binary", "binary": binary, "alias": name}}


def tiles(
    title: str,
    expression: str,
    decimals: int,
    about: str = "",
    measurement: str = "cell",
    query: Query = latest,
) -> Json:
    """A tile for each cell, coloured from the lowest value (dark) to the highest (bright)."""
    options = _stat_options("/^value$/", "value_and_name", "background_solid", values=True, limit=4096)
    defaults: Json = {"decimals": decimals, "color": {"mode": "continuous-viridis"}, "noValue": "?"}
    text = query(measurement, {"value": expression}, each="cell")
    about = f"Dark is the pack's lowest and bright its highest, however close they are. {about}".strip()
    name = override("cell", unit="string")  # or the tile's name, and its link, would be formatted as a number
    defaults |= {"unit": "none", "links": [TO_CELL]}
    return panel("stat", title, text, options, defaults, [name], about, ("cell", False), ["Time"])


def graph(title: str, query: str, labels: Sequence[str], unit: str, about: str = "", **custom: Any) -> Json:
    """Lines over time. Labels that end in ", high" and ", low" are a band around the line of that name."""
    lines = [label for label in labels if not label.endswith((", high", ", low"))]
    overrides = []
    for number, (label, colour) in enumerate(zip(lines, cycle(LINES))):
        paint = {"mode": "fixed", "fixedColor": colour}
        dashes = {"fill": "dash", "dash": [12 // number, 4]} if number else {"fill": "solid"}
        overrides.append(override(label, color=paint, custom_lineStyle=dashes))
        if f"{label}, high" in labels:
            hidden = {"legend": True, "tooltip": False, "viz": False}
            edge = {"color": paint, "custom_lineWidth": 0, "custom_hideFrom": hidden}
            fill = {"custom_fillBelowTo": f"{label}, low", "custom_fillOpacity": 25}
            overrides += [override(f"{label}, high", **edge, **fill), override(f"{label}, low", **edge)]
            about = f"{about} The band is two standard deviations either way.".strip()
    options = {
        "legend": {"showLegend": True, "displayMode": "list", "placement": "bottom", "calcs": []},
        "tooltip": {"mode": "multi", "sort": "none"},
    }
    # A silence of more than five seconds is a gap in the line.
    style = {"drawStyle": "line", "lineWidth": 2, "showPoints": "never", "spanNulls": 5000, **custom}
    defaults = {"unit": unit, "custom": style}
    return panel("timeseries", title, query, options, defaults, overrides, about, ("Time", False))


def lines(title: str, measurement: str, columns: Columns, unit: str, about: str = "") -> Json:
    return graph(title, over_time(measurement, columns), list(columns), unit, about)


def table(
    title: str,
    query: str,
    overrides: Sequence[Json] = (),
    about: str = "",
    sort: tuple[str, bool] | None = None,
    hide: Sequence[str] = (),
    empty: str = "–",
) -> Json:
    """`empty` stands for an unknown value, and for a table without rows."""
    options = {"showHeader": True, "frameIndex": 0, "cellHeight": "sm"}
    style = {"align": "auto", "cellOptions": {"type": "auto"}, "inspect": False, "minWidth": 60}
    return panel(
        "table", title, query, options, {"custom": style, "noValue": empty}, overrides, about, sort, hide
    )


def events(query: str) -> Json:
    severity = words({}, {"critical": BAD, "warning": CAUTION, "cleared": GOOD})
    paint = {"mode": "fixed", "fixedColor": "transparent"}
    background = {"type": "color-background", "mode": "basic"}
    overrides = [
        override("Time", custom_width=170),
        override(
            "Severity", mappings=[severity], color=paint, custom_cellOptions=background, custom_width=90
        ),
        override("Cell", custom_width=60),
        override("Message", custom_wrapText=True),
    ]
    return table("Events, newest first", query, overrides)
