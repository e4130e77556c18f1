"""The page's server. It answers two addresses from memory, and reads no file that a client names."""

import asyncio
import gzip
import socket
import time
import zlib
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import asynccontextmanager
from logging import CRITICAL, Logger
from typing import cast

from aiohttp import ClientError, ClientSession, ClientTimeout, web

from stream.sinks.web.document import Document

IDLE_S = 8.0  # without a whole answer, after which a client loses its place; the page asks twice a second
PAUSE_S = 0.05  # between two answers, which bounds the time that one connection can take from the ticks
SEND_BUFFER_BYTES = 32_768  # holds any answer; by default megabytes could wait for a stalled client
SMALL_GZIP = 16 + 11  # zlib's wbits for gzip with a 2 kB window, which is quicker to set up
ASKING_S = 2.0
FULL = (
    b"HTTP/1.1 503 Service Unavailable\r\nContent-Type: text/plain\r\nRefresh: 5\r\nRetry-After: 5\r\n"
    b"Server: packlens\r\n"
    b"Connection: close\r\n\r\n"
    b"The live page has as many viewers as it allows. Close it on another device, "
    b"or raise max_clients under [web] in the pack file.\n"
)
HEADERS = {"Server": "packlens", "Cache-Control": "no-store", "X-Content-Type-Options": "nosniff"}
_QUIET = Logger(__name__, CRITICAL)  # a browser that tries HTTPS first must not write over the terminal view


class Server:
    """A client is one connection. Nothing is queued for it: it gets the present when it asks."""

    def __init__(self, max_clients: int, answer: Callable[[Mapping[str, str]], str]) -> None:
        """`answer` gives the JSON for the parameters of a request."""
        self._max_clients = max_clients
        self._answer = answer
        self._document = Document.load()
        self._compressed_html = gzip.compress(self._document.html)
        self._answered_s: dict[asyncio.Transport, float] = {}
        self._turned_away: list[asyncio.Transport] = []

    @property
    def clients(self) -> int:
        return sum(not transport.is_closing() for transport in self._answered_s)

    @asynccontextmanager
    async def serving(self, sockets: list[socket.socket]) -> AsyncIterator[None]:
        handlers = web.Server(self._handle, access_log=None, logger=_QUIET)
        loop = asyncio.get_running_loop()
        servers = []
        try:
            for listening in sockets:
                servers.append(await loop.create_server(lambda: _Door(self, handlers), sock=listening))
            yield
        finally:
            for server in servers:
                server.close()
            self.drop_idle(everyone=True)
            await handlers.shutdown(PAUSE_S)

    def admit(self, transport: asyncio.Transport) -> bool:
        if self.clients < self._max_clients:
            transport.get_extra_info("socket").setsockopt(
                socket.SOL_SOCKET, socket.SO_SNDBUF, SEND_BUFFER_BYTES
            )
            self._answered_s[transport] = time.monotonic()
            return True
        # Closing at once would reset the connection before the browser has read why.
        transport.write(FULL)
        transport.write_eof()
        self._turned_away.append(transport)
        if len(self._turned_away) > self._max_clients:
            self._turned_away.pop(0).abort()
        return False

    def drop_idle(self, everyone: bool = False) -> None:
        """Free the places of phones that have stalled, gone to sleep or left the Wi-Fi."""
        now_s = time.monotonic()
        for transport, answered_s in list(self._answered_s.items()):
            if everyone or transport.is_closing() or now_s - answered_s >= IDLE_S:
                transport.abort()
                del self._answered_s[transport]
        while self._turned_away:
            self._turned_away.pop().abort()

    async def _handle(self, request: web.BaseRequest) -> web.StreamResponse:
        transport = request.transport
        if transport in self._answered_s:
            if time.monotonic() - self._answered_s[transport] < PAUSE_S:
                await asyncio.sleep(PAUSE_S)
            # A client that has not taken the last answer makes no progress.
            if transport in self._answered_s and not transport.get_write_buffer_size():
                self._answered_s[transport] = time.monotonic()
        return self._respond(request)

    def _respond(self, request: web.BaseRequest) -> web.Response:
        if request.method not in ("GET", "HEAD"):
            return web.Response(
                status=405, text="The live page is read-only.\n", headers={"Allow": "GET, HEAD"}
            )
        headers = dict(HEADERS)
        if request.path == "/":
            headers["Content-Security-Policy"] = self._document.policy
            kind = "text/html"
            body = self._document.html
        elif request.path == "/now":
            kind = "application/json"
            body = self._answer(request.query).encode()
        else:
            return web.Response(status=404, text="The live page is at /.\n")
        if "gzip" in request.headers.get("Accept-Encoding", ""):
            headers["Content-Encoding"] = "gzip"
            body = self._compressed_html if request.path == "/" else zlib.compress(body, 1, SMALL_GZIP)
        return web.Response(body=body, content_type=kind, charset="utf-8", headers=headers)


async def is_ours(url: str) -> bool:
    """Whether a live page answers there."""
    try:
        async with (
            ClientSession(timeout=ClientTimeout(ASKING_S)) as session,
            session.head(url, allow_redirects=False) as response,
        ):
            return response.headers.get("Server") == HEADERS["Server"]
    except (ClientError, TimeoutError):
        return False


class _Door(asyncio.Protocol):
    """Hands a new connection to aiohttp if there is room for it. aiohttp has no cap of its own."""

    def __init__(self, server: Server, handlers: web.Server) -> None:
        self._server = server
        self._handlers = handlers

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        if self._server.admit(cast(asyncio.Transport, transport)):
            handler = self._handlers()
            transport.set_protocol(handler)
            handler.connection_made(transport)
