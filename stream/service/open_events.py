"""Ends the events that nothing else would: those whose source has started afresh, as after a power cut."""

from collections import Counter
from dataclasses import replace
from typing import Any, Literal, TypeAlias

from stream.blocks import Results
from stream.events import Event, Kind
from stream.sampling.acknowledged import is_acknowledged

# The sampler forgets its faults at every gap, and the assessor its alarms with every run.
# An estimator carries its own across both, and ends them itself.
Source: TypeAlias = Literal["sampler", "assessor"]
ENDINGS: dict[Source, str] = {
    "sampler": "The signals are judged afresh after a gap. This is raised again if it still holds.",
    "assessor": "The run in which this began is over. It is raised again if it still holds.",
}
_KINDS = {kind.published: kind for kind in Kind}  # those that share a name end alike


class OpenEvents:
    """Counts the alarms and faults that have begun and not ended."""

    def __init__(self, saved: list[list[Any]]) -> None:
        """`saved` is from the method of that name, before a restart."""
        self._open: Counter[tuple[Source, str, int | None]] = Counter(
            {(source, kind, cell): count for source, kind, cell, count in saved if kind in _KINDS}
        )

    def saved(self) -> list[list[Any]]:
        return [[*key, count] for key, count in self._open.items()]

    def follow(self, results: Results) -> bool:
        """Take note of a block's events. Return whether any began or ended."""
        changed = False
        for event in results.events:
            has_no_end = event.severity == "info" and not Kind.MINOR_SIGNAL_LOST.began(event)
            if has_no_end or is_acknowledged(event) or event in results.estimates.events:
                continue
            source: Source = "sampler" if event in results.ticks.events else "assessor"
            key = (source, event.kind, None if event.cell is None else int(event.cell))
            if event.severity == "cleared":
                self._open -= Counter([key])
            elif event.cell is None:  # several thermistors or signals may be at fault together
                self._open[key] += 1
            else:
                self._open[key] = 1
            changed = True
        return changed

    def end_all(self, source: Source, time_s: float) -> list[Event]:
        ended = Counter({key: count for key, count in self._open.items() if key[0] == source})
        self._open -= ended
        # The severity with which each began is not stored.
        return [
            replace(_KINDS[kind].ends(time_s, ENDINGS[source], cell), ends=None)
            for _, kind, cell in ended.elements()
        ]
