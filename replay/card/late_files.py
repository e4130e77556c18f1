"""A short session's files, written by a second process while this one replays the next sessions."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from replay.card.second_process import SecondProcess
from replay.files.draft import Draft
from replay.run.writer import RunWriter, Setup, Writer, writing_now
from stream.blocks import Results
from stream.events import Event
from stream.learning.ledger import Ledger

# About a minute of 140 cells. Most of a longer session's writing is Arrow's, for which a thread will do.
MOST_RECORDED_BYTES = 16e6


class LateFiles:
    """One session's files. Whoever has written into it must then call `place` or `drop`."""

    def __init__(self, process: SecondProcess) -> None:
        self._process = process
        self._calls: list[bytes] = []
        self._written: Future[bool] | None = None
        self._draft = ExitStack()

    @property
    def is_written(self) -> bool:
        return self._written is None or self._written.done()

    @property
    def held_bytes(self) -> int:
        return sum(map(len, self._calls))

    @contextmanager
    def writing(self, draft: Draft, setup: Setup) -> Iterator[Writer]:
        if not self._process.is_running:
            with writing_now(draft, setup) as writer:
                yield writer
            return
        with ExitStack() as stack:
            stack.enter_context(draft)
            recorder = _Recorder(draft.path, setup, stack)
            yield recorder
            if recorder.calls:
                self._calls = recorder.calls
                self._draft = stack.pop_all()
                self._written = self._process.submit(self._calls)

    def place(self) -> None:
        """Wait for the files, and put them in place."""
        if self._written is None:
            return
        is_complete = self._written.result()  # an interruption here leaves the draft to `drop`
        with self._draft:
            if not is_complete:
                write_recorded(self._calls)

    def drop(self) -> None:
        """Discard the files, unless they are in place. The second process must have been stopped."""
        self._draft.__exit__(InterruptedError, InterruptedError(), None)


class _Recorder:
    """A `Writer` that only notes its calls. Once they take too much memory, it begins to write after all."""

    def __init__(self, folder: Path, setup: Setup, closing: ExitStack) -> None:
        self.calls = [_pickled((folder, setup))]
        self._closing = closing
        self._writer: RunWriter | None = None

    def add(self, results: Results) -> None:
        self._call("add", results)

    def add_events(self, events: Sequence[Event]) -> None:
        self._call("add_events", events)

    def end_tables(self) -> None:
        self._call("end_tables")

    def finish(self, summary: Mapping[str, Any], events: Sequence[Event], ledger: Ledger) -> None:
        self._call("finish", summary, events, ledger)

    def _call(self, method: str, *arguments: object) -> None:
        if self._writer is not None:
            getattr(self._writer, method)(*arguments)
            return
        self.calls.append(_pickled((method, arguments)))
        if sum(map(len, self.calls)) > MOST_RECORDED_BYTES:
            self._writer = _make_calls(self.calls, self._closing)
            self.calls = []


def write_recorded(calls: Sequence[bytes]) -> None:
    with ExitStack() as closing:
        _make_calls(calls, closing)


def _make_calls(calls: Sequence[bytes], closing: ExitStack) -> RunWriter:
    writer = closing.enter_context(RunWriter(*pickle.loads(calls[0])))
    for method, arguments in map(pickle.loads, calls[1:]):
        getattr(writer, method)(*arguments)
    return writer


def _pickled(value: object) -> bytes:
    return pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
