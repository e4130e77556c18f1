"""Locks between processes. The system releases them when their process ends, however it ends."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from stream.locks import lock

TURN_WAIT_S = 5.0  # a turn is a few renames, so a longer holder is some other program
POLL_S = 0.01


@contextmanager
def holding(path: Path) -> Iterator[None]:
    """Make a lock file and hold it. On a file system without locks, only make it."""
    with path.open("wb") as file:
        with suppress(OSError):
            lock(file.fileno())
        yield


def is_held(path: Path) -> bool:
    """Whether a lock file is held. Where that cannot be told, the answer is yes."""
    try:
        with path.open("r+b") as file:
            lock(file.fileno())
    except FileNotFoundError:
        return False
    except OSError:
        return True
    return False


@contextmanager
def taking_turns(folder: Path) -> Iterator[None]:
    """Wait until no other command is moving files in `folder`. On Windows, do not wait."""
    with ExitStack() as stack:
        with suppress(OSError):  # Windows cannot open a folder, and some file systems have no locks
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            for _ in range(round(TURN_WAIT_S / POLL_S)):
                with suppress(BlockingIOError):
                    lock(descriptor)
                    break
                time.sleep(POLL_S)
        yield
