"""What the page, the terminal and the dashboards show."""

import json
from dataclasses import replace
from itertools import groupby

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.rig.accelerated import Computer, Drive
from benchmarks.rig.spans import between
from replay.run.source import open_run
from stream.bus.decoder import FrameDecoder
from stream.columns import Outlook, PaceCall
from stream.config.pack import load_pack
from stream.events import Kind
from stream.pipeline import Pipeline
from stream.sinks.display.activity import ActivityWatch
from stream.sinks.display.alarms import KEPT_ALARMS, Alarms
from stream.sinks.display.cells import grids
from stream.sinks.display.charging import time_to_full_s
from stream.sinks.display.fields import fields_of
from stream.sinks.display.figures import figures
from stream.sinks.display.headline import headline
from stream.sinks.display.watch import Watch
from stream.sinks.telemetry import Update, UpdateBuilder
from tests.support.driving import drive_frames, results_of, small_pack, steady_frames
from tests.support.scenes import resized, scene_of, with_values

RACING = {
    "finish_outlook": Outlook.FINISHES,
    "finish_margin_kwh": 0.05,
    "finish_margin_std_kwh": 0.01,
    "energy_forecast_kwh": 0.3,
    "race_progress": 0.4,
}


@pytest.fixture(scope="module")
def pack(tmp_path_factory):
    return small_pack(tmp_path_factory.mktemp("pack"))


@pytest.fixture(scope="module")
def blocks(pack):
    return results_of(pack, drive_frames())


@pytest.fixture(scope="module")
def scene(pack, blocks):
    """Gives the drive's last scene, with chosen values."""
    return lambda cells=None, **values: scene_of(pack, [*blocks, with_values(blocks[-1], cells, **values)])


def shown(scene):
    return {figure.key: (figure.value, figure.remark, figure.tone) for figure in figures(scene)}


@pytest.mark.parametrize(
    ("outlook", "words", "tone"),
    [
        (Outlook.FINISHES, "ENERGY TO FINISH", "good"),
        (Outlook.MARGINAL, "TOO CLOSE TO CALL", "caution"),
        (Outlook.FALLS_SHORT, "SHORT OF ENERGY", "bad"),
    ],
)
def test_a_race_is_headlined_by_its_finish_which_is_called_a_forecast(scene, outlook, words, tone):
    detail = "Forecast +50.0 ± 20.0 Wh at the flag, 60% done"
    values = RACING | {"finish_outlook": outlook}

    assert headline(scene(**values | {"race_progress": 0.6})) == (words, detail, tone)
    assert ("if this is the race" in headline(scene(**values)).detail) == (tone != "good")


def test_the_last_laps_are_shown_though_their_interval_is_wider_than_they_are(scene):
    figure = shown(scene(**RACING | {"lap": 28, "laps_left": 2.1, "laps_left_std": 2.1}))["laps_left"]

    assert figure[0] == "0 to 6.3"


def test_a_test_run_is_not_headlined_by_a_race_that_it_would_not_finish(scene):
    values = {
        "finish_outlook": Outlook.NOT_A_RACE,
        "finish_margin_kwh": -0.2,
        "lap": 2,
        "lap_budget_kwh": 0.01,
    }
    test_run = scene(**RACING | values)

    words, detail, tone = headline(test_run)

    assert (words, tone) == ("DRIVING", "") and "whole race at this pace: -200.0 ± 20.0 Wh" in detail
    assert "finish_margin_kwh" not in fields_of(test_run) and shown(test_run)["lap"][1] == "no budget"


def test_a_forecast_is_hidden_while_its_interval_is_useless(scene):
    wide = scene(
        **RACING,
        temperature_forecast_c=65.0,
        temperature_forecast_std_c=26.0,
        laps_left=9.0,
        laps_left_std=5.0,
    )
    narrow = scene(
        **RACING,
        temperature_forecast_c=65.0,
        temperature_forecast_std_c=2.0,
        laps_left=9.0,
        laps_left_std=0.5,
    )
    no_outlook = scene(**RACING | {"finish_outlook": Outlook.UNKNOWN})

    assert not {"heat", "laps_left"} & set(shown(wide)) and "temperature_forecast_c" not in fields_of(wide)
    assert shown(narrow)["heat"] == ("65 ± 4 °C", "by the flag, limit 60", "caution")
    assert shown(narrow)["laps_left"][0] == "9.0 ± 1.0" and fields_of(narrow)["temperature_forecast_c"] == 65
    assert all("forecast" in one.label for one in figures(narrow) if one.key in ("heat", "laps_left", "pace"))
    assert headline(no_outlook) == ("DRIVING", "The finish forecast is still too uncertain", "")


def test_a_race_with_energy_to_spare_is_not_called_good_while_it_is_forecast_to_overheat(scene):
    saving = RACING | {"pace_advice": -0.2, "pace_call": PaceCall.SAVE, "temperature_forecast_c": 65.0}

    sure, unsure = (scene(**saving, temperature_forecast_std_c=std_k) for std_k in (2.0, 26.0))

    assert headline(sure).words == "HEAT IS THE LIMIT" and shown(sure)["pace"][1] == "to keep it cool"
    assert headline(unsure).words == "ENERGY TO FINISH"


def test_the_lap_stands_against_its_budget_beside_the_drivers_number(scene):
    lap = {"lap": 5, "lap_budget_kwh": 0.2, "pace_advice": -0.07, "pace_call": PaceCall.SAVE}

    assert shown(scene(**RACING, **lap, lap_energy_kwh=0.19))["lap"] == ("190 Wh", "budget 200 Wh", "")
    over = shown(scene(**RACING, **lap, lap_energy_kwh=0.215))
    assert over["lap"] == ("215 Wh", "over 200 Wh budget", "caution") and over["pace"][0] == "SAVE -7%"


def test_the_lowest_cell_is_named_with_those_that_have_no_reading(scene):
    voltage_v = [3.7, 3.6, np.nan, 2.41, 3.7, np.nan, 3.8, 3.7]

    lowest = shown(scene({"voltage_v": voltage_v}, cell_voltage_min_v=2.41))["lowest"]

    assert lowest == ("2.410 V", "cell 4, limit 2.5, 2 unread", "bad")


def test_an_old_reading_of_the_lowest_cell_says_its_age(scene):
    now = scene()

    assert shown(replace(now, read_s=now.read_s - 7))["lowest"][1].endswith(", 7 s old")


def test_one_representative_cell_gets_no_number_and_no_grid(pack, blocks):
    one = resized(blocks[-1], 1)
    one = with_values(replace(one, layout=replace(one.layout, representative="pack voltage")), weakest_cell=1)

    scene = scene_of(pack, [one])

    assert figures(scene)[0].label == "Mean cell" and "cell 1" not in str(figures(scene))
    assert [grid.name for grid in grids(scene)] == ["Thermistors"]


def test_without_a_sensor_map_the_thermistors_themselves_are_shown(pack, blocks):
    last = blocks[-1]
    readings_c = np.tile([31.0, np.nan, 57.5, 33.0], (len(last), 1))
    ticks = replace(last.ticks, sensor_temperature_c=readings_c, sensor_faulty=np.isnan(readings_c))
    mapped = with_values(replace(last, ticks=ticks), temperature_max_c=57.5)

    with_map, without = (scene_of(pack, [results]) for results in (mapped, resized(mapped, 8)))

    (by_cell,) = [grid for grid in grids(with_map) if grid.unit == "°C"]
    np.testing.assert_equal(by_cell.values, np.repeat(readings_c[0], 2))
    (by_sensor,) = [grid for grid in grids(without) if grid.unit == "°C"]
    np.testing.assert_equal(by_sensor.values, readings_c[0])
    assert by_sensor.names[2] == "Temperature03" and by_sensor.marked.tolist() == [False, True, False, False]
    assert shown(without)["hottest"] == ("57.5 °C", "Temperature03, limit 60", "caution")


def test_a_charge_shows_the_highest_cell_the_spread_and_the_time_to_full(pack):
    scene = scene_of(pack, results_of(pack, steady_frames((10, 0.0), (60, -0.5), soc=0.6)))
    voltage_v = scene.cells("voltage_v")
    true_s = (0.4 - 0.5 * 60 / 3600) * 3600 / 0.5

    time_s, std_s = time_to_full_s(scene)

    assert abs(time_s - true_s) < min(2 * std_s, 0.1 * true_s)
    assert headline(scene).words == "CHARGING" and f"full in {time_s / 60:.0f} ±" in headline(scene).detail
    highest, spread, *_ = figures(scene)
    assert (highest.value, highest.remark) == (
        f"{max(voltage_v):.3f} V",
        f"cell {voltage_v.argmax() + 1}, limit 4.2",
    )
    assert spread.value == f"{1000 * np.ptp(voltage_v):.0f} mV"
    nearly = replace(scene, results=with_values(scene.results, {"soc": np.full(8, 0.98)}))
    assert "full in under " in headline(nearly).detail
    unsure = replace(scene, results=with_values(scene.results, {"soc_std": np.full(8, 0.2)}))
    assert headline(unsure).detail == "Time to full: the SOC is still too uncertain"


@pytest.mark.parametrize(
    ("spans", "expected"),
    [
        ([(5, 2.0), (40, -0.5), (30, 0.0)], ["DRIVING", "AT REST"]),  # a long descent is no charge
        ([(600, -0.08)], ["AT REST"]),  # nor is a sensor's offset
        ([(60, -0.5), (60, -0.03), (9, 0.0)], ["AT REST", "CHARGING", "AT REST"]),  # the taper belongs to it
        ([(9, np.nan), (9, 1.0)], ["CURRENT UNKNOWN", "DRIVING"]),
    ],
)
def test_what_the_car_is_doing(spans, expected):
    watch = ActivityWatch(capacity_ah=1.0, dt_s=1.0)
    seen = []
    for c_rate in np.concatenate([np.full(seconds, c_rate) for seconds, c_rate in spans]):
        watch.step(c_rate, np.nan, False)
        seen.append(watch.activity.value)

    assert [activity for activity, _ in groupby(seen)] == expected


def test_a_few_high_cells_do_not_paint_all_others_as_the_worst(scene):
    voltage, *_ = grids(scene({"voltage_v": [3.87] * 6 + [4.09] * 2}))

    assert voltage.shades(voltage.values).tolist() == pytest.approx([7.5] * 6 + [0] * 2, abs=0.5)


def test_after_a_real_shutdown_the_cars_state_and_first_fault_are_shown(data):
    """By the raw frames, the BSPD opens the shutdown circuit at 102.5 s."""
    folder = data / "cars" / "waterloo"
    pack = load_pack("waterloo", {"bus.dbc": str(folder / "2024CAR.dbc")})

    scene = scene_of(pack, open_run([folder / "low-charge.txt"], pack).results())

    assert shown(scene)["car_state"][:2] == ("Failure_Fatal", "contactors open")
    fault, remark, _ = shown(scene)["car_fault"]
    assert fault == "BSPD_FAILED" and remark[:4] in ("1:42", "1:43") and headline(scene).words == "AT REST"


def test_an_alarm_that_a_restart_ends_is_kept_and_no_longer_on(tmp_path):
    pack, computer = small_pack(tmp_path), Computer(lateness_s=lambda: 0.4)
    Drive(pack, computer).run([between(drive_frames(), 0, 5)], lambda drive: drive.scene.alarms)

    again = Drive(pack, computer).run([between(drive_frames(), 0, 3)])

    assert {(alarm.kind, alarm.is_on) for alarm in again.scene.alarms} >= {("signal_lost", False)}
    assert not any(alarm.is_on for alarm in again.scene.alarms)


def test_the_end_of_a_lesser_event_does_not_end_a_critical_one_of_its_kind():
    alarms = Alarms()
    for event in (Kind.VITAL_SIGNAL_LOST.begins(1.0, "current"), Kind.SIGNAL_LOST.ends(2.0, "speed")):
        alarms.follow(0, event, "run")

    assert [alarm.is_on for alarm in alarms.kept] == [True]


@given(st.lists(st.tuples(st.booleans(), st.sampled_from([None, *range(1, 20)])), max_size=150))
def test_an_alarm_is_shown_as_on_for_as_long_as_its_condition_holds(changes):
    alarms = Alarms()
    holding = []
    for number, (begins, cell) in enumerate(changes):
        if begins and holding.count(cell) < (3 if cell is None else 1):
            holding.append(cell)
            alarms.follow(number, Kind.UNDER_VOLTAGE.begins(0.0, "", cell), "run")
        elif not begins and cell in holding:
            holding.remove(cell)
            alarms.follow(number, Kind.UNDER_VOLTAGE.ends(0.0, "", cell), "run")
        alarms = Alarms(json.loads(json.dumps(alarms.saved())))

        assert {alarm.cell for alarm in alarms.kept if alarm.is_on} == set(holding)
        assert len(alarms.kept) <= KEPT_ALARMS


def test_an_alarm_that_is_over_is_kept_through_the_next_run(pack):
    watch = Watch(pack)
    events = [(1, Kind.POWER_LIMIT.begins(1.0, "")), (2, Kind.POWER_LIMIT.ends(2.0, ""))]
    watch.follow(Update("first", events=events))

    assert [len(watch.follow(Update(run)).scene.alarms) for run in ("second", "third")] == [1, 0]


@pytest.mark.parametrize("block_s", [0.1, 0.73])
def test_the_published_display_does_not_depend_on_the_blocks(pack, blocks, block_s):
    def rows(blocks):
        watch = Watch(pack)
        builder = UpdateBuilder(pack)
        return [row for results in blocks for row in watch.follow(builder.build(results, "run", 0.0)).display]

    pipeline = Pipeline(pack, FrameDecoder(pack))
    spans = [between(drive_frames(), block_s * k, block_s * (k + 1)) for k in range(round(22 / block_s))]
    cut = [block for frames in spans for block in pipeline.feed(frames)]

    assert rows([*cut, *pipeline.finish()]) == rows(blocks) and len(rows(blocks)) >= 20
