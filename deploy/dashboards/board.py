"""A dashboard: its variables, and its panels in rows."""

from collections.abc import Sequence

from deploy.dashboards.panels import BAD, GREY, PURPLE, SOURCE, Json
from deploy.dashboards.queries import NEWEST_PROFILE, OF_PACK, OF_RUN, PACKS_LAST_HEARD_FIRST, select

AS_QUERIED = 0
ASCENDING = 1
DESCENDING = 2


def _variable(name: str, query: str, sort: int) -> Json:
    """Until the user chooses, Grafana takes the first option."""
    return {
        "name": name,
        "label": name.capitalize(),
        "type": "query",
        "datasource": SOURCE,
        "query": query,
        "refresh": 2,  # on loading, and when the time range changes
        "sort": sort,
    }


def _tag_variable(tag: str, measurement: str, sort: int = ASCENDING) -> Json:
    return _variable(tag, f'SHOW TAG VALUES FROM "{measurement}" WITH KEY = "{tag}" WHERE {OF_PACK}', sort)


def _annotation(name: str, kinds: Sequence[str], colour: str, shown: bool = True) -> Json:
    """Events as marks on every graph, with a switch of their own."""
    columns = {"title": "kind", "text": "message_html", "tags": "severity"}
    of_kinds = " OR ".join(f"\"kind\" = '{kind}'" for kind in kinds)
    target = {
        "refId": "Anno",
        "fromAnnotations": True,
        **{"limit": 0, "matchAny": False, "tags": [], "type": ""},  # Grafana's schema asks for these
        "query": select("event", columns, f"{OF_RUN} AND ({of_kinds})", "ORDER BY time DESC LIMIT 500"),
        **{f"{label}Column": label for label in columns},
    }
    return {"name": name, "datasource": SOURCE, "enable": shown, "iconColor": colour, "target": target}


CAR_EVENTS = (
    _annotation("Faults and stops", ["car_fault", "stop"], BAD),
    _annotation("Contactors", ["contactor"], PURPLE),
    _annotation("Car's states", ["car_state"], GREY, shown=False),
)
# The default is all runs, so that a screen in the pit follows the car into its next run.
# Names come from `service`, which has points before `pack` does.
RUN = _tag_variable("run", "service", DESCENDING) | {
    "includeAll": True,
    "allValue": ".*",
    "current": {"text": "All", "value": "$__all"},
}
PACK = _variable("pack", PACKS_LAST_HEARD_FIRST, AS_QUERIED)
CELL = _tag_variable("cell", "cell")
SUMMARISED_CELL = _tag_variable("cell", "cell_summary")  # a season has too many series in `cell` to list
PROFILE = _variable("profile", NEWEST_PROFILE, AS_QUERIED) | {"hide": 2, "skipUrlSync": True}
DATABASE = {"name": "source", "label": "Database", "type": "datasource", "query": "influxdb"}
LINKS = {
    "type": "dashboards",
    "title": "packlens",
    "tags": ["packlens"],
    "includeVars": True,
    "keepTime": False,
    "asDropdown": False,
    "targetBlank": False,
    "icon": "dashboard",
    "tooltip": "",
}


def board(
    name: str,
    about: str,
    rows: Sequence[tuple[int, Sequence[tuple[int, Json]]]],
    since: str = "now-45m",
    refresh: str = "5s",  # a stock Grafana refuses a dashboard that asks for less
    variables: Sequence[Json] = (),
    annotations: Sequence[Json] = (),
) -> Json:
    """Each row is its height, and its panels with their widths out of 24."""
    panels: list[Json] = []
    y = 0
    for height, row in rows:
        x = 0
        for width, panel in row:
            panels.append(
                {"id": len(panels) + 1, "gridPos": {"x": x, "y": y, "w": width, "h": height}, **panel}
            )
            x += width
        y += height
    return {
        "uid": f"packlens-{name.lower()}",
        "title": name,
        "description": about,
        "tags": ["packlens"],
        "schemaVersion": 42,
        "timezone": "browser",
        "graphTooltip": 1,  # one crosshair for all graphs
        "time": {"from": since, "to": "now"},
        "refresh": refresh,
        "timepicker": {"refresh_intervals": ["1s", "2s", "5s", "30s", "5m"]},
        "links": [LINKS],
        "templating": {"list": [DATABASE, PACK, RUN, *variables]},
        **({"annotations": {"list": list(annotations)}} if annotations else {}),
        "panels": panels,
    }
