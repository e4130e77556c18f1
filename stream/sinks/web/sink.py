"""The web sink."""

import asyncio
import errno
import socket

from stream.config.service import LOOPBACK
from stream.errors import InputError
from stream.events import Kind
from stream.sinks.base import Context, SendError, Sink
from stream.sinks.display.scene import Scene
from stream.sinks.telemetry import Status, Update
from stream.sinks.web.answers import Answers
from stream.sinks.web.listening import open_sockets, page_url, try_address
from stream.sinks.web.server import Server, is_ours
from stream.worker import Worker, wait_for

RETRY_S = 2.0  # for a port that is in use, or an address that the Wi-Fi has yet to bring
SWEEP_S = 1.0
FAREWELL_S = 1.5  # so that each open page asks once more, and learns that this is an orderly end


class WebSink(Sink):
    """Serves the newest tick to whoever asks. It queues nothing, so a slow client only sees fewer ticks."""

    name = "web"

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        settings = context.pack.settings.web
        assert settings.address is not None
        self._address = settings.address
        self._answers = Answers(Scene(context.pack))
        self._server = Server(settings.max_clients, self._answers.answer)
        self._closing = asyncio.Event()
        self._state = "connecting"

    def offer(self, update: Update) -> None:
        if update.scene is not None:
            self._answers.follow(update.scene)

    async def run(self) -> None:
        sockets = await self._listen()
        if not sockets:
            return
        async with self._server.serving(sockets):
            while not await wait_for(self._closing, SWEEP_S):
                self._server.drop_idle()
            if self._server.clients:
                await asyncio.sleep(FAREWELL_S)

    def close(self) -> None:
        self._closing.set()

    def status(self) -> Status:
        return {self.name: self._state, "web_clients": self._server.clients}

    async def check(self) -> str:
        url = page_url(self._address)
        try:
            try_address(self._address)
        except SendError as error:
            if error.cause != errno.EADDRINUSE or not await is_ours(page_url(self._address, LOOPBACK)):
                raise
            return f"A packlens is serving the live page at {url}"
        return f"The live page can be served at {url}"

    async def _listen(self) -> list[socket.socket]:
        """A replay ends if it cannot. The car keeps trying, and its other outputs go on meanwhile."""
        worker = Worker("web")
        try:
            while True:
                try:
                    sockets = await worker.call(open_sockets, self._address)
                except SendError as error:
                    if not self.context.live:
                        raise InputError(str(error)) from error
                    self._state = error.state
                    self.context.conditions.begin(Kind.WEB_LOST, str(error), error.cause)
                    if await wait_for(self._closing, RETRY_S):
                        return []
                else:
                    self._state = "serving"
                    self.context.conditions.end(
                        Kind.WEB_LOST, f"The live page is at {page_url(self._address)}"
                    )
                    return sockets
        finally:
            worker.close(lambda: None)
