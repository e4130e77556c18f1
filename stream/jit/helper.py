"""The program of a helper process: read a pack from stdin, and compile its kernels into the cache.

It learns which kernels the pack needs, and for which types, by running a few ticks as plain Python.
Once the command that started it has gone, its next report fails and ends it.
"""

import gc
import os
import pickle
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any
from unittest.mock import patch

import numba
import numpy as np

from stream.compiled import Kernel
from stream.config.pack import Pack
from stream.jit.calls import steps_of
from stream.jit.helpers import Job, Report
from stream.jit.waiting import TALLY
from stream.service.warm_up import rehearse


def main() -> None:
    gc.disable()
    reports = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    sys.stdout = sys.stderr

    def report(
        planned: Mapping[str, float] | None = None, done: Iterable[str] = (), jobs: Iterable[Job] = ()
    ) -> None:
        pickle.dump(Report(tuple(jobs), planned, tuple(done)), reports)
        reports.flush()

    calls = kernel_calls(pickle.load(sys.stdin.buffer))
    missing = [(kernel, types) for kernel, types in calls if not kernel.dispatcher.is_kept(types)]
    missing.sort(key=lambda call: sum(steps_of(call[0]).values()), reverse=True)
    jobs = [
        Job(kernel.__module__, kernel.function.__name__, pickle.dumps(types)) for kernel, types in missing
    ]
    report(
        planned={name: size for kernel, _ in missing for name, size in steps_of(kernel).items()}, jobs=jobs
    )
    with patch.object(TALLY, "count", report):
        for job in jobs:
            job.do_unless_claimed()
    os._exit(0)


def kernel_calls(pack: Pack) -> list[tuple[Kernel, tuple[Any, ...]]]:
    """Each kernel that Python calls in a pipeline's first ticks, with the types of its arguments."""
    calls: dict[tuple[Kernel, tuple[Any, ...]], None] = {}
    depth = 0

    def run_as_python(kernel: Kernel, *args: Any, **keywords: Any) -> Any:
        nonlocal depth
        if depth == 0 and len(args) == kernel.function.__code__.co_argcount:
            calls[kernel, tuple(map(numba.typeof, args))] = None
        depth += 1
        try:
            return kernel.function(*(args if depth > 1 else map(_with_attributes, args)), **keywords)
        finally:
            depth -= 1

    # Python raises where a kernel would give NaN. The calls up to then are still worth compiling.
    with (
        patch.object(Kernel, "__call__", run_as_python),
        np.errstate(all="ignore"),
        suppress(ArithmeticError),
    ):
        rehearse(pack)
    return list(calls)


def _with_attributes(value: Any) -> Any:
    """The same memory, viewed so that Python can read a record's fields as a kernel does."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(_with_attributes, value))
    if isinstance(value, np.ndarray | np.void) and value.dtype.names:
        return value.view(np.dtype((np.record, value.dtype)))
    return value
