"""Drop foreign frames: other messages' payloads under the battery's identifiers.

A faulty logger makes them, and so does a second sender with the same identifier. They come in addition
to the true frames, which still arrive on schedule. A faulty sense line is different: its bad readings
come in place of the true ones. So a bad reading between two good ones that lie one period apart is an
extra, and a few extras show that the frames are corrupt.

A channel is one cell or one thermistor. A signal is a quantity that the pack has only one of.
"""

from typing import NamedTuple, Protocol

import numpy as np

from stream.blocks import Array, Integers
from stream.compiled import equation
from stream.records import UNKNOWN, Record, Records
from stream.sampling.arrivals import (
    NEVER,
    SHORTEST_PERIOD_S,
    Arrival,
    GroupArrival,
    record_arrival,
    store_reading,
)
from stream.sampling.faults import Fault, FaultStatus

# A schedule is a quantile of the intervals between readings. Each interval moves it by up to this share.
SCHEDULE_STEP = 0.12
CHANNEL_QUANTILE = 0.25  # low, because a logger that drops frames lengthens many intervals
SIGNAL_QUANTILE = 0.65  # high, because foreign frames are among a signal's intervals and shorten them

# Times since the previous reading, in periods of the schedule.
BURST_PERIODS = 0.06  # the same moment, but for the logger's own time
EARLY_PERIODS = 0.5  # more than any jitter explains
JITTER_PERIODS = 0.25  # a reading on schedule lies within this of one period
MISSED_PERIODS = 1.5  # by now, a true reading has been missed
SOUND_PERIODS = 2.0  # until now, a line counts as sound: an impossible value of it betrays its whole frame
OVERDUE_PERIODS = 3.0  # by now, several have
DEAD_PERIODS = 12.0  # by now, more have than a logger is likely to drop
UNKNOWN_SCHEDULE_S = 5.0  # stands for MISSED_PERIODS until the schedule is known
LEAST_DEAD_S = 0.5  # the first estimate of a schedule may come from foreign frames, and be far too short

LEAST_EXTRAS = 3  # frames; fewer may be glitches
CLEAR_AFTER_S = 60.0  # without an extra, so that a burst now and then is one event
WARY_S = 10.0  # for this long after a rejected reading, a signal's bursts are dropped before any proof
REGULAR_READINGS = 2  # intervals in a row; foreign frames seldom keep the schedule for longer
SHARED_CHANGE = 0.5  # the changes of one frame's cells differ by up to this share, as their resistances do
SPIKE_RETURN = 0.25  # a spike is over if the next sample is back within this share of its height
LEAST_REGULAR_SHARE = 0.6  # of a signal's intervals; with fewer on schedule, a sample cannot be an extra
REGULAR_GAIN = 0.02  # that share is averaged over about fifty samples
STEP_GAIN = 0.1  # a signal's usual step is averaged over about ten
USUAL_STEPS = 4.0  # once it has had spikes, a step beyond this many usual ones waits for the next sample


class Corruption(Record):
    """The evidence of foreign frames, from all channels and signals."""

    extras: int = 0  # frames that came in addition to the true ones
    extra_s: float = NEVER  # when the latest was recognised
    rejected_s: float = NEVER  # the latest reading of any channel that was rejected
    resumed_s: float = NEVER  # the end of the latest pause of a signal, in which the sender may have booted
    active: bool = False  # the frames are known to be corrupt
    reported: bool = False  # `active`, as of the last event


class Screen(Record):
    """What has arrived on one channel or signal, and what was let through."""

    heard_s: float = NEVER  # the latest reading, foreign or not
    passed_s: float = NEVER  # the latest that was let through
    passed: float = UNKNOWN  # and its value
    rejected: int = 0  # readings since then
    rejected_since_s: float = 0.0  # the first of them
    regular: int = 0  # intervals in a row between them that kept the schedule
    corrupt: bool = False  # it has had an extra, or a rejected reading while the frames were corrupt


class SignalScreen(Record):
    """A signal has no peers to give its schedule, and no other values in its frame to betray it."""

    screen: Screen
    schedule_s: float = 0.0  # its usual interval; 0 until known
    regular_share: float = 0.0  # of its recent intervals that kept the schedule
    earlier_s: float = NEVER  # the sample that was let through before the latest
    earlier: float = UNKNOWN  # and its value
    usual_step: float = 0.0  # the mean change between two such samples


class Channel(Protocol):
    arrival: Arrival
    screen: Screen
    status: FaultStatus


class Bounds(NamedTuple):
    """What the channels of one kind can read."""

    lowest: float
    highest: float
    jump: float  # the largest change in a fraction of a period


class Frame(NamedTuple):
    """The readings of one frame or row."""

    time_s: float
    quantity: Integers
    channel: Integers
    value: Array


@equation
def missed_after_s(group: GroupArrival) -> float:
    """Bad readings that span this long have taken the place of a true one."""
    return MISSED_PERIODS * group.schedule_s


@equation
def boot_grace_s(group: GroupArrival) -> float:
    """For this long after a boot, a bad reading may be a foreign one that is not yet recognised."""
    return max(UNKNOWN_SCHEDULE_S, OVERDUE_PERIODS * group.schedule_s)


@equation
def update_corruption(corruption: Corruption, sweep_s: float, time_s: float) -> None:
    """Once a tick: end the condition once the extras have stopped."""
    if time_s - corruption.extra_s > max(CLEAR_AFTER_S, DEAD_PERIODS * sweep_s):
        corruption.extras = 0
        corruption.active = False


@equation
def _count_extra(corruption: Corruption, time_s: float) -> None:
    if time_s != corruption.extra_s:  # once for all the channels of a frame
        corruption.extras += 1
        corruption.extra_s = time_s
    corruption.active = corruption.extras >= LEAST_EXTRAS


@equation
def _next_schedule_s(schedule_s: float, interval_s: float, quantile: float) -> float:
    if not SHORTEST_PERIOD_S < interval_s < -0.5 * NEVER:
        return schedule_s
    if schedule_s == 0.0:
        return interval_s
    return schedule_s * (1.0 + SCHEDULE_STEP * (quantile - (interval_s < schedule_s)))


@equation
def _keeps_schedule(interval_s: float, schedule_s: float) -> bool:
    return abs(interval_s - schedule_s) < JITTER_PERIODS * schedule_s


@equation
def _had_extra(screen: Screen, schedule_s: float, time_s: float) -> bool:
    """Whether a good reading now, and the one before it, enclose a rejected one without missing a turn."""
    interval_s = time_s - screen.passed_s
    return screen.rejected > 0 and EARLY_PERIODS * schedule_s < interval_s < MISSED_PERIODS * schedule_s


@equation
def _let_through(screen: Screen, time_s: float, value: float) -> None:
    screen.heard_s = time_s
    screen.passed_s = time_s
    screen.passed = value
    screen.rejected = 0


@equation
def _reject(screen: Screen, schedule_s: float, time_s: float) -> None:
    if screen.rejected == 0:
        screen.rejected_since_s = time_s
    on_schedule = screen.rejected > 0 and _keeps_schedule(time_s - screen.heard_s, schedule_s)
    screen.regular = screen.regular + 1 if on_schedule else 0
    screen.rejected += 1
    screen.heard_s = time_s


@equation
def reject_after_all(screen: Screen, valid_s: float, valid: float) -> None:
    """The checks have refused a reading that was let through. Go back to the channel's last valid one."""
    screen.passed_s = valid_s
    screen.passed = valid
    screen.rejected += 1


@equation
def forget_screen(screen: Screen) -> None:
    screen.heard_s = NEVER
    screen.passed_s = NEVER
    screen.rejected = 0


@equation
def _is_known_dead(channel: Channel, group: GroupArrival, corruption: Corruption, time_s: float) -> bool:
    """A dead line's impossible value says nothing against the rest of its frame."""
    screen = channel.screen
    dead_after_s = max(missed_after_s(group) or UNKNOWN_SCHEDULE_S, LEAST_DEAD_S)
    lasted = time_s - screen.rejected_since_s > dead_after_s
    return channel.status.fault != Fault.NONE or (screen.rejected > 0 and lasted and not corruption.active)


@equation
def is_foreign_frame(
    frame: Frame,
    quantity: int,
    channels: Records,
    group: GroupArrival,
    bounds: Bounds,
    corruption: Corruption,
) -> bool:
    """Whether a sound line's value is impossible, or half of all are, or corrupt channels move apart."""
    count = 0
    impossible = 0
    betrayed = False
    least_change = np.inf
    most_change = -np.inf
    for position in range(len(frame.value)):
        if frame.quantity[position] != quantity:
            continue
        channel: Channel = channels[frame.channel[position]]
        screen = channel.screen
        value = frame.value[position]
        periods = (frame.time_s - screen.passed_s) / (group.schedule_s or UNKNOWN_SCHEDULE_S)
        if not bounds.lowest < value < bounds.highest:
            if _is_known_dead(channel, group, corruption, frame.time_s):
                continue
            impossible += 1
            betrayed |= periods < SOUND_PERIODS
        elif screen.corrupt and periods < OVERDUE_PERIODS:
            least_change = min(least_change, value - screen.passed)
            most_change = max(most_change, value - screen.passed)
        count += 1
    shared_change = SHARED_CHANGE * min(abs(least_change), abs(most_change))
    scattered = most_change - least_change > bounds.jump + shared_change
    return 0 < count <= 2 * impossible or betrayed or (corruption.active and scattered)


@equation
def _seems_dead(screen: Screen, group: GroupArrival, in_foreign_frame: bool, time_s: float) -> bool:
    """Among foreign frames: whether the true frames carry this channel's impossible values too."""
    periods = (time_s - max(screen.passed_s, group.boot_s)) / group.schedule_s
    in_true_frame = screen.regular >= REGULAR_READINGS or not in_foreign_frame
    return periods > (OVERDUE_PERIODS if in_true_frame else DEAD_PERIODS)


@equation
def _pass_reading(
    channel: Channel, group: GroupArrival, corruption: Corruption, time_s: float, value: float
) -> None:
    screen = channel.screen
    unbroken_since_s = max(group.boot_s, corruption.resumed_s)
    if screen.rejected == 0 and screen.passed_s >= group.boot_s:
        group.schedule_s = _next_schedule_s(group.schedule_s, time_s - screen.passed_s, CHANNEL_QUANTILE)
    elif screen.passed_s >= unbroken_since_s and _had_extra(screen, group.schedule_s, time_s):
        _count_extra(corruption, time_s)
        screen.corrupt = True
        channel.status.bad_readings = 0
        if corruption.active and channel.status.fault != Fault.STUCK:
            channel.status.fault = Fault.NONE
    channel.arrival.time_s = screen.passed_s  # so that only possible readings give the period
    record_arrival(channel.arrival, time_s, value)
    _let_through(screen, time_s, value)


@equation
def screen_channel(
    channel: Channel,
    group: GroupArrival,
    bounds: Bounds,
    corruption: Corruption,
    in_foreign_frame: bool,
    time_s: float,
    value: float,
) -> bool:
    """Store a reading for the checks at the tick's end, unless it is foreign. Return whether it is possible.

    An impossible reading that may be the line's own is stored too, so that it can raise a fault.
    """
    screen = channel.screen
    periods = (time_s - screen.passed_s) / group.schedule_s
    if corruption.active and screen.corrupt:
        too_early = periods < 1.0 - JITTER_PERIODS
    else:
        too_early = periods < EARLY_PERIODS and abs(value - screen.passed) > bounds.jump
    possible = bounds.lowest < value < bounds.highest
    if possible and not in_foreign_frame and not too_early:
        _pass_reading(channel, group, corruption, time_s, value)
        return True
    _reject(screen, group.schedule_s, time_s)
    screen.corrupt |= corruption.active
    corruption.rejected_s = time_s
    good_reading_waits = channel.arrival.pending and channel.arrival.time_s == screen.passed_s
    may_be_own = not corruption.active or _seems_dead(screen, group, in_foreign_frame, time_s)
    if not possible and may_be_own and not good_reading_waits:
        store_reading(channel.arrival, time_s, value)
    return False


@equation
def _is_spike(signal: SignalScreen, least_height: float, time_s: float, value: float) -> bool:
    """Whether the latest sample lay between two that are one period apart, and far from both."""
    height = abs(signal.screen.passed - signal.earlier)
    came_back = height > least_height and abs(value - signal.earlier) < SPIKE_RETURN * height
    return came_back and _keeps_schedule(time_s - signal.earlier_s, signal.schedule_s)


@equation
def _is_foreign_sample(
    signal: SignalScreen, corruption: Corruption, least_spike: float, time_s: float, value: float
) -> bool:
    screen = signal.screen
    periods = (time_s - screen.passed_s) / signal.schedule_s
    if periods < BURST_PERIODS:
        return corruption.active or time_s - corruption.rejected_s < WARY_S
    wild = abs(value - screen.passed) > least_spike + USUAL_STEPS * signal.usual_step
    if screen.corrupt and corruption.extras > 0 and wild and periods < SOUND_PERIODS + JITTER_PERIODS:
        return True
    if not corruption.active or not periods < 1.0 - JITTER_PERIODS:
        return False
    # If the latest sample was itself a foreign one, this is the true one: it fits the one before better.
    fits_better = abs(value - signal.earlier) < abs(screen.passed - signal.earlier)
    return not (fits_better and _keeps_schedule(time_s - signal.earlier_s, signal.schedule_s))


@equation
def screen_signal(
    signal: SignalScreen,
    corruption: Corruption,
    highest: float,
    least_spike: float,
    time_s: float,
    value: float,
) -> bool:
    """Return false for a foreign sample. Spikes above `least_spike` count as extras."""
    screen = signal.screen
    interval_s = time_s - screen.heard_s
    if signal.regular_share > LEAST_REGULAR_SHARE and interval_s > DEAD_PERIODS * signal.schedule_s:
        corruption.resumed_s = time_s
    signal.schedule_s = _next_schedule_s(signal.schedule_s, interval_s, SIGNAL_QUANTILE)
    on_schedule = _keeps_schedule(time_s - screen.passed_s, signal.schedule_s)
    signal.regular_share += REGULAR_GAIN * (on_schedule - signal.regular_share)
    impossible = not abs(value) < highest
    if _is_foreign_sample(signal, corruption, least_spike, time_s, value):
        if impossible or abs(value - screen.passed) > least_spike:
            _reject(screen, signal.schedule_s, time_s)
        screen.heard_s = time_s
        return False
    if impossible:
        _reject(screen, signal.schedule_s, time_s)
        return not corruption.active or time_s - screen.passed_s > OVERDUE_PERIODS * signal.schedule_s
    spike = _is_spike(signal, least_spike, time_s, value)
    extra = spike or _had_extra(screen, signal.schedule_s, time_s)
    if extra and signal.regular_share > LEAST_REGULAR_SHARE:
        _count_extra(corruption, time_s)
        screen.corrupt |= spike
    if screen.passed_s > NEVER:
        signal.usual_step += STEP_GAIN * (min(abs(value - screen.passed), least_spike) - signal.usual_step)
    signal.earlier_s = screen.passed_s
    signal.earlier = screen.passed
    _let_through(screen, time_s, value)
    return True
