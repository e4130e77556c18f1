"""Waterloo's shutdowns, through the whole product. The expected times and codes are from the raw frames."""

import json
import shutil

import pytest

import packlens
from replay.propose.init import Survey
from replay.run.source import open_run
from stream.config.pack import load_pack
from tests.support.browser import opened

pytestmark = pytest.mark.xdist_group("real_stops")
LOGS = {"stands": "shutdown-on-stands.txt.gz", "low": "low-charge.txt", "tail": "endurance-tail.txt"}


@pytest.fixture(scope="module", params=["built in", "init"])
def replayed(request, data, tmp_path_factory):
    folder = data / "cars" / "waterloo"
    out = tmp_path_factory.mktemp("stops")
    pack = "waterloo"
    if request.param == "init":
        pack = out / "pack.toml"
        survey = Survey([folder / "2024CAR.dbc"], [folder / LOGS["low"]], pack)
        survey.amend({"cell": "samsung-30t", "parallel": 6})
        survey.write()

    def run(log):
        packlens.replay(folder / log, pack, out / log, dbc=folder / "2024CAR.dbc", estimator="coulomb")
        return json.loads((out / log / "summary.json").read_text()), out / log

    return run


def orders(summary):
    (stop,) = summary["stops"]
    return stop, {mark["label"]: mark["order"] for mark in stop["sequence"]}


def test_on_the_stands_the_bms_failed_and_the_inverter_only_afterwards(replayed):
    summary, _ = replayed(LOGS["stands"])
    stop, order = orders(summary)
    assert stop["time_s"] == pytest.approx(53.753, abs=0.06)
    assert summary["ended_by"] == "fault: BMU_ERROR"
    assert "BMU_DTC code 24" in summary["verdict"][0]
    opening, others, *_ = summary["verdict"]
    assert len(opening) < 170 and "Failure_Fatal" in others
    assert "BMU_DTC code 7" in summary["verdict"][2]
    assert order["INV_Run_Fault_Lo bit 10"] == "after"
    assert not {"BSPD_FAILED", "AMS_FAILED", "TSMS_FAILED"} & order.keys()  # at the boot, and 10 s later


def test_at_low_charge_the_bspd_tripped_and_no_cell_was_at_its_limit(replayed):
    summary, _ = replayed(LOGS["low"])
    stop, order = orders(summary)
    assert stop["time_s"] == pytest.approx(102.537, abs=0.11)
    assert summary["ended_by"] == "fault: BSPD_FAILED"
    assert order["BSPD_FAILED"] == order["BMU_ERROR"] == "with"
    assert "the lowest reading was 2.700 V (cell 31)" in " ".join(summary["verdict"])


def test_the_endurance_ended_with_empty_cells_and_then_the_ams(replayed):
    """The BMS stops sending its state here, so only HV_Power_State shows the opening."""
    summary, out = replayed(LOGS["tail"])
    stop, order = orders(summary)
    assert stop["time_s"] == pytest.approx(11.354)
    assert summary["ended_by"] == "cell limit: cell 31 too low"
    assert "cells 31 and 25 below 2.5 V" in summary["verdict"][0]
    assert (order["CELL_VOLTAGE_LOW"], order["AMS_FAILED"]) == ("before", "with")
    events = [json.loads(line) for line in (out / "events.jsonl").read_text().splitlines()]
    assert [event["label"] for event in events if event["kind"] == "contactor"] == ["closed", "open"]


def test_a_stop_that_the_driver_asked_for_is_ordinary_among_foreign_frames(replayed):
    summary, _ = replayed("foreign-frames-c.txt.gz")
    assert summary["ended_by"] == "ordinary stop"
    assert summary["stops"][0]["time_s"] == pytest.approx(16.0, abs=0.06)


def test_foreign_frames_in_a_logs_first_seconds_are_no_faults(data):
    """At 1.8 s the shunt's payloads follow a true code 41, and read as codes 1, 2 and 3."""
    folder = data / "cars" / "waterloo"
    pack = load_pack("waterloo", {"bus.dbc": str(folder / "2024CAR.dbc"), "estimator": "coulomb"})
    run = open_run([folder / "season/3-2025-04/LOGS61/LOGS0.TXT.gz"], pack)
    events = [event for results in run.results() for event in results.events]
    assert {event.label for event in events if event.kind == "car_fault"} == {"BMU_SystemNotReady"}


def test_the_page_plots_the_seconds_before_and_shows_the_teams_labels_as_text(data, tmp_path):
    folder = data / "cars" / "waterloo"
    label = "<img src=x onerror=alert(1)>"
    (tmp_path / "DTC.csv").write_text(f"code;name\n2;{label}\n")
    dbc = shutil.copy(folder / "2024CAR.dbc", tmp_path)
    packlens.replay(folder / LOGS["tail"], "waterloo", tmp_path / "out", dbc=dbc, estimator="coulomb")
    with opened(tmp_path / "out" / "report.html") as page:
        assert label in page.inner_text("#stops table")
        lowest = page.evaluate("[...document.querySelectorAll('#stop-0 .js-plotly-plot')][1].data[0]")
    assert lowest["x"][0] < 2 < 12 < lowest["x"][-1]
    assert min(filter(None, lowest["y"])) == pytest.approx(2.1615)
