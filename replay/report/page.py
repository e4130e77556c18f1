"""Pages that open offline: sentences, tables and Plotly figures in one HTML file."""

import html
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from jinja2 import Environment, FileSystemLoader, StrictUndefined
from markupsafe import Markup

from replay.files.draft import Draft, write_failure
from replay.files.kinds import PAGE, FileKind
from replay.report.template_cache import TemplateCache
from stream.errors import PacklensError
from stream.plain import plain
from stream.run_time import format_run_time

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")

Figure = Mapping[str, Any]  # {"data": [...], "layout": {...}}, as plotly.js takes them; arrays may be NumPy's
# As a figure's "xaxis": x is a run's `time_s`, and all such figures of a page share one zoom and cursor.
RUN_TIME = "run time"
# The same for a figure with a clock of its own. Other settings of Plotly's may be added to it.
OWN_TIME = {"isRunTime": True}

# The plotting library as a file of its own, which the pages of a folder share.
SCRIPT_NAME = "packlens.js"
_SCRIPT_HEAD = b"/* The plotting library of the pages that packlens wrote here. */"
# Where the library goes in a page that holds it. Users' text cannot spell this, as its "<" is escaped.
_SCRIPT_PLACE = "<plotly>"


def _is_script(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_SCRIPT_HEAD)) == _SCRIPT_HEAD


SCRIPT = FileKind("the script of packlens's pages", _is_script)


@dataclass(frozen=True)
class Section:
    heading: str
    sentences: Sequence[str] = ()
    table: Sequence[Sequence[object]] = ()  # the header first
    figures: Sequence[Figure] = ()


def write_page(path: Path, title: str, sections: Sequence[Section]) -> None:
    """Write a plain page that is a command's only file."""
    with Draft(path.parent, {path.name: PAGE}) as draft:
        render_sections(draft.path / path.name, title, sections)


def render_sections(path: Path, title: str, sections: Sequence[Section]) -> None:
    """Write a plain page into a draft. All text is escaped, except in figures: use `plot_text` there."""
    render(path, "page.html", title=title, sections=sections)


def render(path: Path, template: str, script: str | None = None, **values: Any) -> None:
    """Fill one of the templates beside this file, and write it into a draft.

    `script` is the way from the page to a shared script, such as "../packlens.js". Without it, the page
    holds the plotting library itself.
    """
    page = _templates().get_template(template).render(script=script, plotly=Markup(_SCRIPT_PLACE), **values)
    content = page.encode(errors="replace")
    if script:
        _write(path, [content])
    else:  # as text, its 5 MB would be decoded and copied several times
        before, _, after = content.partition(_SCRIPT_PLACE.encode())
        _write(path, [before, _plotly_script(), after])


def write_script(folder: Path) -> None:
    """Write the shared script into a draft that declares SCRIPT_NAME as a SCRIPT."""
    _write(folder / SCRIPT_NAME, [_SCRIPT_HEAD, b"\n", _plotly_script()])


def _write(path: Path, pieces: Sequence[bytes]) -> None:
    try:
        with path.open("wb") as file:
            file.writelines(pieces)
    except OSError as error:
        raise write_failure(path.parent, error) from error


@cache
def _templates() -> Environment:
    """One for the process, so that a folder's reports compile their templates once."""
    environment = Environment(
        loader=FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
        bytecode_cache=TemplateCache(),
    )
    environment.filters["script_json"] = script_json
    environment.filters["keep_units"] = _keep_units
    environment.globals.update(colours=COLOURS, run_time=format_run_time)
    return environment


def _keep_units(text: str) -> Markup:
    """Escape a sentence, and keep each figure on one line with its unit."""
    figure = r"\d[\d.]*( ± [\d.]+)? (k?Wh?|m?V|Ah?|mΩ|°C|s)\b"
    return Markup(re.sub(figure, r'<span class="tight">\g<0></span>', html.escape(text)))


def plot_text(text: str) -> str:
    """Escape users' text for a figure, where Plotly would interpret HTML tags and %{templates}."""
    return text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;").replace("%{", "%&#123;")


def script_json(value: Any) -> Markup:
    """JSON that is safe inside a script element, with null for whatever is not finite."""
    text = json.dumps(plain(value), separators=(",", ":"), allow_nan=False)
    return Markup(text.replace("<", "\\u003c"))


def _plotly_script() -> bytes:
    """Plotly's own bundle, read without importing its Python package, which is slow to load."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise PacklensError("The package plotly is missing. Install packlens again.")
    return (Path(spec.origin).parent / "package_data" / "plotly.min.js").read_bytes()
