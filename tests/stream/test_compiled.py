import os
import subprocess
import sys

import numpy as np
import pytest
from numba.core import cpu, errors

import packlens as api
from stream import compiled
from tests.support.made_up import packlens
from tests.support.toy_car import write_pack, write_table


def test_the_kernels_run_as_python_for_debugging_and_give_the_same_soc(tmp_path):
    write_table(tmp_path / "log.csv", duration_s=3.0)
    pack = write_pack(tmp_path)
    done = packlens(
        "replay",
        "log.csv",
        "--pack",
        pack,
        "--out",
        "python",
        cwd=tmp_path,
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
    )

    assert done.returncode == 0, done.stderr
    soc = api.replay(tmp_path / "log.csv", pack, tmp_path / "compiled").cells()["soc"].to_pylist()
    assert api.Replay(tmp_path / "python").cells()["soc"].to_pylist() == pytest.approx(soc)


SOURCES = {
    "constants.py": "import numpy as np\nONE = 1\nPAIR = (0, 10)\nTABLE = np.array([100])\n",
    "inner.py": "from stream.compiled import equation\n@equation\ndef deep():\n    return 1000\n",
    "middle.py": (
        "from inner import deep\nfrom stream.compiled import equation\n"
        "@equation\ndef passed_on():\n    return deep()\n"
    ),
    "outer.py": (
        "from constants import ONE, PAIR, TABLE\nfrom middle import passed_on\n"
        "from stream.compiled import kernel\n"
        "@kernel\ndef total():\n    return ONE + PAIR[1] + TABLE[0] + passed_on()\n"
    ),
}
# Each start of the program is a fork, which spares importing Numba again.
STARTS = """
import os, pathlib, sys
import stream.jit.quick
for name, old, new in {edits}:
    path = pathlib.Path(name)
    path.write_text(path.read_text().replace(old, new))
    if not os.fork():
        from outer import total
        print(total(), "cached" if total.dispatcher.stats.cache_hits else "compiled", flush=True)
        os._exit(0)
    os.wait()
"""


def test_a_cached_kernel_is_compiled_again_when_anything_that_it_imports_changes(tmp_path):
    for name, text in SOURCES.items():
        (tmp_path / name).write_text(text)
    edits = [
        ("inner.py", "", ""),
        ("inner.py", "", ""),
        ("constants.py", "ONE = 1", "ONE = 2"),
        ("constants.py", "10)", "20)"),
        ("constants.py", "100]", "200]"),
        ("inner.py", "1000", "2000"),
    ]
    done = subprocess.run(
        [sys.executable, "-B", "-c", STARTS.format(edits=edits)],
        cwd=tmp_path,
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")},
        capture_output=True,
        text=True,
        check=True,
    )
    assert done.stdout.splitlines() == [
        "1111 compiled",
        "1111 cached",
        "1112 compiled",
        "1122 compiled",
        "1222 compiled",
        "2222 compiled",
    ], done.stderr


def lean_copy():
    def first_of_copy(values):
        return values.copy()[0]

    return compiled.lean_kernel(first_of_copy)


def test_a_lean_kernel_counts_no_references_and_so_can_make_no_array():
    """This fails once Numba drops its private option. The kernels are then slower: find its successor."""
    with pytest.raises((errors.NumbaError, RuntimeError), match="NRT"):
        lean_copy()(np.ones(1, np.float32))


def test_a_numba_without_the_private_option_still_compiles_lean_kernels(monkeypatch):
    monkeypatch.delattr(cpu.CPUTargetOptions.__base__, "_nrt")
    assert lean_copy()(np.ones(1)) == 1.0
