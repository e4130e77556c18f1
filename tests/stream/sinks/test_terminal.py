import io
import os
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rich.cells import cell_len

from benchmarks.rig.car import write_pack
from stream.blocks import Flag
from stream.columns import Outlook
from stream.events import Event, Kind
from stream.sinks.display.figures import figures
from stream.sinks.display.headline import headline
from stream.sinks.terminal.grid import SHADES, shade_style
from stream.sinks.terminal.screen import draw
from stream.sinks.terminal.view import TerminalView
from tests.support.driving import CELLS, drive_frames, results_of
from tests.support.scenes import resized, scene_of, with_values

NASTY = "[bold]a\x1b[2J\nb:smile:"


@pytest.fixture(scope="module")
def pack(tmp_path_factory):
    return write_pack(tmp_path_factory.mktemp("pack"), CELLS)


@pytest.fixture(scope="module")
def results(pack):
    return results_of(pack, drive_frames())[-1]


def screen(pack, results, width=100, height=30, status=None, events=(), age_s=0.0):
    scene = replace(scene_of(pack, [results], events), status=status or {})
    return draw(scene, width, height, age_s).plain


def test_it_shows_the_headline_and_every_figure_that_the_page_does(pack, results):
    results = with_values(results, finish_outlook=Outlook.FALLS_SHORT, finish_margin_kwh=-0.5, lap=3)
    scene = scene_of(pack, [results])

    text = " ".join(screen(pack, results, 120, 40).split())

    assert f"SHORT OF ENERGY {headline(scene).detail}" in text and len(figures(scene)) > 8
    for figure in figures(scene):
        assert f"{figure.label} {figure.value} {figure.remark}" in text


def test_the_grid_gives_each_cells_figure_and_marks_those_with_an_alarm(pack, results):
    cells = {
        "soc": [0.51, 0.52, np.nan, 0.44, 0.55, 0.56, 1.0, 0.0],
        "voltage_v": [3.71, 3.72, np.nan, 3.44, np.nan, 3.76, 4.2, 2.5],
        "flags": [0, 0, Flag.UNSEEN, Flag.WEAK, Flag.VOLTAGE_FAULT, 0, 0, 0],
    }

    text = screen(pack, with_values(results, cells, weakest_cell=4), height=40)

    assert "   1  51.0 52.0  ·  !44.0!55.0 56.0  100  0.0" in text and "44% cell 4, median" in text
    assert "   1  3.71 3.72  ·  !3.44  !   3.76 4.20 2.50" in text


def test_without_a_sensor_map_it_draws_the_thermistors_and_no_copies_of_their_median(pack, results):
    readings_c = np.tile([31.0, np.nan, 57.5, 33.0], (len(results), 1))
    ticks = replace(results.ticks, sensor_temperature_c=readings_c)

    text = screen(pack, resized(replace(results, ticks=ticks), 140), 120, 36)

    assert (
        "Thermistors, °C" in text and "   1  31.0  ·   57.5 33.0  " in text and "Temperature, °C" not in text
    )


def test_warnings_do_not_scroll_a_critical_alarm_away(pack, results):
    warnings = [Kind.HOT_CELL.begins(2.0, f"Warning {number}.", 1) for number in range(300)]

    text = screen(pack, results, 80, 24, events=[Kind.UNDER_VOLTAGE.begins(1.0, "Too low.", 3), *warnings])

    assert "0:01  CRITICAL Too low." in text and "Warning 299." in text


def test_data_older_than_two_seconds_takes_the_headlines_place(pack, results):
    assert "DRIVING" in screen(pack, results, age_s=1.9).splitlines()[1]
    assert "STALE   No battery data for 3 s" in screen(pack, results, age_s=3.0).splitlines()[1]


def test_a_link_that_is_down_is_said_in_words(pack, results):
    text = screen(pack, results, status={"bus": "receiving", "influx": "unreachable", "backlog_points": 1200})

    assert "InfluxDB unreachable" in text and "1,200 waiting" in text and "MQTT" not in text


@given(st.integers(1, 4096), st.integers(1, 250), st.integers(1, 80))
def test_any_pack_fits_any_terminal(pack, results, cells, width, height):
    chosen = with_values(resized(results, cells), weakest_cell=1)

    lines = screen(pack, chosen, width, height, {"bus": "silent"}).split("\n")

    assert len(lines) == height and {cell_len(line) for line in lines} == {width}


def test_the_shades_differ_in_lightness_alone():
    colours = [shade_style(shade, False, False).bgcolor.triplet for shade in range(SHADES)]

    assert np.diff(np.array(colours) @ [0.2126, 0.7152, 0.0722]).min() > 8


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize("stream", [io.StringIO, Terminal])
def test_names_and_messages_stay_text(pack, results, stream, monkeypatch):
    monkeypatch.setenv("TERM", "xterm-256color")
    output = stream()
    with TerminalView(pack, output) as view:
        view.show(results, NASTY, events=[Event(61.0, "test", "warning", None, NASTY)])

    text = output.getvalue()
    assert "1:01  warning  [bold]a [2J b:smile:\n" in text and "a\x1b[2J" not in text and "0:20  SOC" in text
    assert ("\x1b" in text) == output.isatty()
    assert text.count("\x1b[?1049h") == text.count("\x1b[?1049l") == output.isatty()


def test_a_reader_that_has_stalled_holds_up_nobody(pack, results):
    reading, writing = os.pipe()
    long_event = Event(0.0, "test", "info", None, "x" * 100_000)
    with os.fdopen(writing, "w") as output, os.fdopen(reading, "rb") as reader:
        with TerminalView(pack, output) as view:
            view.show(results, "run", events=[long_event] * 3)
            assert reader.read(1)  # the view is now stuck in its write
            view.show(results, "run")
            reader.close()
        assert not view._thread.is_alive()
