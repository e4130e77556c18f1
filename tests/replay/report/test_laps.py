"""laps.csv and the report's section on laps, from a table of a made-up car through the command."""

import csv
import json

import numpy as np
import pytest

from tests.support.browser import opened
from tests.support.made_up import packlens
from tests.support.race_track import OVAL, degrees, laps_of, received

PACK = """name = "oval"
series = 1
cell = "samsung-30t"
[signals]
current = "amps"
cell_voltage = "volts"
latitude = "lat"
longitude = "lon"
[race]
laps = 20
"""
HEADER = "lap,start_s,duration_s,distance_km,energy_kwh,regen_kwh,power_max_kw,voltage_min_v,"
HEADER += "temperature_max_c,soc_end"
RUN = laps_of(OVAL, 5.5)


def replayed(folder, latitude_deg, longitude_deg):
    voltage_v = 4.0 - 0.012 * RUN.current_a - np.cumsum(RUN.current_a) / 108_000
    rows = np.column_stack([RUN.time_s, RUN.current_a, voltage_v, latitude_deg, longitude_deg])
    np.savetxt(folder / "log.csv", rows, "%.7f", ",", header="time_s,amps,volts,lat,lon", comments="")
    (folder / "pack.toml").write_text(PACK)
    result = packlens("replay", folder / "log.csv", "--pack", folder / "pack.toml", "--out", folder / "out")
    assert result.returncode == 0, result.stderr
    with (folder / "out" / "laps.csv").open(newline="") as file:
        return " ".join(result.stdout.split()), list(csv.DictReader(file))


def test_the_laps_reach_the_table_the_verdict_and_a_page_that_fits_a_phone(tmp_path):
    printed, laps = replayed(tmp_path, *degrees(received(RUN.place)))
    assert ",".join(laps[0]).startswith(HEADER)
    assert [lap["lap"] for lap in laps] == ["1", "2", "3", "4", "5"]
    assert float(laps[2]["duration_s"]) == pytest.approx(
        np.diff(RUN.passes_s([0.5 * len(OVAL), 1.5 * len(OVAL)]))[0], abs=0.5
    )
    assert laps[2]["temperature_max_c"] == ""
    assert "The car drove 5 laps." in printed
    with opened(tmp_path / "out" / "report.html") as page:
        page.set_viewport_size({"width": 390, "height": 800})
        page.click("#lap-table [data-lap='4'] td:first-child button")
        assert "lap 4" in page.inner_text("#track-map figcaption")
        driven = page.evaluate("document.querySelector('#track-map .js-plotly-plot').data[1]")
        page.wait_for_function("document.documentElement.scrollWidth <= 390")
    assert np.ptp(driven["x"]) == pytest.approx(240, abs=10)
    assert driven["y"][np.argmax(driven["marker"]["color"])] > 30  # the car is fastest on the north side


def test_gps_that_is_all_zeros_gets_a_clear_message_and_no_map(tmp_path):
    printed, laps = replayed(tmp_path, 0 * RUN.time_s, 0 * RUN.time_s)
    assert laps == []
    assert "latitude and longitude were zero" in printed
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["finish"]["outlook"] == "unknown"
    assert 'id="laps"' not in (tmp_path / "out" / "report.html").read_text("utf-8")
