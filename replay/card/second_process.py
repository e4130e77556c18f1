"""A second Python process that makes calls for this one. Threads would only take turns at the interpreter.

It is not from `multiprocessing`, whose spawned processes run the user's script again.
Nothing depends on it: the caller makes any call that it did not complete, and so meets any error itself.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from importlib import import_module
from typing import Self

from replay.run.heap import keep_freed_memory
from stream.cores import usable_cores

PIPE_BYTES = 2**20  # on Linux, where the usual size would wake the two processes by turns
_DONE = b"\x06"


class SecondProcess:
    """Calls `work`, a function at the top of a module, with each list of messages that is submitted."""

    def __init__(self, work: Callable[[Sequence[bytes]], None]) -> None:
        self._work = work
        self._process: subprocess.Popen[bytes] | None = None
        self._sender = ThreadPoolExecutor(1, "sender")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def is_running(self) -> bool:
        return self._process is not None and self._process.poll() is None

    def start(self) -> None:
        """Do nothing where there is no second core, or no interpreter to start."""
        if usable_cores() < 2 or not sys.executable or getattr(sys, "frozen", False):
            return
        program = (
            f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; "
            f"serve({self._work.__module__!r}, {self._work.__name__!r})"
        )
        with suppress(OSError):
            self._process = subprocess.Popen(
                [sys.executable, "-c", program, *map(str, sys.path)],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                pipesize=PIPE_BYTES,
            )

    def submit(self, messages: Sequence[bytes]) -> Future[bool]:
        """The result says whether the call was completed. If it was not, the process has ended."""
        return self._sender.submit(self._call, messages)

    def stop(self) -> None:
        """End it at once, whatever it is doing."""
        if (process := self._process) is not None:
            process.kill()
            self._sender.shutdown()
            with suppress(OSError), process:  # closes its pipes
                pass
            process.wait()
            self._process = None

    def _call(self, messages: Sequence[bytes]) -> bool:
        process = self._process
        assert process and process.stdin and process.stdout
        with suppress(OSError):
            process.stdin.write(pickle.dumps(list(map(len, messages))))
            process.stdin.writelines(messages)
            process.stdin.flush()
            if process.stdout.read(1) == _DONE:
                return True
        process.kill()
        process.wait()
        return False


def serve(module: str, name: str) -> None:
    """The second process's program. An error ends it, and so does the end of the first process."""
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb", buffering=0)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    keep_freed_memory()
    gc.disable()  # while it loads
    work = getattr(import_module(module), name)
    gc.freeze()
    gc.enable()
    source = sys.stdin.buffer
    while True:
        work([source.read(size) for size in pickle.load(source)])
        answers.write(_DONE)
