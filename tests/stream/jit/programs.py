"""Small kernels in a folder of their own, and starts of a program that calls them."""

import os
import subprocess
import sys

KERNELS = """
from enum import IntEnum
import numpy as np
from shapes import Span
from stream.compiled import equation, kernel, lean_kernel

class Side(IntEnum):
    LOW = 0
    HIGH = 1

@equation
def scaled(value, by=2.0):
    if value < 0.0:
        raise ValueError("negative")
    return value * by

@lean_kernel
def width(span):
    return span.high - span.low

@lean_kernel
def mark(cells, ends):
    for n in range(len(cells)):
        cells[n].volts = scaled(cells[n].volts) % 5.0 + scaled(value=ends[Side.HIGH], by=10.0)

@equation
def tell(value):
    print("told", value)

@kernel
def ramp(span):
    tell(width(span))
    return np.ones(2) * span.high
"""
SHAPES = "from collections import namedtuple\nSpan = namedtuple('Span', 'low high')\n"
# Each start is a fork, which spares importing Numba again.
STARTS = """
import os, pathlib, sys, traceback
import numpy as np
from stream.jit import dispatcher, quick
if {ready}:
    dispatcher.register()
    quick.CPUDispatcher.targetdescr.target_context.refresh()
for start in {starts!r}:
    if not os.fork():
        try:
            exec(start)
        except BaseException:
            traceback.print_exc()
        sys.stdout.flush()
        os._exit(0)
    if not {together}:
        os.wait()
for _ in {starts!r} * {together}:
    os.wait()
"""


def write_kernels(folder):
    (folder / "kernels.py").write_text(KERNELS)
    (folder / "shapes.py").write_text(SHAPES)
    return folder


def run_starts(folder, *starts, together=False, ready=True):
    """Run each start as a process. `ready` has them share what Numba imports before it first compiles."""
    done = subprocess.run(
        [sys.executable, "-B", "-c", STARTS.format(starts=starts, together=together, ready=ready)],
        cwd=folder,
        env=os.environ | {"NUMBA_CACHE_DIR": str(folder / "cache")},
        capture_output=True,
        text=True,
        check=True,
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done
