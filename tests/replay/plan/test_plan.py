"""`packlens plan`, on a simulated test day whose race is then really driven."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from benchmarks.plan.cars import CELLS, random_car
from benchmarks.plan.endurance import plan_from_first_stint, really_raced
from benchmarks.plan.simulated import log_test_day, race, write_log, write_pack
from packlens.cli import build_app
from replay.calibrate.from_logs.sessions import list_runs
from replay.plan.basis import find_basis
from replay.plan.cells import balanced
from replay.plan.command import write_plan
from replay.plan.demand import Setting
from replay.plan.document import describe_plan
from replay.plan.driving import CannotPlanError
from replay.plan.outcome import Simulator
from replay.plan.reading import read_test_day
from replay.plan.request import Request
from replay.plan.sweep import make_plan
from replay.run.runner import replay
from replay.simulate.cells import Spread
from stream.config.pack import load_pack
from stream.errors import InputError
from stream.estimators.learned import Learned
from tests.support.browser import opened

WEAK_CELL = 4
CAR = replace(
    random_car(1009),
    regeneration_w=0.0,
    cooling_w_per_k_ah=np.full(CELLS, 0.03),
    cells=Spread(np.where(np.arange(1, CELLS + 1) == WEAK_CELL, 0.87, 0.97), np.ones(CELLS), np.zeros(CELLS)),
    test_ambient_c=22.0,
    race_ambient_c=25.0,
)
# Half a race on half a charge, which is quicker to simulate.
REQUEST = Request(distance_km=9.0, start_soc=0.55, ambient_c=CAR.race_ambient_c)
NAME = "<script>alert(1)</script> [bold]"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("plan")


@pytest.fixture(scope="module")
def pack(folder):
    return write_pack(CAR, folder)


@pytest.fixture(scope="module")
def columns(pack):
    return log_test_day(CAR, pack, (6.0,))


@pytest.fixture(scope="module")
def log(folder, columns):
    return write_log(folder / "day.parquet", columns)


@pytest.fixture(scope="module")
def written(folder, log, pack):
    return write_plan([log], load_pack(pack.path, {"name": NAME}), REQUEST, folder / "out")


@pytest.fixture(scope="module")
def day(written):
    return written.plan.basis.day


def read(paths, pack):
    return read_test_day(list_runs(paths, pack), pack)


def planned(day, **changes):
    return describe_plan(make_plan(find_basis(day, replace(REQUEST, **changes))))


def as_driven(day, **changes):
    basis = find_basis(day, replace(REQUEST, **changes))
    return Simulator(basis, day.learned).outcome(Setting(basis.top_w, 0.0))


def with_columns(day, **columns):
    return replace(day, runs=[replace(day.runs[0], **columns)])


def said(document):
    return " ".join([*document["verdict"], *document["cautions"], *document["alternatives"]])


def test_the_recommended_cap_finishes_and_a_much_higher_one_does_not(written, pack):
    advice = written.document["recommended"]
    caps_w = 1000 * advice["cap_kw"] / CAR.share * np.array([1.0, 1.3])
    races = race(CAR, pack, caps_w, REQUEST.distance_km, REQUEST.start_soc)
    assert races.finished.tolist() == [True, False]
    assert advice["energy_kwh"] == pytest.approx(races.energy_kwh[0] * CAR.share, rel=0.05)
    assert advice["temperature_max_c"] == pytest.approx(races.hottest_c[0], abs=3.0)
    assert advice["cut_off_cell"] == WEAK_CELL


def test_the_recommended_cap_is_the_highest_with_the_chosen_confidence(written):
    document = json.loads(written.page.with_name("plan.json").read_text("utf-8"))
    real = [setting for setting in document["settings"] if not setting["regen_assumed"]]
    passing = [setting["cap_kw"] for setting in real if setting["finish_chance"] >= 0.95]
    assert document["recommended_cap_kw"] == max(passing) < max(setting["cap_kw"] for setting in real)
    assert document["recommended"]["finish_chance"] < 0.975
    assert np.all(np.diff([setting["time_lost_s"] for setting in real]) > 0)


def test_the_weak_cell_is_named_and_mending_it_allows_a_higher_cap(written):
    mended = written.document["mended"][-1]
    assert mended["cells"] == [WEAK_CELL]
    assert mended["recommended_cap_kw"] > 1.05 * written.document["recommended_cap_kw"]


def test_mending_gains_what_the_cells_lack(day):
    """From a full charge, a cell 5 points low costs 5%, and one of 90% capacity 10%."""
    number = np.arange(1, CELLS + 1)
    even = {name: np.full(CELLS, np.median(values)) for name, values in vars(day.learned).items()}
    pack = balanced(Learned(**even | {"capacity_ah": even["capacity_ah"] * np.where(number == 1, 0.9, 1.0)}))
    pack = replace(pack, soc_offset=pack.soc_offset - 0.05 * (number == 1))
    document = planned(replace(day, learned=pack, named_cells=[1, 2]), start_soc=1.0, distance_km=9.0)
    usable_km = document["recommended"]["distance_to_cut_off_km"]
    assert [each["cells"] for each in document["mended"]] == [[], [1]]
    gains = [each["gain_km"] / usable_km for each in document["mended"]]
    assert gains == pytest.approx([1 / 0.95 - 1, 1 / 0.95 / 0.9 - 1], abs=0.03)


def test_regeneration_that_the_car_lacks_is_shown_and_never_recommended(written):
    document = written.document
    cap_kw = document["recommended_cap_kw"]
    without, added = (setting for setting in document["settings"] if setting["cap_kw"] == cap_kw)
    assert document["recommended"] == without
    assert added["regen_assumed"] and added["energy_kwh"] < without["energy_kwh"]


def test_heat_can_set_the_cap(day):
    document = planned(day, distance_km=5.0, ambient_c=54.0)
    assert document["as_driven"]["cut_off_chance"] < 0.5
    assert document["as_driven"]["distance_to_too_hot_km"] < 5.0
    assert document["recommended"]["temperature_max_c"] < 60.0
    assert "Heat sets this cap" in said(document)


def test_the_driver_change_cools_the_pack(day):
    without, stopped = (as_driven(day, distance_km=5.0, stop_s=stop_s) for stop_s in (0.0, 1800.0))
    assert stopped.hottest_c < without.hottest_c - 0.5
    assert stopped.driving_s == without.driving_s


def test_a_race_that_no_cap_finishes_gets_no_cap(day):
    document = planned(day, start_soc=0.15, distance_km=22.0)
    assert document["recommended_cap_kw"] is None
    assert "No cap gives" in said(document) and "more charge" in said(document)


def test_a_cap_above_what_was_driven_gets_no_figures(day):
    gentle = with_columns(day, power_w=np.minimum(day.runs[0].power_w, 0.5 * day.runs[0].power_w.max()))
    document = planned(gentle, distance_km=2.0, start_soc=0.3, caps_kw=(70 * CAR.share,))
    assert max(setting["cap_kw"] for setting in document["settings"]) <= 42 * CAR.share
    assert "cannot tell what a higher cap" in said(document)


def test_without_speed_or_temperature_the_plan_is_a_bound_that_leaves_heat_aside(day, written):
    unknown = np.full(len(day.runs[0].power_w), np.nan)
    blind = with_columns(day, speed_m_s=unknown, hottest_c=unknown)
    document = planned(blind, distance_km=6.0, mean_speed_kmh=written.plan.basis.driving.mean_speed_kmh)
    assert "only a bound" in said(document) and "leaving heat aside" in said(document)
    assert document["as_driven"]["energy_kwh"] == pytest.approx(
        written.document["as_driven"]["energy_kwh"] * 6 / 9, rel=0.03
    )
    assert {(each["time_lost_s"], each["temperature_max_c"]) for each in document["settings"]} == {
        (None, None)
    }
    assert document["recommended_cap_kw"] <= planned(day, distance_km=6.0)["recommended_cap_kw"]


@pytest.mark.parametrize("factor", [3.6, 2.237, 1 / 2.237, 1 / 3.6])
def test_a_speed_in_the_wrong_unit_gives_no_plan(day, factor):
    with pytest.raises(CannotPlanError, match="The speed cannot be right"):
        find_basis(with_columns(day, speed_m_s=factor * day.runs[0].speed_m_s), REQUEST)


def test_gps_shows_a_wrong_unit_that_the_mass_cannot(day):
    run = day.runs[0]
    angle = np.cumsum(run.speed_m_s) * day.pack.dt_s / 150.0
    degrees = 150.0 / 111_195.0
    circle = {"latitude_deg": 1.0 + degrees * np.sin(angle), "longitude_deg": degrees * np.cos(angle)}
    assert find_basis(with_columns(day, **circle), REQUEST).driving.car
    with pytest.raises(CannotPlanError, match=r"1\.4 times what GPS"):
        find_basis(with_columns(day, speed_m_s=1.4 * run.speed_m_s, **circle), REQUEST)


def test_an_odometer_gives_the_distance(day, written):
    run = day.runs[0]
    odometer_m = np.floor(np.cumsum(run.speed_m_s) * day.pack.dt_s)
    counted = with_columns(day, speed_m_s=np.full(len(odometer_m), np.nan), odometer_m=odometer_m)
    assert as_driven(counted).cut_off_m == pytest.approx(written.plan.as_driven.cut_off_m, rel=0.03)


def test_an_unmeasured_capacity_widens_the_interval_and_a_contradicted_one_gives_no_plan(day, written):
    def unsure(share):
        return replace(day, learned=replace(day.learned, capacity_std_ah=share * day.learned.capacity_ah))

    outcome = as_driven(unsure(0.1))
    assert outcome.cut_off_std_m > 0.1 * outcome.cut_off_m > 1.3 * written.plan.as_driven.cut_off_std_m
    with pytest.raises(CannotPlanError, match="capacity is not known"):
        find_basis(unsure(0.3), REQUEST)


def test_a_pack_file_with_twice_the_capacity_gives_no_plan(log, pack):
    with pytest.raises(CannotPlanError, match="capacity"):
        find_basis(read([log], load_pack(pack.path, {"parallel": 2 * CAR.parallel})), REQUEST)


def test_one_cell_that_stands_for_the_pack_plans_alike(log, pack, written):
    text = re.sub(r"cell_voltage = .*", f'lowest_cell_voltage = "v{WEAK_CELL}"', pack.path.read_text("utf-8"))
    path = pack.path.with_name("lowest.toml")
    path.write_text(re.sub(r"temperature_map = .*", "", text), "utf-8")
    outcome = as_driven(read([log], load_pack(path)))
    assert outcome.cut_off_m == pytest.approx(written.plan.as_driven.cut_off_m, rel=0.1)


@pytest.mark.parametrize("kind", ["short", "parked", "false current"])
def test_too_little_driving_gives_no_figure_and_says_how_much_is_needed(columns, pack, tmp_path, kind):
    if kind == "short":
        part = {name: values[:1300] for name, values in columns.items()}
    else:
        part = {name: np.resize(values[:290], 3000) for name, values in columns.items()}
        part["time_s"] = columns["time_s"][:3000]
    if kind == "false current":
        part["current_a"] = columns["current_a"][:3000]
    document = write_plan([write_log(tmp_path / "log.parquet", part)], pack, REQUEST, tmp_path).document
    assert (document["recommended_cap_kw"], document["distance_to_cut_off_km"]) == (None, None)
    assert document["settings"] == []
    assert f"Drive at least {'1:30' if kind == 'short' else '3:00'} more" in said(document)


def test_the_stored_state_is_used_and_never_changed(columns, log, pack, day, tmp_path):
    state = tmp_path / "state"
    stateful = load_pack(pack.path, {"state_dir": str(state)})
    replay([log], stateful, tmp_path / "replayed")
    before = {path.name: path.read_bytes() for path in state.iterdir()}
    short = write_log(tmp_path / "short.parquet", {name: values[:900] for name, values in columns.items()})
    with_state = read([short], stateful).learned
    assert {path.name: path.read_bytes() for path in state.iterdir()} == before
    assert with_state.capacity_ah == pytest.approx(day.learned.capacity_ah, rel=0.02)
    assert with_state.capacity_std_ah.mean() < 0.5 * read([short], pack).learned.capacity_std_ah.mean()


@pytest.mark.parametrize(
    ("content", "words"), [(None, "holds no state"), (b"no database" * 99, "is damaged")]
)
def test_a_state_that_cannot_be_used_is_said_and_left_alone(columns, pack, tmp_path, content, words):
    if content:
        (tmp_path / "state.sqlite").write_bytes(content)
    short = write_log(tmp_path / "short.parquet", {name: values[:200] for name, values in columns.items()})
    before = sorted(tmp_path.iterdir())
    assert words in read([short], load_pack(pack.path, {"state_dir": str(tmp_path)})).warnings[0]
    assert sorted(tmp_path.iterdir()) == before


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"start_soc": 95.0}, "such as 0.95"),
        ({"distance_km": 22000.0}, "kilometres"),
        ({"distance_km": float("nan")}, "--distance-km"),
        ({"distance_km": None}, "length is not known"),
        ({"confidence": 1.0}, "--confidence"),
    ],
)
def test_a_bad_option_is_refused_with_its_remedy(log, pack, tmp_path, changes, words):
    with pytest.raises(InputError, match=words):
        write_plan([log], pack, replace(REQUEST, **changes), tmp_path)


def test_the_command_takes_a_folder_and_replaces_only_its_own_files(columns, log, pack, written, tmp_path):
    (logs := tmp_path / "logs").mkdir()
    (logs / log.name).write_bytes(log.read_bytes())
    (tmp_path / "plan.json").write_bytes(written.page.with_name("plan.json").read_bytes())
    options = [
        "--pack",
        pack.path,
        "--distance-km",
        3,
        "--start-soc",
        0.2,
        "--ambient-c",
        30,
        "--out",
        tmp_path,
    ]
    arguments = ["plan", *map(str, [logs, *options])]
    result = CliRunner().invoke(build_app(), arguments)
    document = json.loads((tmp_path / "plan.json").read_text("utf-8"))
    assert (document["distance_km"], document["start_soc"], document["ambient_c"]) == (3, 0.2, 30)
    assert document["verdict"][0] in " ".join(result.output.split())

    (tmp_path / "plan.json").write_text('{"our": "own plan"}', "utf-8")
    assert "would overwrite" in str(CliRunner().invoke(build_app(), arguments).exception)


def test_the_page_fits_a_phone_and_shows_the_verdict_and_its_plots(written):
    with opened(written.page) as page:
        page.set_viewport_size({"width": 390, "height": 800})
        page.wait_for_function("document.querySelectorAll('.js-plotly-plot').length == 6")
        page.wait_for_function("document.documentElement.scrollWidth <= 390")
        assert page.inner_text("h1") == f"Race plan for {NAME}"
        assert page.inner_text("section p") == written.document["verdict"][0]


def test_a_real_first_stint_predicts_the_distance_to_cut_off(data):
    plan = plan_from_first_stint(data)
    raced = really_raced(data, plan.basis.bounds.min_v)
    assert plan.as_driven.cut_off_m / 1000 == pytest.approx(raced.distance_km, rel=0.1)
    assert abs(plan.as_driven.hottest_c - raced.hottest_c) < 2 * plan.as_driven.hottest_std_c
    assert plan.as_driven.chance < 0.5  # it did not finish
    assert 13 <= len(plan.basis.driving.selection.laps) <= 16 and plan.basis.driving.selection.flying
    assert 200 < plan.basis.driving.car.mass_kg < 400
