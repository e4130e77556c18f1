"""Telling a command's user that it has to compile, and how far that has come."""

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from stream.progress import progress_bar

NOTICE = "Compiling for this machine. That takes a while, but later runs need not do it again."
UNKEPT = "Compiling, as every run will until NUMBA_CACHE_DIR names a folder that can be written."


class Tally:
    """The functions to compile and those compiled, by name, in this process and in its helpers."""

    def __init__(self) -> None:
        self.shown = False  # a command sets this; the Python API stays silent
        self.unkept = False  # whether the result cannot be stored
        self._announced = False
        self._planned: set[str] = set()
        self._done: set[str] = set()
        self._draw: Callable[[float], None] | None = None

    def count(self, planned: Iterable[str] = (), done: Iterable[str] = ()) -> None:
        self._planned = self._planned.union(planned)
        self._done = self._done.union(done)
        if (draw := self._draw) and self._planned:
            draw(len(self._done & self._planned) / len(self._planned))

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
                self._draw = None


TALLY = Tally()
