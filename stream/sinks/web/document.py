"""The page as one response, with its style and scripts inside it."""

import base64
import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from stream.sinks.display.cells import PALETTE
from stream.sinks.display.scene import STALE_S
from stream.sinks.web.trail import describe_lines

FOLDER = Path(__file__).with_name("page")
SCRIPTS = ("elements.js", "figures.js", "alarms.js", "grid.js", "plots.js", "link.js")


@dataclass(frozen=True)
class Document:
    html: bytes
    policy: str  # lets the browser run only this page's own code, and ask only its own server

    @classmethod
    def load(cls) -> Self:
        settings = {"stale_s": STALE_S, "palette": PALETTE, **describe_lines()}
        style = _read("page.css")
        script = "\n".join([f"const SETTINGS = {json.dumps(settings)};", *map(_read, SCRIPTS)])
        html = _read("page.html").replace("/* style */", style).replace("/* script */", script)
        policy = (
            f"default-src 'none'; script-src {_digest(script)}; style-src {_digest(style)}; "
            "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"
        )
        return cls(html.encode(), policy)


def _read(name: str) -> str:
    return (FOLDER / name).read_text("utf-8")


def _digest(text: str) -> str:
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"
