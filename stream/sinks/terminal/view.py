"""The live view: a full screen on a terminal, and plain lines in a pipe or the journal."""

import math
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from typing import Self, TextIO

from rich.console import Console
from rich.control import Control

from stream.blocks import Results
from stream.config.pack import Pack
from stream.events import Event
from stream.sinks.display.scene import Scene
from stream.sinks.display.watch import KEPT_EVENTS, Watch
from stream.sinks.telemetry import Status, Update
from stream.sinks.terminal.screen import draw, event_line, summary_line
from stream.sinks.web.listening import page_url

REDRAW_S = 0.45  # every fifth tick
UNPROMPTED_S = 1.0  # without a tick, so that the data's age is still shown
SUMMARY_S = 10.0
CLOSING_S = 2.0


class TerminalView:
    """Shows the newest tick. It writes from a thread of its own, so a stalled terminal delays nothing."""

    def __init__(self, pack: Pack, stream: TextIO | None = None) -> None:
        address = pack.settings.web.address
        self._page = f"Live page: {page_url(address)}" if address else ""
        self._stream = stream or sys.stdout
        self._console = Console(file=self._stream, markup=False, highlight=False, emoji=False)
        self._full_screen = self._stream.isatty() and not self._console.is_dumb_terminal
        self._watch = Watch(pack)
        self._scene = Scene(pack)
        self._summarised: Results | None = None
        self._arrived: deque[Event] = deque(maxlen=KEPT_EVENTS)
        self._events: deque[Event] = deque(maxlen=KEPT_EVENTS)
        self._redrawn_s = self._summarised_s = -math.inf
        self._wake = threading.Event()
        self._closing = False
        self._thread = threading.Thread(target=self._serve, name="terminal", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closing = True
        self._wake.set()
        self._thread.join(CLOSING_S)

    def show(
        self, results: Results | None, run: str, status: Status | None = None, events: Iterable[Event] = ()
    ) -> None:
        """Take the newest block, if there is one, and any `events` besides its own. Never waits."""
        events = [*(results.events if results else ()), *events]
        stamped = [(0, event) for event in events]
        update = Update(run, events=stamped, status=[(0, status)] if status else [], results=results)
        self.present(self._watch.follow(update).scene or self._scene, events)

    def present(self, scene: Scene, events: Iterable[Event]) -> None:
        """Take the newest scene, and the events since the one before. Never waits."""
        self._scene = scene
        self._arrived.extend(events)
        if time.monotonic() - self._redrawn_s >= REDRAW_S:
            self._redrawn_s = time.monotonic()
            self._wake.set()

    def _serve(self) -> None:
        # A terminal that has gone away, or a closed pipe, ends only the view.
        with suppress(OSError):
            with self._console.capture() as opening:
                if self._full_screen:
                    self._console.set_alt_screen(True)
                    self._console.show_cursor(False)
            self._write(opening.get())
            if self._page and not self._full_screen:
                self._write(f"{self._page}\n")
            try:
                while not self._closing:
                    self._wake.wait(UNPROMPTED_S)
                    self._wake.clear()
                    self._write(self._screen() if self._full_screen else self._lines(SUMMARY_S))
            finally:
                with self._console.capture() as closing:
                    if self._full_screen:
                        self._console.clear()  # tmux shows what is left here, after a resize
                        self._console.set_alt_screen(False)
                        self._console.show_cursor(True)
                self._write(closing.get())
            # Leaving the full screen erased its events. Print them again as lines.
            self._arrived.extendleft(reversed(self._events))
            self._write(self._lines(0.0))

    def _screen(self) -> str:
        while self._arrived:
            self._events.append(self._arrived.popleft())
        scene = self._scene
        age_s = time.monotonic() - scene.heard_s
        width, height = self._console.size
        with self._console.capture() as picture:
            self._console.print(draw(scene, width, height, age_s, self._page), end="")
        return f"{Control.home()}{picture.get()}"

    def _lines(self, summary_s: float) -> str:
        lines = []
        while self._arrived:
            lines.append(event_line(self._arrived.popleft()).plain)
        scene = self._scene
        if scene.results is not self._summarised and time.monotonic() - self._summarised_s >= summary_s:
            self._summarised_s = time.monotonic()
            self._summarised = scene.results
            lines += [summary_line(scene)] if scene.results else []
        return "".join(f"{line}\n" for line in lines)

    def _write(self, text: str) -> None:
        try:
            descriptor = self._stream.fileno()
        except (OSError, AttributeError):
            descriptor = None
        if descriptor is None or os.name == "nt":
            self._stream.write(text)
            self._stream.flush()
            return
        # Write to the descriptor: a write blocked in the stream holds a lock that Python needs to exit.
        data = text.encode(self._stream.encoding or "utf-8", errors="replace")
        while data:
            data = data[os.write(descriptor, data) :]
