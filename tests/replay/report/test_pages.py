"""The pages in Chromium: on a desk, on a phone and on paper."""

import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import packlens as api
from replay.calibrate.figures import error_figure
from replay.report.page import RUN_TIME, SCRIPT_NAME, Section, render, write_script
from replay.report.run import RunReport
from replay.run.source import open_run
from stream.config.pack import load_pack
from stream.events import Kind
from stream.run_time import format_run_time
from tests.support.browser import PHONE, PLOTS_FIT, chromium, opened, printed
from tests.support.toy_car import racing, truth, write_pack

pytestmark = pytest.mark.xdist_group("pages")
MARKUP = "</script><img src=x onerror=alert(1)> {{ 7 * 7 }} <b>&amp;"
RANGES = "[...document.querySelectorAll('.js-plotly-plot')].map(plot => plot._fullLayout.xaxis.range)"
A4_POINTS = (595, 842)


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Six minutes with a spike at 5:33. Cell 5 sags most, cell 2's wire breaks, and events flood the run."""
    folder = tmp_path_factory.mktemp("run")
    fine = truth(lambda t: 0.5 * racing(t) + 25 * (abs(t - 333) < 0.15), 360)
    time_s, current_a, voltage_v, _ = (column[:-100:10] for column in fine)
    cells_v = np.column_stack([voltage_v] * 6)
    cells_v[:, 4] -= 0.01 + 0.001 * current_a
    cells_v[3000:, 1] = 0.0
    sensors_c = np.column_stack([start_c + 0.01 * time_s for start_c in (25, 31, 27)])
    header = "time_s,current_a,v1,v2,v3,v4,v5,v6,t1,t2,t3"
    log = folder / "log.csv"
    np.savetxt(log, np.c_[time_s, current_a, cells_v, sensors_c], "%.4f", ",", header=header, comments="")
    pack = write_pack(folder, cells=6)
    pack.write_text(pack.read_text().replace("temperature_c", "t{sensor}"))
    replay = api.replay(log, pack, folder / "out", run=MARKUP)
    summary = replay.summary()

    flood = [Kind.SIGNAL_LOST.begins(0.1 * n, f"Dropout {n}.") for n in range(2500)]
    flood.append(Kind.OVER_TEMPERATURE.begins(359.0, "The very last alarm."))
    report = RunReport(6)
    for results in open_run([log], load_pack(pack)).results():
        due = [
            event for event in flood if results.time_s[0] - 0.05 < event.time_s < results.time_s[-1] + 0.05
        ]
        report.add(replace(results, events=(*results.events, *due)))
    report.write(folder / "flooded.html", summary, [])
    return SimpleNamespace(
        page=folder / "flooded.html", replay=replay, summary=summary, current_a=current_a, v=cells_v
    )


@pytest.fixture(scope="module")
def desk(browser, run):
    with opened(run.page, browser) as page:
        yield page


@pytest.fixture
def page(desk):
    yield desk
    desk.evaluate("linkOf(RUN_TIME).zoom && zoomTo(null)")


def panel(page, within, title):
    return page.locator(f"{within} .panel", has=page.locator("figcaption b", has_text=title))


def traces(plot):
    """The y values of each named trace."""
    script = "plot => Object.fromEntries(plot.data.map(trace => [trace.name, trace.y]))"
    return plot.locator(".js-plotly-plot").evaluate(script)


def point_at(plot, time_s):
    """Where a moment lies on the screen."""
    plot.evaluate("plot => plot.scrollIntoView({block: 'center'})")
    box = plot.locator(".nsewdrag").bounding_box()
    first, last = plot.locator(".js-plotly-plot").evaluate("plot => plot._fullLayout.xaxis.range")
    return box["x"] + box["width"] * (time_s - first) / (last - first), box["y"] + box["height"] / 2


def test_the_first_screen_keeps_names_as_text_and_gives_advice_last(page, run):
    assert page.inner_text("h1") == MARKUP
    assert page.inner_text(".lead") == run.summary["verdict"][0]
    assert "Cell 2's voltage reads 0.000 V" in page.inner_text("#verdict .sensor-faults")
    assert page.inner_text("#verdict").count("set [race]") == 1
    assert "set [" in page.locator("#verdict p").last.inner_text()
    assert page.locator(".tiles div").first.inner_text().startswith("Usable energy")


def test_a_drag_zooms_every_plot_and_picking_a_cell_or_a_view_keeps_the_zoom(page):
    plot = panel(page, "#run", "Current")
    page.mouse.move(*point_at(plot, 300))
    page.mouse.down()
    page.mouse.move(*point_at(plot, 340), steps=3)
    page.mouse.up()
    page.wait_for_function(f"{RANGES}.every(range => range[0] > 290)")
    page.select_option("#cell", "3")
    page.click("[data-view=resistance]")
    ranges = page.evaluate(RANGES)
    assert len(ranges) >= 12
    assert ranges == [pytest.approx([300, 340], abs=1)] * len(ranges)
    assert "5:20" in panel(page, "#energy", "Energy").locator(".xtick").all_text_contents()
    page.get_by_label("Show all").click()
    assert page.evaluate(RANGES) == [pytest.approx([0, 360], abs=0.2)] * len(ranges)


def test_one_cursor_reads_every_plot_and_names_the_lowest_cell_and_the_hottest_sensor(page, run):
    page.mouse.move(*point_at(panel(page, "#run", "Cell voltage"), 333))
    page.select_option("#cell", "4")
    readouts = page.locator(".readout").all_inner_texts()
    assert {text[:4] for text in readouts} == {"5:33"}
    assert f"Lowest: {run.v[:, 4].min():.4g} (cell 5)" in "".join(readouts)
    assert f"Current: {run.current_a.max():.4g}" in "".join(readouts)
    assert "Hottest sensor: 34.3" in (hottest := panel(page, "#run", "Temperature").inner_text())
    assert "(t2)" in hottest


def test_thinning_keeps_the_peak_of_power(page, run):
    peak_w = 1000 * np.nanmax(run.replay.pack()["power_kw"].to_numpy(zero_copy_only=False))
    drawn = [value for value in traces(panel(page, "#run", "Power, W"))["Power"] if value is not None]
    assert max(drawn) == pytest.approx(peak_w, rel=1e-3)


def test_a_cell_is_shown_beside_the_median_and_the_limit(page, run):
    page.click("[data-view=soc]")
    page.locator("#heat-map .nsewdrag").click(position={"x": 200, "y": 150}, force=True)
    page.wait_for_function("document.getElementById('cell').value === '5'")
    soc = run.summary["final_cells"]["soc"][4]
    assert page.inner_text("#cell-figures").startswith(f"Cell 5 ended with SOC {100 * soc:.1f} ±")
    lines = traces(panel(page, "#detail", "Voltage"))
    limit_v = run.summary["rules"]["lowest_cell_voltage"]["limit"]
    assert lines[f"Limit, {limit_v:g}"] == [limit_v] * 2
    for name, cell in (("Cell 5", 4), ("Median cell", 0)):
        assert min(filter(None, lines[name])) == pytest.approx(run.v[:, cell].min(), abs=0.001)


def test_faulty_sensing_is_marked_in_the_lists_the_panel_and_the_map(page):
    assert set(page.locator("button.faulty").all_inner_texts()) == {"2 ⚠"}
    page.locator("#events button[data-cell='2']").first.click()
    assert page.inner_text("#cell option:checked") == "2 (faulty sensing)"
    assert "faulty since 5:0" in page.inner_text("#cell-sensing")
    page.click("[data-view=lowest]")
    faulty = page.evaluate("document.querySelector('#heat-map .js-plotly-plot').data[1].z")
    assert [(row[0], row[-1]) for row in faulty] == [(None, None), (None, 1), *[(None, None)] * 4]
    page.select_option("#cell", "1")
    assert page.locator("#cell-sensing").is_hidden()


def test_without_a_sensor_map_the_thermistors_themselves_are_shown(page):
    page.click("[data-view=temperature]")
    shown = page.evaluate(
        "(({z, text}) => ({z, text}))(document.querySelector('#heat-map .js-plotly-plot').data[0])"
    )
    assert [row[0] for row in shown["text"]] == ["t1", "t2", "t3"]
    assert [row[-1] for row in shown["z"]] == pytest.approx([28.6, 34.6, 30.6], abs=0.02)


def test_plots_follow_a_resize_after_a_pick(page):
    page.select_option("#cell", "6")
    page.click("[data-view=capacity]")
    for width in (600, 1280):
        page.set_viewport_size({"width": width, "height": 720})
        page.wait_for_function(PLOTS_FIT)
        assert page.locator("#detail .main-svg").first.bounding_box()["width"] > 0.85 * width


def assert_fits_a4(sheets):
    assert {(round(sheet.mediabox.width), round(sheet.mediabox.height)) for sheet in sheets} == {A4_POINTS}


def test_it_prints_whole_on_a4_with_the_runs_end_and_a_late_alarm(page):
    assert page.get_by_text("The very last alarm.").is_visible()
    assert page.get_by_text("Dropout 2499.").is_hidden()
    page.evaluate("""addEventListener("beforeprint", () => window.printedWidths =
        [...document.querySelectorAll(".js-plotly-plot")].map(plot => plot._fullLayout.width))""")
    sheets = printed(page)
    assert_fits_a4(sheets)
    assert max(page.evaluate("printedWidths")) <= (210 - 2 * 12) / 25.4 * 96
    text = " ".join(sheet.extract_text() for sheet in sheets)
    assert len(re.findall(r"(?<![\d:])4:00(?![.\d])", text)) == page.locator(".panel").count()
    for said in ("Dropout 0.", "Dropout 2499.", "The very last alarm.", "2,450 signal_lost", "only advises"):
        assert said in text
    page.wait_for_function(PLOTS_FIT)


def test_the_page_writes_a_time_as_the_verdict_does(page):
    cases = [
        (time_s, decimals) for time_s in (0, 59.96, 102.54, 3599.7, 90061.2, -3.2) for decimals in (0, 1)
    ]
    written = page.evaluate("cases => cases.map(each => runTime(...each))", list(map(list, cases)))
    assert written == [format_run_time(*case) for case in cases]
    assert written[2:8] == ["1:00", "1:00.0", "1:43", "1:42.5", "1:00:00", "59:59.7"]


def test_on_a_phone_a_swipe_scrolls_a_tap_reads_and_turning_it_keeps_the_plots(browser, run):
    with opened(run.page, browser, **PHONE) as page:
        assert page.evaluate(PLOTS_FIT)
        plot = panel(page, "#run", "Cell voltage")
        page.touchscreen.tap(*point_at(plot, 333))
        assert "(cell 5)" in plot.locator(".readout").inner_text()
        page.get_by_label("Zoom in").tap()
        zoomed = page.evaluate(RANGES)
        assert zoomed == [pytest.approx([240, 360], abs=1)] * len(zoomed)

        x, y = point_at(plot, 300)
        before = page.evaluate("scrollY")
        touch = page.context.new_cdp_session(page)
        for kind, rise in (("touchStart", 0), ("touchMove", 40), ("touchMove", 120), ("touchMove", 200)):
            touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": [{"x": x, "y": y - rise}]})
        touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        page.wait_for_function(f"scrollY > {before + 100}")

        page.set_viewport_size({"width": 800, "height": 390})
        page.wait_for_function(f"innerWidth === 800 && ({PLOTS_FIT})()")
        assert page.evaluate(RANGES) == zoomed


def test_a_plain_page_shares_a_script_hides_no_column_and_offers_no_upload(browser, tmp_path):
    time_s = np.arange(20_000) / 10
    error_v = np.where(time_s == 1234.5, 0.25, 0.001)
    wide = [[MARKUP, *(f"Heading {n}" for n in range(12))], [MARKUP, *(f"{n}00.25" for n in range(12))]]
    decades = {"data": [{"x": [0, 60, 120], "y": [0.15, 3, 70]}], "layout": {"yaxis": {"type": "log"}}}
    figures = [
        error_figure(MARKUP, time_s, 3.7 + error_v, np.full(len(time_s), 3.7)),
        decades | {"layout": decades["layout"] | {"xaxis": RUN_TIME}},
        {"data": [{"x": np.arange(3), "y": np.array([1, np.nan, 2]), "meta": MARKUP}]},
    ]
    (tmp_path / "a b").mkdir()
    path = tmp_path / "a b" / "page.html"
    write_script(tmp_path)
    render(
        path,
        "page.html",
        f"../{SCRIPT_NAME}",
        title=MARKUP,
        sections=[Section(MARKUP, [MARKUP], wide, figures)],
    )
    assert path.stat().st_size < 100_000

    with opened(path, browser) as page:
        assert {page.inner_text(tag) for tag in ("h1", "h2", "section p", "th", "td", "figcaption b")} == {
            MARKUP
        }
        errors, logarithmic, plain = page.locator(".js-plotly-plot").all()
        assert errors.evaluate("plot => plot._fullLayout.yaxis2.range[1]") >= 250
        ticks = logarithmic.locator(".ytick").all_text_contents()
        assert " 0.2 0.5 1 2 5 10 20 50 " in f" {' '.join(ticks)} "
        assert plain.evaluate("plot => plot.data[0].y") == [1, None, 2]
        buttons = page.eval_on_selector_all(".modebar-btn", "all => all.map(each => each.dataset.title)")
        assert len(buttons) == 4
        assert not re.search("share|cloud|studio", " ".join(buttons), re.IGNORECASE)

        sheets = printed(page)
        assert_fits_a4(sheets)
        assert "1100.25" in sheets[0].extract_text()
        page.set_viewport_size(PHONE["viewport"])
        page.wait_for_function(f"({PLOTS_FIT})() && document.querySelector('.by-row')")
        last = page.get_by_text("1100.25").bounding_box()
        assert last["x"] + last["width"] < 390
