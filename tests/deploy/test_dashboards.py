"""No Grafana server runs here: the files meet its schema, its display code and a real InfluxDB."""

import json
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import jsonschema
import numpy as np
import pyarrow.parquet as pq
import pytest

from benchmarks.rig.adapter import Adapter
from benchmarks.rig.car import Running, write_pack
from benchmarks.rig.grafana import ask, on_opening, options_of
from deploy.dashboards.files import FOLDER, render
from deploy.dashboards.panels import GOOD, RED
from replay.simulate.demo import record
from replay.simulate.endurance import Scenario
from stream.events import Kind
from stream.health.limits import BOUND_BY
from stream.sinks.influx import line_protocol
from stream.sinks.influx.writer import InfluxWriter
from stream.sinks.telemetry import Row, Update, UpdateBuilder, microseconds
from tests.support.health import made_up_health
from tests.support.needs import program
from tests.support.servers import InfluxDB, Mosquitto

pytestmark = pytest.mark.xdist_group("dashboards")
BOARDS = {path.stem: json.loads(path.read_text("utf-8")) for path in sorted(FOLDER.glob("*.json"))}
NPM = Path(__file__).with_name("grafana")
DEMO = {"pack": "demo", "run": "endurance", "cell": "0001"}
DEMO_HEALTH = made_up_health(['Cell 2 <b>is</b> "small" ${pack}.', "Second."])


def panel(board, title):
    (found,) = [panel for panel in BOARDS[board]["panels"] if panel["title"] == title]
    return found


def annotations(board):
    return BOARDS[board].get("annotations", {}).get("list", [])


def query_of(panel):
    (target,) = panel["targets"]
    return target["query"]


def labels(panel):
    outer = query_of(panel).partition(" FROM ")[0]
    return [label for label in re.findall(r' AS "([^"]+)"', outer) if label != "keep_row"]


def read(database, board, titles=None, to_s=None, **chosen):
    """Open a dashboard, and return {title: {column: [shown value]}}. Each value has a text and a colour."""
    to_s = to_s or time.time()
    chosen = on_opening(database, BOARDS[board], **chosen)
    panels = [one for one in BOARDS[board]["panels"] if titles is None or one["title"] in titles]
    jobs = [
        {
            "panel": one,
            "fields": as_table(ask(database, query_of(one), to_s=to_s, **chosen)),
            "to_ms": 1000 * to_s,
        }
        for one in panels
    ]
    command = [program("node", "nodejs"), "render.js"]
    shown = subprocess.run(
        command, cwd=NPM, input=json.dumps(jobs), stdout=subprocess.PIPE, text=True, check=True
    )
    return dict(zip([one["title"] for one in panels], json.loads(shown.stdout), strict=True))


def as_table(rows):
    """The fields that Grafana's InfluxDB data source makes for the format "table"."""
    if not rows:
        return []
    fields = [{"name": "Time", "type": "time", "values": [row["time"] // 1000 for row in rows]}]
    for name in [name for name in rows[0] if name != "time"]:
        values = [row[name] for row in rows]
        kind = "string" if any(isinstance(value, str) for value in values) else "number"
        fields.append({"name": name, "type": kind, "values": values, "config": {"displayNameFromDS": name}})
    return fields


def texts(shown):
    return {column: [value["text"] for value in values] for column, values in shown.items()}


def empty_columns(influxdb, panel, **chosen):
    rows = ask(influxdb, query_of(panel), **chosen)
    assert rows, panel["title"]
    return [label for label in labels(panel) if all(row[label] is None for row in rows)]


@pytest.fixture(scope="module")
def schemas():
    """Made from Grafana's own types. It installs what package.json pins, which `read` needs too."""
    made, recipes = NPM / "node_modules" / "schemas.json", [NPM / "package.json", NPM / "schemas.js"]
    if not made.exists() or any(recipe.stat().st_mtime > made.stat().st_mtime for recipe in recipes):
        options = ["--no-package-lock", "--no-audit", "--no-fund", "--ignore-scripts"]
        subprocess.run([program("npm", "npm"), "install", *options], cwd=NPM, check=True)
        subprocess.run([program("node", "nodejs"), "schemas.js"], cwd=NPM, check=True)
    return {
        name: jsonschema.Draft7Validator(schema) for name, schema in json.loads(made.read_bytes()).items()
    }


@pytest.fixture(scope="module")
def database(tmp_path_factory):
    with InfluxDB(tmp_path_factory.mktemp("influxdb")) as server:
        yield server


@pytest.fixture(scope="module")
def demo(database, tmp_path_factory):
    """The demo's folder, once it has been replayed into the database."""
    out = tmp_path_factory.mktemp("demo")
    command = [sys.executable, "-m", "packlens", "demo", "--out", out, "--influx", database.url]
    subprocess.run(command, check=True)
    write(database, out, "demo", Update("endurance", health=[(microseconds(time.time()), DEMO_HEALTH)]))
    yield out
    shutil.rmtree(out)


def test_the_files_are_what_their_source_writes():
    assert {path.name: path.read_text("utf-8") for path in FOLDER.iterdir()} == render()
    assert set(BOARDS) == {"race", "cells", "season", "service"}


@pytest.mark.parametrize("name", BOARDS)
def test_a_dashboard_passes_grafanas_schema(schemas, name):
    # The schema knows only the annotations of Grafana's own data source, so InfluxDB's keys are left out.
    own = ("limit", "matchAny", "tags", "type")
    marks = [mark | {"target": {key: mark["target"][key] for key in own}} for mark in annotations(name)]
    schemas["dashboard"].validate(BOARDS[name] | {"annotations": {"list": marks}})
    for panel in BOARDS[name]["panels"]:
        schemas[panel["type"]].validate(panel["options"])
        fields = panel["fieldConfig"]
        if custom := fields["defaults"].get("custom"):
            schemas[f"{panel['type']} fields"].validate(custom)
        for setting in (setting for override in fields["overrides"] for setting in override["properties"]):
            group, _, key = setting["id"].rpartition(".")
            if group:
                schemas[f"{panel['type']} fields"].validate({**custom, key: setting["value"]})
            else:
                alone = {
                    "type": "stat",
                    "fieldConfig": {"defaults": {key: setting["value"]}, "overrides": []},
                }
                schemas["dashboard"].validate({**BOARDS[name], "annotations": {}, "panels": [alone]})


def test_the_schema_refuses_a_misspelt_setting(schemas):
    first = BOARDS["race"]["panels"][0]
    board = {**BOARDS["race"], "annotations": {}}
    assert schemas["dashboard"].is_valid({**board, "panels": [first]})
    assert not schemas["dashboard"].is_valid({**board, "panels": [{**first, "gridpos": {}}]})
    assert not schemas["stat"].is_valid({**first["options"], "colorMode": "backgrund"})


@pytest.mark.parametrize("name", BOARDS)
def test_panels_fill_their_rows_and_style_only_columns_that_they_have(name):
    panels = BOARDS[name]["panels"]
    for y in {panel["gridPos"]["y"] for panel in panels}:
        assert sum(panel["gridPos"]["w"] for panel in panels if panel["gridPos"]["y"] == y) == 24
    for panel in panels:
        columns = {"Time", *labels(panel), *re.findall(r'GROUP BY "(\w+)"', query_of(panel))}
        styled = {override["matcher"]["options"] for override in panel["fieldConfig"]["overrides"]}
        sorts = [
            step["options"]["sort"][0]["field"] for step in panel["transformations"] if step["id"] == "sortBy"
        ]
        assert styled | set(sorts) <= columns, panel["title"]


@pytest.mark.parametrize("run", ["endurance", None])
def test_every_panel_has_rows_and_values_after_the_demo(database, demo, run):
    empty = {
        (name, panel["title"]): empty_columns(database, panel, **chosen)
        for name, board in BOARDS.items()
        for chosen in [on_opening(database, board, pack="demo", run=run)]
        for panel in board["panels"]
    }
    # The service's figures are tested live, below. Past the flag the forecasts have ended.
    unknown = {place: columns for place, columns in empty.items() if columns and place[0] != "service"}
    assert unknown == {
        ("race", "Heat, forecast"): ["text", "remark"],
        ("race", "Car's last fault"): ["text", "remark"],  # the simulated car sends no faults
        ("season", "Resistance, % of the median cell's"): ["value"],  # the made-up profile has none
    }


def test_the_variables_offer_the_demos_names(database, demo):
    offered = {"pack": ["demo"], "run": ["endurance"], "cell": [f"{cell:04d}" for cell in range(1, 141)]}
    for board in BOARDS.values():
        variables = [variable for variable in board["templating"]["list"] if variable["type"] == "query"]
        assert [variable["name"] for variable in variables][:2] == ["pack", "run"]
        for variable in variables[:3]:
            values = options_of(database, variable, **DEMO)
            assert "demo" in values if variable["name"] == "pack" else values == offered[variable["name"]]


def test_the_panels_show_the_replays_own_figures(database, demo):
    def rows(board, title):
        return ask(database, query_of(panel(board, title)), **DEMO)

    last = pq.read_table(demo / "pack.parquet")[-1:].to_pylist()[0]
    (left,) = rows("race", "Left")
    assert left["energy"] == pytest.approx(last["energy_left_kwh"], rel=1e-5)
    assert rows("race", "Cells")[0]["weakest"] == last["weakest_cell"]

    tiles = sorted(rows("cells", "Resistance, mΩ"), key=lambda row: row["cell"])
    at = [("time_s", "==", tiles[0]["keep_row"])]
    cells = pq.read_table(demo / "cells.parquet", filters=at, columns=["resistance_ohm", "soh_capacity"])
    assert tiles[0]["keep_row"] > last["time_s"] - 1.01
    assert [row["value"] for row in tiles] == pytest.approx(
        1000 * cells["resistance_ohm"].to_numpy(), rel=1e-5
    )
    (worst,) = rows("season", "Capacity health after each run")
    assert worst["Worst cell"] == pytest.approx(cells["soh_capacity"].to_numpy().min(), rel=1e-5)
    assert worst["time"] == tiles[0]["time"]


def test_a_person_reads_the_demos_figures_with_their_units(database, demo, schemas):
    boards = {name: read(database, name, pack="demo") for name in BOARDS}
    last = pq.read_table(demo / "pack.parquet")[-1:].to_pylist()[0]

    race = {title: texts(shown) for title, shown in boards["race"].items()}
    assert boards["race"]["Outlook"] == {"text": [{"text": "FINISHED", "colour": GOOD}]}
    assert race["Left"]["SOC"] == [f"{100 * last['soc']:.0f}%"]
    assert race["Cells"]["weakest"] == [str(last["weakest_cell"])]
    assert race["Discharge limit"]["set by"] == [BOUND_BY[last["discharge_limit_10s_by"]]]
    assert int(race["Emptiest cells"]["cell"][0]) in range(1, 141)
    emptiest = [float(text.rstrip("%")) for text in race["Emptiest cells"]["SOC"]]
    assert emptiest == sorted(emptiest) and emptiest[0] == pytest.approx(100 * last["soc_min"], abs=0.2)
    assert list(boards["cells"]["SOC, %"]) == [f"{cell:04d}" for cell in range(1, 141)]

    season = {title: texts(shown) for title, shown in boards["season"].items()}
    assert list(season)[:2] == ["Verdict", "Findings, gravest first"]
    assert season["Verdict"]["Verdict"] == ["Replace cell 2. Nothing is getting worse."]
    assert season["Findings, gravest first"] == {
        "Cause": ["Lost parallel cell"] * 2,
        "Cells": ["2, 3"] * 2,
        "Finding": [finding["message"] for finding in DEMO_HEALTH["findings"]],
        "To be won": ["1.25 kWh"] * 2,
    }
    assert season["Capacity, % of the median cell's"] == {
        "0001": ["100.0"],
        "0002": ["83.0"],
        "0003": ["100.0"],
    }
    assert season["Runs, newest first"]["Distance"] == [f"{last['distance_km']:.1f} km"]

    for name, panels in boards.items():
        for title, shown in panels.items():
            said = {text for column in texts(shown).values() for text in column}
            assert said and "keep_row" not in shown, (name, title)
            assert not [text for text in said if re.search("NaN|undefined|null|Infinity", text)], (
                name,
                title,
            )


def test_in_the_race_a_person_reads_the_pages_words_with_the_replays_figures(database, demo, schemas):
    (point,) = database.query("SELECT time_s FROM pack WHERE pack = 'demo' AND time_s = 600")
    at = [("time_s", "==", 600.0)]
    (row,) = pq.read_table(demo / "pack.parquet", filters=at).to_pylist()
    cells = pq.read_table(demo / "cells.parquet", filters=at, columns=["voltage_v"])["voltage_v"].to_numpy()
    to_s = point["time"] / 1e6 + 0.05

    race = {title: texts(shown) for title, shown in read(database, "race", to_s=to_s, pack="demo").items()}

    (stored,) = database.query("SELECT * FROM pack WHERE pack = 'demo' AND time_s = 600")
    for column in ("finish_margin_kwh", "finish_margin_std_kwh"):
        assert stored[column] == pytest.approx(row[column], rel=1e-5)
    margin = f"{row['finish_margin_kwh']:+.2f} ± {2 * row['finish_margin_std_kwh']:.2f} kWh"
    assert race["Forecast"]["remark"] == [f"Forecast {margin} at the flag, {row['race_progress']:.0%} done"]
    assert race["Lowest cell"]["text"] == [f"{cells.min():.3f} V"]
    assert race["Lowest cell"]["remark"] == [f"cell {cells.argmin() + 1}, limit 2.5"]
    assert race["Hottest sensor"]["text"] == [f"{row['temperature_max_c']:.1f} °C"]
    assert race["Last lap"]["text"] == [f"{1000 * row['lap_energy_kwh']:.0f} Wh"]
    assert f"{1000 * row['lap_budget_kwh']:.0f} Wh" in race["Last lap"]["remark"][0]
    assert race["Pace, forecast"]["text"][0].endswith(f"{row['pace_advice']:+z.0%}")


def test_no_graph_draws_a_forecast_whose_interval_is_useless(database, demo):
    table = pq.read_table(demo / "pack.parquet", columns=["temperature_forecast_std_c"])
    drawn = ask(database, query_of(panel("race", "Temperature, forecast")), **DEMO)
    widths = [
        row["Peak by the flag, high"] - row["Peak by the flag"] for row in drawn if row["Peak by the flag"]
    ]

    assert widths and max(widths) <= 10.001 < 2 * np.nanmax(table[0].to_numpy())


def test_the_cars_events_mark_the_graphs_and_stay_text(database, tmp_path):
    events = [
        Kind.CAR_STATE.begins(1.0, "State is <b>on</b>."),
        Kind.CAR_FAULT.begins(2.0, "A & B failed."),
        Kind.CAR_FAULT.begins(2.0, "C failed."),
        Kind.CONTACTOR.begins(2.0, "The contactors are open."),
        Kind.HOT_CELL.begins(3.0, "Cell 1 is hot.", 1),
    ]
    stamped = UpdateBuilder(write_pack(tmp_path, 2)).stamp(events, time.time() - 60)
    write(database, tmp_path, "marked", Update("one", events=stamped))

    marks = {
        mark["name"]: [row["text"] for row in ask(database, mark["target"]["query"], pack="marked", run=None)]
        for mark in annotations("race")
    }

    assert marks == {
        "Faults and stops": ["C failed.", "A &amp; B failed."],
        "Contactors": ["The contactors are open."],
        "Car's states": ["State is &lt;b&gt;on&lt;/b&gt;."],
    }
    assert annotations("cells") == annotations("race")


@pytest.mark.parametrize(
    ("age_s", "text", "colour"),
    [(3, "3 s ago", GOOD), (44, "44 s ago", RED), (7200, "not in this time range", RED)],
)
def test_last_heard_counts_seconds_and_turns_red(database, schemas, tmp_path, age_s, text, colour):
    heard_s = round(time.time()) - 90_000
    name = f"heard {age_s}"
    write(database, tmp_path, name, Update("one", [Row(microseconds(heard_s), 0.0, {"soc": 0.5})]))

    shown = read(database, "race", ["Last heard"], heard_s + age_s, pack=name)["Last heard"]
    assert list(shown.values()) == [[{"text": text, "colour": colour}]]


def test_the_dashboards_open_on_the_pack_last_heard(database, demo, tmp_path):
    for name, age_s in (("zeta", -9), ("alpha", 30 * 86_400), ("zeta", 60 * 86_400), ("omega", -5)):
        write_run(database, tmp_path, name, "one", [1.0], age_s)

    for board in BOARDS.values():
        options = options_of(database, board["templating"]["list"][1])
        assert on_opening(database, board)["pack"] == "zeta"
        assert [name for name in options if name in ("alpha", "demo", "omega")] == ["omega", "demo", "alpha"]


def test_a_stock_grafana_allows_every_refresh_rate():
    assert {board["refresh"] for board in BOARDS.values()} == {"5s", ""}


def test_a_mended_packs_old_findings_are_gone(database, tmp_path):
    findings = query_of(panel("season", "Findings, gravest first"))
    time_us = microseconds(time.time() - 100)
    # The second replaces the first at the same instant, as when a log is replayed again.
    for later_us, messages in ((0, ["A", "B", "C"]), (0, ["B"]), (10**6, [])):
        write(
            database,
            tmp_path,
            "mended",
            Update("one", health=[(time_us + later_us, made_up_health(messages))]),
        )
        rows = ask(database, findings, **on_opening(database, BOARDS["season"], pack="mended"))
        assert [row["Finding"] for row in sorted(rows, key=lambda row: row["rank"])] == messages


def test_a_replay_writes_its_summary_once_and_the_season_never_searches_every_cell(database, demo):
    assert len(database.query("SELECT * FROM run_summary WHERE pack = 'demo'")) == 1
    assert len(database.query("SELECT * FROM cell_summary WHERE pack = 'demo'")) == 140
    for query in map(query_of, BOARDS["season"]["panels"]):
        assert 'FROM "cell"' not in query or "${cell:regex}" in query


def test_every_figure_of_the_service_comes_from_a_live_run(database, schemas, tmp_path):
    with Mosquitto(tmp_path / "broker") as broker:
        settings = {"name": "live", "influx.url": database.url, "mqtt.url": broker.url}
        pack = write_pack(tmp_path, 8, settings)
        frames, _ = record(pack, Scenario(duration_s=150))
        asked_s = 0.0

        def all_shown():
            nonlocal asked_s
            if time.monotonic() < asked_s + 1 or not service.alive():
                return False
            asked_s = time.monotonic()
            ages = ask(database, query_of(panel("service", "Age of the signals")), pack="live", run=None)
            return sum(row["Temperature"] is not None for row in ages) > 1

        with Adapter(pack.settings.bus.channel) as adapter, Running(pack) as service:
            while not adapter.openings and service.alive():
                time.sleep(0.05)
            adapter.play(frames, 0, 150, all_shown)
    panels = BOARDS["service"]["panels"]
    empty = {label for one in panels for label in empty_columns(database, one, pack="live", run=None)}
    assert empty <= {"Cell"}  # of an event: these sound cells raise none
    healthy = {"Service": "online", "Bus": "receiving", "Broker": "connected", "Disk": "writing"}
    assert read(database, "service", healthy, pack="live") == {
        title: {title: [{"text": text, "colour": GOOD}]} for title, text in healthy.items()
    }


def write_run(database, tmp_path, name, run, energies, age_s=60):
    """A second for each energy left, with two cells whose health is that figure and one more."""
    times = [round((time.time() - age_s + second) * 1e6) for second in range(len(energies))]
    pack = [Row(at, 0.0, {"energy_left_kwh": left}) for at, left in zip(times, energies, strict=True)]
    health = np.array([energies[0], energies[0] + 1])
    cells = [Row(times[0], 0.0, {"soh_capacity": health, "soh_resistance": health})]
    write(
        database,
        tmp_path,
        name,
        Update(run, pack, cells, status=[(times[0], {"ticks": 1})], summary=cells[0]),
    )


def write(database, folder, name, update):
    writer = InfluxWriter(write_pack(folder / "writer", 2, {"influx.url": database.url}))
    assert writer.write([line.encode() for line in line_protocol.encode(name, update)]) == []
    writer.close()


def test_names_stay_text_in_every_query(database, tmp_path):
    names = [
        'Bob\'s "best"',
        "a/b",
        "a.b",
        "a+b (2)",
        ".*",
        "x|a",
        "x/ OR 1=1; --",
        r"C:\logs\/d",
        "Zürich $5",
    ]
    for number, name in enumerate(names):
        write_run(database, tmp_path, name, name, [float(number)])
    left = query_of(panel("race", "Left"))
    runs = BOARDS["race"]["templating"]["list"][2]["query"]
    for number, name in enumerate(names):
        assert [row["energy"] for row in ask(database, left, pack=name, run=name)] == [number]
        assert [row["value"] for row in ask(database, runs, pack=name)] == [name]
    for board in BOARDS.values():
        for query in map(query_of, board["panels"]):
            assert "$" not in re.sub(r"/\^\$\{\w+:regex\}\$/|\$timeFilter|\$__interval", "", query)


def test_a_figure_that_has_become_unknown_is_not_shown_from_before(database, tmp_path):
    write_run(database, tmp_path, "fading", "one", [1.5, None])
    (row,) = ask(database, query_of(panel("race", "Left")), pack="fading", run="one")
    assert row["energy"] is None


def test_all_runs_follows_the_newest_and_the_season_keeps_them_apart(database, tmp_path):
    for run, energy, age_s in (("b", 3.0, 900), ("c", 2.0, 600), ("a", 1.0, 300)):
        write_run(database, tmp_path, "three runs", run, [energy], age_s)

    def rows(board, title):
        return ask(database, query_of(panel(board, title)), pack="three runs", run=None)

    assert rows("race", "Left")[0]["energy"] == 1.0
    by_time = sorted(rows("season", "Capacity health after each run"), key=lambda row: row["time"])
    assert [(row["run"], row["Worst cell"]) for row in by_time] == [("b", 3), ("c", 2), ("a", 1)]
    assert {row["run"]: row["Best"] for row in rows("season", "Capacity health by run")} == {
        "a": 2,
        "b": 4,
        "c": 3,
    }
