"""Debian's Chromium, headless and with no network."""

from contextlib import ExitStack, contextmanager
from io import BytesIO

from playwright.sync_api import sync_playwright
from pypdf import PdfReader

from tests.support.needs import program

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
PHONE = {"viewport": {"width": 390, "height": 800}, "is_mobile": True, "has_touch": True}
# True once every plot on show fills its own box, and the page needs no sideways scrolling.
PLOTS_FIT = """() => document.documentElement.scrollWidth <= document.documentElement.clientWidth &&
  [...document.querySelectorAll(".panel")].filter(panel => panel.offsetWidth).every(panel => {
    const [box, caption, plot] = [panel, panel.firstChild, panel.querySelector(".main-svg")]
      .map(element => element.getBoundingClientRect());
    return Math.abs(plot.width - box.width) < 2 && plot.height > 100 &&
      plot.top >= caption.bottom - 1 && plot.bottom <= box.bottom + 1;
  })"""


@contextmanager
def chromium():
    executable = program("chromium", "chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=executable, args=QUIET)
        yield browser
        browser.close()


@contextmanager
def opened(path, browser=None, **device):
    """Open a page. On leaving, it must have logged no error and asked for nothing but itself."""
    complaints = []
    with ExitStack() as stack:
        page = (browser or stack.enter_context(chromium())).new_page(offline=True, **device)
        stack.callback(page.close)
        page.set_default_timeout(120_000)
        page.on("console", lambda message: message.type == "error" and complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.on("dialog", lambda dialog: (complaints.append(dialog.message), dialog.dismiss()))
        page.on("request", lambda asked: asked.url.startswith("http") and complaints.append(asked.url))
        page.goto(path.as_uri())
        yield page
    assert complaints == []


def printed(page):
    """The page as Chromium prints it: a pypdf page for each sheet."""
    return PdfReader(BytesIO(page.pdf(prefer_css_page_size=True))).pages
