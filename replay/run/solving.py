"""Solving the ledger for run after run, in a time that is proportional to their number."""

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stream.config.pack import Pack
from stream.learning.evidence import Evidence
from stream.learning.health import describe_health
from stream.learning.ledger import Declaration, Ledger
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
        self._schedule = _Schedule(())

    def _solved_counts(self, ledger: Ledger) -> Sequence[int]:
        if not self._schedule.fits(ledger):
            self._schedule = _Schedule(ledger.declarations)
        schedule = self._schedule
        for record in ledger.records[len(schedule.keys) :]:
            schedule.add(record)
        return schedule.counts[: bisect_right(schedule.counts, len(ledger.records))]


class _Schedule:
    """The sizes at which a growing ledger is solved."""

    def __init__(self, declarations: Sequence[Declaration]) -> None:
        self.keys: list[str] = []
        self.counts = [0]
        self._declarations = declarations
        self._declared = {each.records + after for each in declarations for after in (0, 1)}
        self._levels: set[int] = set()
        self._has_news = False

    def fits(self, ledger: Ledger) -> bool:
        """Whether one of the two, this and the ledger, is the beginning of the other."""
        keys = [record.key for record in ledger.records[: len(self.keys)]]
        return ledger.declarations == self._declarations and keys == self.keys[: len(keys)]

    def add(self, record: Evidence) -> None:
        self.keys.append(record.key)
        count = len(self.keys)
        read = [rest_v[np.isfinite(rest_v)] for rest_v in record.rests.voltage_v]
        levels = {round(np.median(each) / LEVEL_V) for each in read if each.size}
        self._has_news |= bool(len(record.loads) or record.flagged or levels - self._levels)
        self._levels |= levels
        growth = GROWTH_WITH_NEWS if self._has_news else GROWTH
        if count <= ALWAYS_SOLVED or count in self._declared or count >= self.counts[-1] * (1 + growth):
            self.counts.append(count)
            self._has_news = False


def _is_same(one: Ledger, other: Ledger) -> bool:
    keys = [[record.key for record in ledger.records] for ledger in (one, other)]
    return keys[0] == keys[1] and replace(one, records=()) == replace(other, records=())
