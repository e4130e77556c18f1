"""The shape of the source tree."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FORBIDDEN = {
    "stream": {"replay", "packlens", "benchmarks", "tests"},
    "replay": {"packlens", "benchmarks", "tests"},
    "packlens": {"benchmarks", "tests"},
}
TEST_ONLY = {"pybamm", "filterpy", "impedance", "hypothesis", "pytest", "pandas", "matplotlib"}


def imported_by(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            yield node.module.partition(".")[0]


def loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True, cwd=ROOT
    )
    return {name.partition(".")[0] for name in done.stdout.split()}


@pytest.mark.parametrize("package", FORBIDDEN)
def test_imports_run_one_way(package):
    files = list((ROOT / package).rglob("*.py"))
    assert len(files) > 5
    banned = FORBIDDEN[package] | TEST_ONLY
    assert [(str(path), name) for path in files for name in imported_by(path) if name in banned] == []


@pytest.mark.parametrize("package", FORBIDDEN)
def test_our_packages_are_imported_only_with_from(package):
    """`packlens.name_clash` can redirect no other form."""
    plain = [
        (str(path), alias.name)
        for path in (ROOT / package).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Import)
        for alias in node.names
        if alias.name.partition(".")[0] in ("stream", "replay")
    ]
    assert plain == []


def test_no_module_of_ours_is_named_in_a_string_to_be_imported():
    """Beside a user's `stream.py`, only a name relative to `__package__` finds it."""
    paths = [path for package in ("stream", "replay") for path in (ROOT / package).rglob("*.py")]
    named = re.compile(r"""["'](stream|replay)\.\w+[.:]""")
    assert [str(path) for path in paths if named.search(path.read_text(encoding="utf-8"))] == []


def test_events_are_made_only_through_their_kind():
    paths = [path for package in FORBIDDEN for path in (ROOT / package).rglob("*.py")]
    making = re.compile(r"(?<![\w.])Event\((?!\*)")
    found = [path for path in paths if making.search(path.read_text(encoding="utf-8"))]
    assert found == [ROOT / "stream" / "events.py"]


def test_help_loads_nothing_heavy():
    loaded = loaded_by("from packlens.cli import build_app; build_app()")
    assert loaded & {"numpy", "numba", "pydantic", "pyarrow", "can", "cantools", "replay"} == set()


def test_the_service_loads_nothing_of_the_laptops():
    sinks = ", ".join(f"stream.sinks.{name}.sink" for name in ("mqtt", "influx", "terminal"))
    loaded = loaded_by(f"import stream.service.service, {sinks}")
    assert loaded & {"replay", "pyarrow", "plotly", "jinja2", "aiohttp"} == set()
