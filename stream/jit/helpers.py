"""Compiling on the other cores. A command names its pack, and pays nothing unless it must compile.

A helper is a new Python process that runs `stream.jit.helper`. It finds the pack's kernels, sends their list
back, and compiles them into the cache. If it fails, the command compiles them itself.
"""

import atexit
import os
import pickle
import sys
import threading
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from importlib import import_module
from typing import IO, Any, NamedTuple

from stream.cores import usable_cores
from stream.jit.waiting import TALLY

MOST_HELPERS = 2  # three kernels take most of the time
PROCESS_BYTES = 0.7e9  # the memory to allow for each process that compiles


class Job(NamedTuple):
    """A kernel, and the types of its arguments."""

    module: str
    name: str
    signature: bytes  # pickled: reading it imports modules, which the listening thread must not do

    def do_unless_claimed(self) -> None:
        dispatcher = getattr(import_module(self.module), self.name).dispatcher
        signature = pickle.loads(self.signature)
        if not dispatcher.is_kept(signature):
            dispatcher.compile_unless_claimed(signature)


class Report(NamedTuple):
    """What a helper sends."""

    jobs: tuple[Job, ...] = ()  # largest first
    planned: Mapping[str, float] | None = None  # as for `Tally.count`
    done: tuple[str, ...] = ()


class Helpers:
    def __init__(self) -> None:
        self._pack: object = None
        self._jobs: deque[Job] = deque()

    def expect(self, pack: object) -> None:
        """Have this pack's kernels compiled on the other cores, as soon as any kernel proves missing."""
        # Beside a user's own `stream.py` our modules have other names, and a helper's kernels would not fit.
        if __name__.partition(".")[0] == "stream":
            self._pack = pack

    def start(self) -> None:
        pack, self._pack = self._pack, None
        if pack is not None and sys.executable and not getattr(sys, "frozen", False):
            with suppress(OSError):
                for _ in range(helper_count(usable_cores(), _memory_bytes())):
                    self._start_one(pickle.dumps(pack))

    def take_a_job(self) -> bool:
        """Compile a kernel that no helper has begun. False if none is known."""
        if not self._jobs:
            return False
        with suppress(Exception):  # if the kernel is ever called with these types, its error shows then
            self._jobs.popleft().do_unless_claimed()
        return True

    def _start_one(self, pack: bytes) -> None:
        import subprocess

        program = f"import sys; sys.path[:] = {sys.path!r}; from {__package__}.helper import main; main()"
        pipe = subprocess.PIPE
        helper = subprocess.Popen(
            [sys.executable, "-P", "-c", program], stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL
        )
        atexit.register(helper.kill)
        threading.Thread(target=self._talk, args=(helper, pack), daemon=True).start()

    def _talk(self, helper: Any, pack: bytes) -> None:
        with suppress(OSError), helper.stdin:
            helper.stdin.write(pack)
        with suppress(EOFError, pickle.UnpicklingError), helper.stdout:
            self._listen(helper.stdout)
        helper.wait()

    def _listen(self, reports: IO[bytes]) -> None:
        while True:
            report: Report = pickle.load(reports)
            self._jobs.extend(report.jobs)
            TALLY.count(report.planned, report.done)


def helper_count(cores: int, memory_bytes: float) -> int:
    """A Pi with 1 GB has four cores, and memory for one process."""
    return max(int(min(cores, memory_bytes / PROCESS_BYTES, MOST_HELPERS + 1)) - 1, 0)


def _memory_bytes() -> float:
    if sys.platform == "win32":
        return float("inf")
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


HELPERS = Helpers()
