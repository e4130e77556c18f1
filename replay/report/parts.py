"""The sections of report.html that keep data of their own. To add one, write a `Part` and list it below."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

from replay.report.laps import Laps
from replay.report.stops import StopsPart
from stream.blocks import Results
from stream.events import Event


class Part(Protocol):
    """One section. It is drawn by templates/NAME.html and templates/NAME.js."""

    name: str

    def add(self, results: Results) -> None:
        """Take the next block. Memory must not grow with the log: see `Thinner`."""

    def values(self, summary: Mapping[str, Any], events: Sequence[Event]) -> Mapping[str, Any] | None:
        """What the template gets as `part`; the script gets its "data" as PART. None leaves it out."""


# In the order of the page, where they follow the verdict.
PARTS: tuple[Callable[[], Part], ...] = (
    StopsPart,
    Laps,
)
