"""The terminal sink."""

import asyncio

from stream.sinks.base import Context, Sink
from stream.sinks.telemetry import Update
from stream.sinks.terminal.view import TerminalView


class TerminalSink(Sink):
    """Shows the newest tick and the newest 200 events. A stalled terminal holds up not even a replay."""

    name = "terminal"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self._view = TerminalView(context.pack, context.terminal)
        self._closing = asyncio.Event()

    def offer(self, update: Update) -> None:
        if update.scene is not None:
            self._view.present(update.scene, [event for _, event in update.events])

    async def run(self) -> None:
        self._view.__enter__()
        try:
            await self._closing.wait()
        finally:
            await asyncio.to_thread(self._view.__exit__)  # waits a bounded time for the last lines

    def close(self) -> None:
        self._closing.set()
