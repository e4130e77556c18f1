import io
import sys

import pytest

from packlens import replay
from replay.simulate.demo import LOG_NAME, PACK_NAME, write_demo
from replay.simulate.endurance import Scenario
from stream import progress
from stream.config.pack import load_pack
from stream.jit.dispatcher import is_quick
from stream.jit.helper import kernel_calls
from stream.jit.helpers import helper_count
from stream.jit.waiting import NOTICE, UNKEPT, Tally
from tests.stream.jit.programs import run_starts, write_kernels

COMMAND = """
from stream.jit.helpers import HELPERS
from stream.jit.waiting import TALLY
TALLY.shown = True
"""
TWO_KERNELS = """
from kernels import *
print(width(Span(1.0, 4.0)), width(Span(1, 4)), file=sys.stderr)
"""


def test_a_command_says_once_that_it_compiles_and_carries_on_without_a_helper_or_a_cache(tmp_path):
    no_helper = "HELPERS.expect('no pack'); sys.executable = '/bin/false'"
    no_folder = "import numba.core.caching as c; c._CacheLocator.ensure_cache_path = lambda _: os.mkdir('')"
    starts = [COMMAND + before + TWO_KERNELS for before in (no_helper, "", no_folder)]
    said = run_starts(write_kernels(tmp_path), *starts).stderr
    assert said.splitlines() == [NOTICE, "3.0 3", "3.0 3", UNKEPT, "3.0 3"]


@pytest.mark.parametrize(
    ("cores", "memory_gb", "helpers"),
    [(1, 8, 0), (2, 8, 1), (4, 0.4, 0), (4, 0.95, 0), (4, 1.9, 1), (16, 32, 2)],
)
def test_helpers_start_only_where_there_are_cores_and_memory_for_them(cores, memory_gb, helpers):
    assert helper_count(cores, memory_gb * 1e9) == helpers


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_a_terminal_shows_the_share_compiled_beside_another_bar(monkeypatch, request):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal := Terminal())
    progress._display.cache_clear()
    request.addfinalizer(progress._display.cache_clear)
    tally = Tally()
    tally.shown = True
    with progress.progress_bar("[run].log"), tally.showing():
        tally.count(planned={"a": 10.0, "b": 30.0}, done="az")
        progress._display().refresh()
    assert all(text in terminal.getvalue() for text in ("[run].log", "Compiling ", "25%"))
    assert sys.stderr is terminal


@pytest.mark.skipif(not is_quick(), reason="this release of Numba is compiled the plain way")
def test_a_helper_plans_the_large_kernels_for_the_very_types_that_a_replay_uses(tmp_path):
    write_demo(tmp_path, Scenario(duration_s=3))
    replay(tmp_path / LOG_NAME, tmp_path / PACK_NAME, tmp_path / "out")
    planned = kernel_calls(load_pack(tmp_path / PACK_NAME))
    assert {"sample_ticks", "track", "advance"} <= {kernel.__name__ for kernel, _ in planned}
    assert [kernel.__name__ for kernel, types in planned if types not in kernel.dispatcher.signatures] == []
