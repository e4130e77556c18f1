"""Solving the ledger for run after run, in a time that is proportional to their number."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stream.config.pack import Pack
from stream.learning.evidence import Evidence
from stream.learning.health import describe_health
from stream.learning.ledger import Ledger
from stream.learning.profile import Profile, solve

# A solve takes time in proportion to the ledger. So a folder solves again only once the ledger has grown by
# a share: this one, or the smaller one if the new runs bring news: a drive, a change to the pack, or a rest
# at a new level of charge.
GROWTH = 1 / 4
GROWTH_WITH_NEWS = 1 / 64
ALWAYS_SOLVED = 12  # runs
LEVEL_V = 0.1  # the median cell's rested voltage is put into steps of this size


class Solver:
    """Solves each ledger whole, and remembers the last answer."""

    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._profile: Profile | None = None
        self._health: dict[str, Any] | None = None

    def profile(self, ledger: Ledger) -> Profile:
        wanted = replace(ledger, records=ledger.records[: self._solved_counts(ledger)[-1]])
        if self._profile is None or not _is_same(self._profile.ledger, wanted):
            self._profile = solve(wanted, self._pack)
            self._health = None
        return self._profile

    def health(self, ledger: Ledger) -> dict[str, Any]:
        profile = self.profile(ledger)
        self._health = self._health or describe_health(profile)
        return self._health

    def latest(self, ledger: Ledger) -> Sequence[Evidence]:
        """The records that the filter has yet to hear of: the last, and any that were solved only with it."""
        *_, before, solved = 0, *self._solved_counts(ledger)
        return ledger.records[before:] if solved == len(ledger.records) else ledger.records[-1:]

    def _solved_counts(self, ledger: Ledger) -> Sequence[int]:
        """The sizes at which this ledger was solved as it grew."""
        return range(len(ledger.records) + 1)


class FolderSolver(Solver):
    """Leaves the latest runs of a long ledger for a later solve. Which ones depends on the ledger alone."""

    def __init__(self, pack: Pack) -> None:
        super().__init__(pack)
        self._levels: dict[str, set[int]] = {}  # by a record's key

    def _levels_of(self, record: Evidence) -> set[int]:
        if record.key not in self._levels:
            read = [rest_v[np.isfinite(rest_v)] for rest_v in record.rests.voltage_v]
            self._levels[record.key] = {round(np.median(each) / LEVEL_V) for each in read if each.size}
        return self._levels[record.key]

    def _solved_counts(self, ledger: Ledger) -> Sequence[int]:
        declared = {declaration.records + after for declaration in ledger.declarations for after in (0, 1)}
        counts = [0]
        has_news = False
        seen: set[int] = set()
        for count, record in enumerate(ledger.records, 1):
            levels = self._levels_of(record)
            has_news = has_news or bool(len(record.loads) or record.flagged or levels - seen)
            seen |= levels
            growth = GROWTH_WITH_NEWS if has_news else GROWTH
            if count <= ALWAYS_SOLVED or count in declared or count >= counts[-1] * (1 + growth):
                counts.append(count)
                has_news = False
        return counts


def _is_same(one: Ledger, other: Ledger) -> bool:
    keys = [[record.key for record in ledger.records] for ledger in (one, other)]
    return keys[0] == keys[1] and replace(one, records=()) == replace(other, records=())
