"""Progress bars on a terminal's stderr. Bars that are open at the same time share one display."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from stream.names import printable


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[..., None]]:
    """Yield a function that takes the share done, and perhaps a new label. Off a terminal it does nothing."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda share, label=None: None
        return
    display = _display()
    task = display.add_task(printable(label), total=1.0)
    display.start()
    try:
        yield lambda share, label=None: display.update(task, completed=share, description=label)
    finally:
        display.remove_task(task)
        if not display.task_ids:
            display.stop()


@cache
def _display() -> Any:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=4,
        redirect_stdout=sys.stdout.isatty(),
    )
