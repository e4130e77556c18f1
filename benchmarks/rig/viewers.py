"""Clients of the live page, on loopback, that ask as its script does."""

import gzip
import json
import socket
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPConnection, HTTPException
from typing import Any, Self
from urllib.parse import urlencode

from stream.config.service import LOOPBACK

ASK_EVERY_S = 0.5
PATIENCE_S = 60.0
UNREAD_REQUESTS = 200  # their answers are more than the buffers between the two ends hold


class Viewer:
    """`now` has the newest of each part of the answers."""

    def __init__(self, port: int) -> None:
        self.port = port
        self.now: dict[str, Any] = {}
        self.answers = 0
        self.bytes = 0
        self._connection = HTTPConnection(LOOPBACK, port, timeout=PATIENCE_S)

    def ask(self, grid: str = "") -> dict[str, Any]:
        points = self.now.get("points") or [[""]]
        have = {name: self.now.get(name, "") for name in ("session", "log")}
        query = urlencode({**have, "second": points[-1][0], "grid": grid})
        self._connection.request("GET", f"/now?{query}", headers={"Accept-Encoding": "gzip"})
        body = self._connection.getresponse().read()
        answer = json.loads(gzip.decompress(body))
        self.answers += 1
        self.bytes += len(body)
        self.now = self.now | answer
        return answer

    def close(self) -> None:
        self._connection.close()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Ask twice a second from a thread, and connect again whenever need be."""
        ending = threading.Event()

        def watch() -> None:
            while not ending.wait(ASK_EVERY_S if self.now else ASK_EVERY_S / 10):
                try:
                    self.ask()
                except (OSError, HTTPException):
                    self.close()

        thread = threading.Thread(target=watch, daemon=True)
        thread.start()
        try:
            yield
        finally:
            ending.set()
            thread.join()
            self.close()


def stall(port: int) -> socket.socket:
    """Connect, ask for much, and read nothing."""
    client = socket.socket()
    client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
    client.connect((LOOPBACK, port))
    client.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n" * UNREAD_REQUESTS)
    return client


def is_dropped(client: socket.socket) -> bool:
    """Whether the server has given up on a stalled client. It reads nothing."""
    try:
        client.send(b"\r\n")
    except OSError:
        return True
    return False


class Viewers:
    """Clients. Of several, one is stalled, and stalls again whenever the server drops it."""

    def __init__(self, port: int, count: int) -> None:
        self.port = port
        self._one_stalls = count > 1
        self._viewers = [Viewer(port) for _ in range(count - self._one_stalls)]
        self._ending = threading.Event()
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        for viewer in self._viewers:
            self._stack.enter_context(viewer.watching())
            self._ending.wait(ASK_EVERY_S / len(self._viewers))  # phones do not ask in step
        if self._one_stalls:
            threading.Thread(target=self._keep_stalling, daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._ending.set()
        self._stack.close()

    @property
    def answers(self) -> int:
        return sum(viewer.answers for viewer in self._viewers)

    @property
    def bytes(self) -> int:
        return sum(viewer.bytes for viewer in self._viewers)

    def _keep_stalling(self) -> None:
        while not self._ending.wait(ASK_EVERY_S):
            with suppress(OSError), stall(self.port) as client:
                while not (self._ending.wait(ASK_EVERY_S) or is_dropped(client)):
                    pass
