"""Telling a command's user that it has to compile, and how far that has come."""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager

from stream.progress import progress_bar

NOTICE = "Compiling for this machine. That takes a while, but later runs need not do it again."
UNKEPT = "Compiling, as every run will until NUMBA_CACHE_DIR names a folder that can be written."


class Tally:
    """The steps of compiling, with their sizes, and those that are done, here and in the helpers."""

    def __init__(self) -> None:
        self.shown = False  # a command sets this; the Python API stays silent
        self.unkept = False  # whether the result cannot be stored
        self._announced = False
        self._lock = threading.Lock()  # a thread counts for each helper
        self._planned: dict[str, float] = {}
        self._done: set[str] = set()
        self._draw: Callable[[float], None] | None = None

    def count(self, planned: Mapping[str, float] | None = None, done: Iterable[str] = ()) -> None:
        with self._lock:
            self._planned.update(planned or {})
            self._done.update(done)
            finished = sum(size for name, size in self._planned.items() if name in self._done)
            if self._draw and self._planned:
                self._draw(finished / sum(self._planned.values()))

    @contextmanager
    def showing(self) -> Iterator[None]:
        """Say once that there is a wait, and on a terminal show a bar while this lasts."""
        if self._draw or not self.shown:
            yield
            return
        if not self._announced:
            self._announced = True
            print(UNKEPT if self.unkept else NOTICE, file=sys.stderr, flush=True)
        with progress_bar("Compiling") as self._draw:
            try:
                self.count()
                yield
            finally:
                with self._lock:
                    self._draw = None


TALLY = Tally()
