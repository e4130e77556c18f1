"""Take the manual's pictures again, from the simulated endurance. It needs Chromium.

python -m benchmarks.pictures
"""

import base64
import io
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import Browser
from rich.console import Console

from benchmarks.rig.spans import between
from replay.run.deliver import Delivery
from replay.simulate.demo import demo_pack, record
from replay.simulate.endurance import FAULTS, Scenario
from stream.blocks import Frames, Results
from stream.bus.decoder import FrameDecoder
from stream.config.pack import Pack
from stream.config.service import LOOPBACK
from stream.pipeline import Pipeline
from stream.sinks.display.watch import Watch
from stream.sinks.telemetry import UpdateBuilder
from stream.sinks.terminal.screen import draw
from tests.support.browser import chromium, opened
from tests.support.servers import free_port, wait_for

IMAGES = Path(__file__).parents[1] / "docs" / "images"
SCENARIO = Scenario(seed=1, fault=FAULTS["weak"])
RUN = "endurance"
START_S = 1_780_000_000.0
RACING_S = 605.0
LATE_S = 1215.0
LOWERED_LIMIT = {"limits.temperature_max_c": 42.0}
PHONE = {"viewport": {"width": 390, "height": 764}, "device_scale_factor": 1.5, "is_mobile": True}
REPORT_COLUMN = {"width": 850, "height": 1530}
TERMINAL_COLUMNS = 120
TERMINAL_LINES = 34


def results_until(pack: Pack, frames: Frames, end_s: float) -> list[Results]:
    return list(Pipeline(pack, FrameDecoder(pack)).feed(between(frames, 0.0, end_s)))


def save_side_by_side(browser: Browser, name: str, pictures: list[bytes], style: str = "") -> None:
    images = "".join(
        f'<img style="{style}" src="data:image/png;base64,{base64.b64encode(picture).decode()}">'
        for picture in pictures
    )
    with browser.new_page() as page:
        page.set_content(f'<div style="display: flex; width: max-content; gap: 16px">{images}</div>')
        page.locator("div").screenshot(path=IMAGES / name)


def live_page(browser: Browser, frames: Frames, end_s: float, settings: dict[str, float]) -> list[bytes]:
    """Return the page while it is fresh, and once it is stale."""
    port = free_port()
    pack = demo_pack(overrides={"web.listen": str(port), **settings})
    *earlier, last = results_until(pack, frames, end_s)
    with Delivery(pack, paced=True) as delivery, browser.new_page(**PHONE) as page:
        for results in earlier:
            delivery.send(results, RUN, START_S)
        page.goto(f"http://{LOOPBACK}:{port}/")
        delivery.send(last, RUN, START_S)
        wait_for(lambda: f"{end_s // 60:.0f}:{end_s % 60:02.0f}" in page.inner_text("body"))
        fresh = page.screenshot()
        wait_for(lambda: "STALE" in page.inner_text("body"))
        return [fresh, page.screenshot()]


def report(browser: Browser, folder: Path) -> list[bytes]:
    """Return the verdict with the cells, and the plots."""
    subprocess.run([sys.executable, "-m", "packlens", "demo", "--out", folder], check=True)
    with opened(folder / "report.html", browser, viewport=REPORT_COLUMN) as page:
        page.wait_for_selector("#run .main-svg")
        plots = page.locator("section:has(#run)")
        page.evaluate("verdict.after(maps)")  # so that both fit in one picture
        page.add_style_tag(content=".zoom-bar { visibility: hidden }")
        page.wait_for_timeout(2000)
        top = page.screenshot()
        plots.evaluate("section => section.scrollIntoView()")
        page.wait_for_timeout(2000)
        return [top, page.screenshot()]


def save_terminal(browser: Browser, frames: Frames) -> None:
    pack = demo_pack()
    watch = Watch(pack)
    builder = UpdateBuilder(pack)
    for results in results_until(pack, frames, RACING_S + 0.15):
        scene = watch.follow(builder.build(results, RUN, START_S)).scene
    console = Console(file=io.StringIO(), record=True, width=TERMINAL_COLUMNS, color_system="truecolor")
    console.print(draw(scene, TERMINAL_COLUMNS, TERMINAL_LINES, 0.0, ""))
    svg = console.export_svg(title="packlens").replace("Fira Code", "DejaVu Sans Mono")
    with browser.new_page(offline=True, viewport={"width": 1500, "height": 1000}) as page:
        page.set_content(svg)
        page.locator("svg").screenshot(path=IMAGES / "terminal.png", omit_background=True)


def main() -> None:
    frames, _ = record(demo_pack(), SCENARIO)
    with chromium() as browser, tempfile.TemporaryDirectory() as folder:
        racing, stale = live_page(browser, frames, RACING_S + 0.15, {})
        hot, _ = live_page(browser, frames, LATE_S + 0.15, LOWERED_LIMIT)
        save_side_by_side(browser, "web.png", [racing, hot, stale], "border: 3px solid #444")
        save_side_by_side(browser, "report.png", report(browser, Path(folder)))
        save_terminal(browser, frames)


if __name__ == "__main__":
    main()
