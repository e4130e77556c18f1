"""Put what was seen around a stop in order. Order is all that a log shows: nothing here names a cause."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from math import inf, isnan

import numpy as np

from stream.sampling.arrivals import NEVER
from stream.stops.evidence import Evidence, Mark, Sort
from stream.stops.memory import CLEAR_AFTER_S, LEAST_TICKS, LOOKBACK_S, Contactors

AFTERMATH_S = 2.0  # an opening is judged this much later, once the slower signals have had their say
# Beyond their readings' times, for the senders' own delays and the logger's batches.
FRAME_SLACK_S = 0.1
TABLE_SLACK_S = 0.25  # a table may repeat a signal's value between its readings
LOAD_BEFORE_S = 0.5  # the load at a stop is the largest in this time before it
LOAD_AFTER_S = 1.0  # by now, the current of an open pack has been read as zero
OUTLASTED_S = 1.0  # a car that drives on for this long after a fault has gone was not stopped by it
LOAD_END_S = 0.5  # a load may end this far from the tick in which the current falls


class Seen(StrEnum):
    """What shows the stop."""

    OPENED = "contactors opened"
    LEFT_CLOSED = "no longer closed"  # a signal went from closed to a state that is neither
    LOAD_ENDED = "load ended"
    CURRENT_LOST = "current lost"  # under load
    FOUND_OPEN = "found open"  # after a gap or a silence


class Order(StrEnum):
    STANDING = "standing"
    BEFORE = "before"
    WITH = "with"  # too close to tell
    AFTER = "after"


class First(StrEnum):
    LIMIT = "cell limit"
    FAULT = "fault"
    ORDINARY = "ordinary stop"
    UNKNOWN = "cannot tell"


@dataclass(frozen=True)
class Lowest:
    """The cells up to a stop."""

    cell: str
    voltage_v: float
    unread: int  # cells without a valid reading at the stop


@dataclass(frozen=True)
class Stop:
    seen: Seen
    earliest_s: float
    time_s: float
    told_s: float
    current_a: float  # the largest just before it; NaN if unknown
    loaded: bool  # that is more than a parked car's
    flowing_a: float  # what still flowed well after an opening; else 0
    lowest: Lowest | None
    hears_faults: bool
    slack_s: float
    stayed_closed: bool | None = (
        None  # where the load ended: false if their signal fell silent; None if unknown
    )
    signal: str = ""  # the state that shows it, with its value
    marks: dict[Order, list[Mark]] = field(default_factory=dict)

    def of(self, *orders: Order, sort: Sort | None = None) -> list[Mark]:
        """The marks of one sort, or else the limits and faults."""
        marks = [mark for order in orders for mark in self.marks.get(order, ())]
        return [mark for mark in marks if (mark.sort == sort if sort else mark.is_grave)]

    @cached_property
    def leading(self) -> list[Mark]:
        """The limits and faults up to the stop that no other is known to have come before.

        Where there is none and the car was cut off while it drove, its latest warnings take their place.
        """
        marks = self.of(Order.BEFORE, Order.WITH)
        if not marks and self.driving and self.seen in (Seen.OPENED, Seen.LEFT_CLOSED):
            warnings = self.of(Order.BEFORE, Order.WITH, sort=Sort.WARNING)
            marks = [mark for mark in warnings if mark.last_s > self.earliest_s - CLEAR_AFTER_S]
        first_s = min((mark.latest_s for mark in marks), default=inf)
        return by_rank([mark for mark in marks if mark.earliest_s <= first_s + self.slack_s])

    @property
    def standing(self) -> list[Mark]:
        return by_rank([mark for mark in self.of(Order.STANDING) if not mark.acknowledged])

    @property
    def first(self) -> First:
        if self.flowing_a:
            return First.UNKNOWN
        if self.leading:
            return First.LIMIT if self.leading[0].sort == Sort.LIMIT else First.FAULT
        seen_at_rest = self.seen != Seen.FOUND_OPEN and not self.loaded and not isnan(self.current_a)
        return First.ORDINARY if seen_at_rest and self.hears_faults and not self.standing else First.UNKNOWN

    @property
    def abnormal(self) -> bool:
        """A charge ends under its own current, and a car that is switched off falls silent."""
        return bool(self.leading or self.flowing_a or (self.driving and self.seen != Seen.FOUND_OPEN))

    @property
    def driving(self) -> bool:
        return self.loaded and self.current_a > 0


def by_rank(marks: Sequence[Mark]) -> list[Mark]:
    """Limits, then the car's signals in the pack file's order."""
    return sorted(marks, key=lambda mark: (mark.rank, mark.latest_s))


def judge_opening(evidence: Evidence, contactors: Contactors, signal: str, periodic: bool) -> Stop | None:
    """None if the signal has only left its closed states, and the load shows that nothing opened."""
    settings = evidence.settings
    blind = evidence.timing.blind
    earliest_s = contactors.opening.when.earliest_s
    time_s = contactors.opening.when.latest_s
    later_a = evidence.moments(time_s + max(LOAD_AFTER_S, settings.dt_s), inf)["current_a"]
    # A BMS that has failed may repeat its last current.
    flows = len(later_a) > 1 and (abs(later_a) > settings.least_load_a).all() and np.ptp(later_a) > 0
    flows = flows and not isnan(evidence.peak_current_a(time_s + LOAD_AFTER_S, inf))
    if flows and not contactors.said_open:
        return None
    seen = Seen.OPENED if contactors.said_open else Seen.LEFT_CLOSED
    # A signal that is sent only on a change also says open at each boot.
    unseen_s = earliest_s if periodic else time_s - settings.clear_after_s
    if (
        unseen_s < blind.latest_s
        and contactors.closed_s <= blind.earliest_s <= time_s
        and blind.earliest_s > 0
    ):
        seen = Seen.FOUND_OPEN
        earliest_s = min(earliest_s, blind.earliest_s)
    flowing_a = float(np.median(later_a)) if flows and not contactors.engaged else 0.0
    return _stop(evidence, seen, earliest_s, time_s, contactors.closed_s, signal, flowing_a)


def judge_load_end(evidence: Evidence, contactors: Contactors) -> Stop | None:
    """None unless a fault or a lasting limit was there as the load ended: else the driver merely stopped."""
    load_s = evidence.timing.load_s
    dt_s = evidence.settings.dt_s
    lost = np.isnan(evidence.moments(load_s + dt_s, load_s + LOAD_AFTER_S + dt_s)["current_a"]).all()
    seen = Seen.CURRENT_LOST if lost else Seen.LOAD_ENDED
    stop = _stop(evidence, seen, load_s - LOAD_END_S, load_s, contactors.closed_s)
    heard_s = evidence.contactors_heard_s()
    if contactors.engaged and heard_s > NEVER:
        stop = replace(stop, stayed_closed=heard_s > load_s + LOAD_AFTER_S)
    recent_s = load_s - max(OUTLASTED_S, dt_s)
    marks = stop.of(Order.BEFORE, Order.WITH)
    return stop if stop.loaded and any(mark.last_s >= recent_s and not mark.brief for mark in marks) else None


def _stop(
    evidence: Evidence,
    seen: Seen,
    earliest_s: float,
    time_s: float,
    closed_s: float,
    signal: str = "",
    flowing_a: float = 0.0,
) -> Stop:
    settings = evidence.settings
    slack_s = TABLE_SLACK_S if settings.from_table else FRAME_SLACK_S
    from_s = earliest_s - max(LOOKBACK_S, LEAST_TICKS * settings.dt_s)
    last_seen_s = earliest_s if seen == Seen.FOUND_OPEN else time_s
    until_s = last_seen_s + (LOAD_END_S if seen in (Seen.LOAD_ENDED, Seen.CURRENT_LOST) else 0.0)
    marks: dict[Order, list[Mark]] = {}
    for mark in evidence.marks():
        if mark.latest_s > until_s + slack_s and (seen == Seen.FOUND_OPEN or mark.earliest_s == -inf):
            continue  # first read afterwards, so it may be of any time
        if mark.earliest_s > until_s + slack_s:
            order = Order.AFTER
        elif mark.sort != Sort.LIMIT and (mark.latest_s < max(from_s, closed_s) or mark.earliest_s == -inf):
            order = Order.STANDING
        else:
            order = Order.BEFORE if mark.latest_s + slack_s < earliest_s else Order.WITH
        if order == Order.STANDING:
            is_kept = mark.stands or mark.last_s >= earliest_s - slack_s
        else:
            # What came and went while the car drove on is no part of this stop.
            is_kept = mark.last_s >= from_s and not (
                mark.is_grave and _was_outlasted(evidence, mark, earliest_s)
            )
        if is_kept:
            marks.setdefault(order, []).append(mark)
    current_a = evidence.peak_current_a(earliest_s - max(LOAD_BEFORE_S, settings.dt_s), last_seen_s)
    return Stop(
        seen=seen,
        earliest_s=earliest_s,
        time_s=time_s,
        told_s=evidence.timing.now_s,
        current_a=current_a,
        loaded=abs(current_a) > settings.least_load_a,
        flowing_a=flowing_a,
        lowest=_lowest(evidence, from_s, last_seen_s),
        hears_faults=evidence.hears_faults,
        slack_s=slack_s,
        signal=signal,
        marks=marks,
    )


def _was_outlasted(evidence: Evidence, mark: Mark, stop_s: float) -> bool:
    if mark.stands or mark.last_s + evidence.settings.clear_after_s >= stop_s:
        return False
    return abs(evidence.peak_current_a(mark.last_s + OUTLASTED_S, stop_s)) > evidence.settings.least_load_a


def _lowest(evidence: Evidence, from_s: float, to_s: float) -> Lowest | None:
    moments = evidence.moments(from_s, to_s)
    if np.isnan(moments["lowest_v"]).all():
        return None
    lowest = moments[np.nanargmin(moments["lowest_v"])]
    cell = evidence.cell_name(int(lowest["lowest_index"]))
    return Lowest(cell, float(lowest["lowest_v"]), int(moments["unread"][-1]))
