import pytest

from stream.jit.dispatcher import is_quick
from tests.stream.jit.programs import run_starts, write_kernels

quick_only = pytest.mark.skipif(not is_quick(), reason="this release of Numba is compiled the plain way")

CALLS = """
from kernels import *
cells = np.array([(1.5,), (4.0,)], [("volts", "f8")])
mark(cells, np.array([0.0, 7.0]))
print(cells["volts"].tolist(), ramp(Span(1.0, 4.0)).tolist())
try:
    mark(cells, np.array([0.0, -1.0]))
except ValueError as error:
    print(error)
"""
RESULTS = ["told 3.0", "[73.0, 73.0] [4.0, 4.0]", "negative"]
WIDTH = """
from kernels import *
result = width(Span(low=1.0, high=4.0))
os.write(1, f"{result} {'cached' if width.dispatcher.stats.cache_hits else 'compiled'}\\n".encode())
"""


@pytest.fixture
def folder(tmp_path):
    return write_kernels(tmp_path)


@quick_only
def test_kernels_give_their_results_when_compiled_and_when_loaded_without_numbas_registries(folder):
    assert run_starts(folder, CALLS).stdout.splitlines() == RESULTS
    loaded = run_starts(folder, CALLS + "print('numba.np.linalg' in sys.modules)", ready=False)
    assert loaded.stdout.splitlines() == [*RESULTS, "False"]


def test_an_unknown_release_of_numba_gives_the_same_results_the_plain_way(folder):
    start = f"""
import numba
numba.version_info = numba.version_info._replace(short=(9, 0))
{CALLS}
print(type(mark.dispatcher).__name__, "stream.jit.whole_program" in sys.modules)
"""
    forget = "del sys.modules['stream.jit.whole_program']"
    said = run_starts(folder, forget + start, ready=False).stdout
    assert said.splitlines() == [*RESULTS, "CPUDispatcher False"]


@quick_only
def test_a_torn_cache_and_a_tuple_with_reordered_fields_are_compiled_again(folder):
    tear = "[path.write_bytes(path.read_bytes()[:40]) for path in pathlib.Path('cache').rglob('*.{}')]"
    reorder = (
        "path = pathlib.Path('shapes.py'); path.write_text(path.read_text().replace('low high', 'high low'))"
    )
    starts = [WIDTH, tear.format("nbc") + WIDTH, WIDTH, tear.format("nbi") + WIDTH, WIDTH, reorder + WIDTH]
    said = run_starts(folder, *starts).stdout.split()
    assert said[::2] == ["3.0"] * 6
    assert said[1::2] == ["compiled", "compiled", "cached", "compiled", "cached", "compiled"]


@quick_only
def test_processes_that_need_a_kernel_at_once_compile_it_once(folder):
    said = run_starts(folder, WIDTH, WIDTH, WIDTH, together=True).stdout
    assert sorted(said.splitlines()) == ["3.0 cached", "3.0 cached", "3.0 compiled"]
