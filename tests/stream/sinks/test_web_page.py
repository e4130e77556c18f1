"""The live page in Chromium, on a phone's screen."""

import signal
import threading
from contextlib import contextmanager
from dataclasses import replace

import pytest
from playwright.sync_api import expect, sync_playwright

from benchmarks.rig.adapter import Adapter
from benchmarks.rig.car import Running
from benchmarks.rig.spans import between
from benchmarks.rig.viewers import Viewer
from replay.run.deliver import Delivery
from stream.bus.decoder import FrameDecoder
from stream.events import Kind
from stream.pipeline import Pipeline
from tests.support.browser import QUIET
from tests.support.driving import drive_frames, small_pack, steady_frames
from tests.support.needs import program
from tests.support.scenes import resized
from tests.support.servers import DEADLINE_S, LOOPBACK, free_port, wait_for

pytestmark = pytest.mark.xdist_group("live page")
PHONE = {"width": 390, "height": 664}  # what a browser's bars leave of 844
NASTY = '<img src=x onerror="alert(1)"></script>'
expect.set_options(timeout=1000 * DEADLINE_S)


@pytest.fixture(scope="module")
def browser():
    executable = program("chromium", "chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=executable, args=QUIET)


@contextmanager
def phone(browser, port):
    """On leaving, the page must have raised no error and asked nothing of another server."""
    url = f"http://{LOOPBACK}:{port}/"
    complaints = []
    with browser.new_context(viewport=PHONE, is_mobile=True, has_touch=True) as context:
        page = context.new_page()
        page.set_default_timeout(1000 * DEADLINE_S)
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("console", lambda said: "Failed to load" in said.text or complaints.append(said.text))
        page.on("request", lambda asked: asked.url.startswith(url) or complaints.append(asked.url))
        page.goto(url)
        yield page
    assert complaints == []


@contextmanager
def sending(adapter, frames, begin_s):
    """Play the frames in real time from `begin_s`, until the block is left."""
    ending = threading.Event()
    thread = threading.Thread(target=adapter.play, args=(frames, begin_s, frames.time_s[-1], ending.is_set))
    thread.start()
    try:
        yield
    finally:
        ending.set()
        thread.join()


def fits(page):
    return page.evaluate("document.documentElement.scrollWidth") == page.viewport_size["width"]


def plotted_seconds(page):
    """The seconds that the first plot draws."""
    path = page.locator("#plots path").first.get_attribute("d")
    return [int(place.split()[0]) for place in path.replace("M", "L").split("L")[1:]]


def test_a_phone_follows_a_live_run_through_a_critical_alarm_and_a_restart(browser, tmp_path):
    port = free_port()
    pack = small_pack(tmp_path, limits__cell_min_v=3.7)
    frames = steady_frames((DEADLINE_S, 0.0), (DEADLINE_S, 4.0), soc=0.6)  # 3.8 V at rest, and 3.6 under load
    load_s = DEADLINE_S - 0.5
    with Adapter(pack.settings.bus.channel) as adapter, Running(pack, "--web", str(port)) as service:
        wait_for(lambda: service.alive() and adapter.openings and f"{LOOPBACK}:{port}" in service.output)
        viewer = Viewer(port)
        with viewer.watching():
            wait_for(lambda: viewer.now)
        with phone(browser, port) as page:
            banner, alarm = page.locator("#stale"), page.locator(".alarm").first
            lowest = page.locator("[data-key=lowest]")
            expect(banner).to_contain_text("NO DATA YET")

            with sending(adapter, frames, 0.0):
                expect(banner).to_be_hidden()
                expect(lowest).to_contain_text("3.8")
                expect(page.locator("#grid i")).to_have_count(8)
                expect(page.locator(".alarm")).to_have_count(0)
            with sending(adapter, frames, load_s):
                low = (
                    page.locator(".alarm", has_text="below the lowest allowed voltage")
                    .or_(page.locator(".alarm", has_text="below its limit of 3.7 V"))
                    .first
                )
                expect(low).to_contain_text("STILL ON")
                expect(lowest).to_have_class("figure bad")
                expect(alarm).to_be_in_viewport(ratio=1)
                assert fits(page)

            # The bus falls silent, while the service goes on ticking.
            expect(banner).to_contain_text("hears no battery data")
            expect(banner).to_be_in_viewport()
            before = plotted_seconds(page)

            service.stop(signal.SIGKILL)
            expect(banner).to_contain_text("No answer from packlens")
            expect(low).to_be_attached()

            openings = adapter.openings
            with Running(pack, "--web", str(port)) as again:
                wait_for(lambda: again.alive() and adapter.openings > openings)
                with sending(adapter, frames, load_s + 10):
                    expect(banner).to_be_hidden()
                    wait_for(lambda: plotted_seconds(page)[-1] > before[-1] + 1)
                    assert plotted_seconds(page)[: len(before) - 1] == before[:-1]
                    with phone(browser, port) as newcomer:
                        expect(newcomer.locator(".alarm.bad", has_text="below").first).to_contain_text(
                            "STILL ON"
                        )

                    while page.locator(".alarm.bad").count():
                        page.locator(".alarm.bad button").first.tap()
                    page.reload()
                    expect(page.locator(".alarm.seen", has_text="below").first).to_contain_text("STILL ON")
                    expect(page.locator(".alarm.bad")).to_have_count(0)


def test_alarms_outlast_warnings_and_plots_are_refilled_after_the_wifi_drops(browser, tmp_path):
    port = free_port()
    pack = small_pack(tmp_path, web__listen=port, name=NASTY)
    pipeline = Pipeline(pack, FrameDecoder(pack))
    viewer = Viewer(port)

    def send(begin_s, end_s, *events):
        for results in pipeline.feed(between(drive_frames(), begin_s, end_s)):
            delivery.send(replace(resized(results, 1400), events=()), NASTY, 1.7e9)
        delivery.send_events(events, NASTY, 1.7e9)

    with Delivery(pack, paced=True) as delivery:
        with viewer.watching():
            wait_for(lambda: viewer.now)
        with phone(browser, port) as page:
            send(0, 5)
            expect(page.locator("#time")).to_have_text("0:05")

            page.context.set_offline(True)
            warnings = [Kind.HOT_CELL.begins(9.0, f"Warning {number}", 1) for number in range(300)]
            send(5, 20, Kind.POWER_LIMIT.begins(7.0, NASTY), Kind.POWER_LIMIT.ends(8.0, "Over."), *warnings)
            expect(page.locator("#stale")).to_contain_text("No answer from packlens")
            assert plotted_seconds(page)[-1] == 4
            page.context.set_offline(False)

            expect(page.locator(".alarm")).to_have_text(f"SeenCRITICAL at 0:07 · now over{NASTY}")
            expect(page.locator("#events div").first).to_contain_text("Warning 299")
            assert plotted_seconds(page) == list(range(20))
            assert page.locator("#name").text_content() == NASTY and page.locator("img").count() == 0

            page.locator("#grid i").nth(1399).click()
            expect(page.locator("#picked")).to_contain_text("Cell 1400: ")
            assert fits(page)
            page.set_viewport_size({"width": 844, "height": 340})
            wait_for(lambda: fits(page))
            page.get_by_role("button", name="Seen").tap()
            expect(page.locator(".alarm")).to_have_count(0)
