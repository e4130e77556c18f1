"""Reading and writing beside the pipeline. The readers' kernels and Arrow both release the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from stream.cores import usable_cores

Item = TypeVar("Item")
Result = TypeVar("Result")

DEPTH = 3  # blocks in flight, which bounds the memory that either thread holds


def ahead(items: Iterator[Item]) -> Iterator[Item]:
    """Yield the same items, while another thread reads the next few."""
    with ThreadPoolExecutor(1, "reader") as pool:
        pending: deque[Future[Any]] = deque(pool.submit(next, items, None) for _ in range(DEPTH))
        while (item := pending.popleft().result()) is not None:
            pending.append(pool.submit(next, items, None))
            yield item


def side_by_side(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield the results in order, while a few threads work on the next items."""
    with ThreadPoolExecutor(min(usable_cores(), DEPTH), "worker") as pool:
        pending: deque[Future[Result]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > DEPTH:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


class BackgroundJobs:
    """Runs jobs in order in another thread. A job's error is raised by a later call."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1, "writer")
        self._pending: deque[Future[None]] = deque()

    def submit(self, job: Callable[..., None], *arguments: Any) -> Future[None]:
        if len(self._pending) >= DEPTH:
            self._pending.popleft().result()
        self._pending.append(self._pool.submit(job, *arguments))
        return self._pending[-1]

    def wait(self, last: Future[None] | None = None) -> None:
        """Wait for all jobs, or for those up to this one."""
        while self._pending and (last is None or last in self._pending):
            self._pending.popleft().result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
