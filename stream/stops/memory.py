"""All that is remembered of the car's signals and of the last seconds."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from stream.blocks import Array, CarSignal, Layout, Role, State
from stream.config.pack import Pack
from stream.health.bounds import resolve_bounds
from stream.records import UNKNOWN, Record, Records, new_records, view
from stream.sampling.arrivals import NEVER, Arrival

LOOKBACK_S = 10.0  # what began earlier than this before a stop was already standing
MOMENT_S = 0.1  # faster ticks are merged into moments of this length
MOMENTS = 170  # the lookback, and the wait before a stop is judged
KEPT_CHANGES = 64  # of all states together
CODES_AT_ONCE = 16  # of one fault signal
LOAD_C_RATE = 0.1  # more than a current sensor's offset or a precharge, and less than a crawl
CLEAR_AFTER_S = 3.0  # a fault or a limit that returns within this time has not ended
LEAST_TICKS = 3.0  # where ticks are long, a span of time is at least this many
NO_VALUE = -1e300  # a reading of no fault, or of a contactor that is neither closed nor open


class Span(Record):
    """When something happened: after `earliest_s`, and by `latest_s`, when it was first read."""

    earliest_s: float = NEVER
    latest_s: float = NEVER


class Parts(Record):
    """The readings that belong to one value of a signal, as they arrive."""

    roles: int = 0  # a bit for each Role that has arrived since the last value was taken
    time_s: float = NEVER  # of the value
    value: float = UNKNOWN
    mild: bool = False  # its severity is only a warning's
    detail: float = UNKNOWN


class Watch(Record):
    """One state or fault signal, or the contactor signal."""

    arrival: Arrival  # its latest reading
    repeats: int = 0  # readings in a row of that value; for a fault signal, of any fault or of none
    identical: bool = False  # the latest two readings were equal
    first_s: float = NEVER  # the first reading of that value
    on_schedule: bool = False  # that was no extra directly after another
    periodic: bool = False  # it is sent over and over, and not only when something happens
    value: float = UNKNOWN  # the value that has passed the debounce
    value_s: float = NEVER  # its latest reading
    parts: Parts


class WatchSettings(Record):
    is_fault: bool = False
    roles: int = 1 << Role.VALUE  # a bit for each Role that it has
    is_word: bool = False  # each bit is a fault
    mask: int = 0  # the bits that count; 0 for all
    idle: int = 0  # the word while nothing is wrong
    first_slot: int = 0  # its part of `Memory.faults`
    slots: int = 0


class CarFault(Record):
    """One code, or one bit, of a fault signal. It is kept after its end, until its slot is needed."""

    signal: int = 0
    code: float = UNKNOWN  # or the bit's number in its word
    mild: bool = False
    detail: float = UNKNOWN  # at its beginning
    began: Span
    loaded: bool = False  # it began under load
    number: int = 0  # in the order of all faults' beginnings, which a logger's times are too coarse to give
    last_s: float = NEVER  # its latest reading
    active: bool = False
    is_new: bool = False  # it has begun since events were last made
    told: bool = False  # its event is open


class StateChange(Record):
    signal: int = 0
    value: float = UNKNOWN
    previous: float = UNKNOWN  # unknown for the first reading
    when: Span


class Limit(IntEnum):
    UNDER_VOLTAGE = 0
    OVER_VOLTAGE = 1
    OVER_TEMPERATURE = 2


class Excess(Record):
    """The latest time for which a cell was beyond one limit."""

    began: Span
    last_s: float = NEVER
    index: int = 0  # the first cell or thermistor
    value: float = UNKNOWN  # and its reading
    worst_index: int = 0
    worst: float = UNKNOWN


class Moment(Record):
    """The battery in one tick, or its extremes over a few fast ones."""

    time_s: float = NEVER
    current_a: float = UNKNOWN
    lowest_v: float = UNKNOWN
    lowest_index: int = 0
    highest_v: float = UNKNOWN
    hottest_c: float = UNKNOWN
    unread: int = 0  # cells without a fresh, valid voltage


class Timing(Record):
    now_s: float = 0.0  # the latest finished tick
    corrupt: bool = False  # foreign frames had lately been seen by then
    blind: Span  # the latest gap or silence, or the start
    faults: int = 0  # that have begun so far
    changes: int = 0  # of states, so far
    told_changes: int = 0  # those of them that events were made for
    load_s: float = NEVER  # the latest tick with load
    confirmed_load_s: float = NEVER  # the latest that the voltages have borne out
    judged_load_s: float = NEVER  # the latest end of a load that has been looked at
    due_s: float = np.inf  # when something is to be told, although nothing changes
    awaits_load: bool = False  # the next tick with load has news
    has_news: bool = False  # something is to be told now


class Position(IntEnum):
    """Of the contactors. The numbers are stored."""

    UNKNOWN = 0
    CLOSED = 1
    OPEN = 2


class Contactors(Record):
    position: Position = Position.UNKNOWN  # by the latest signal that has changed to either
    told: Position = Position.UNKNOWN
    closed_s: float = NEVER  # when they last closed, or were first seen closed
    engaged: bool = False  # they have closed since the latest stop
    opening: StateChange  # the change that ended that
    waiting: bool = False  # that opening is still to be judged
    said_open: bool = False  # a signal has said open since, and not merely stopped saying closed
    alarm: int = 0  # the open `stop` event, by its place in `events.STOP_ALARMS`, from 1
    alarm_s: float = NEVER  # when that began


class Allowance(Record):
    """How many more events one signal may make."""

    spent: float = 0.0
    spent_s: float = NEVER  # the latest change, told or not
    muted: bool = False


class Settings(Record):
    dt_s: float = 0.0
    ticks_per_moment: int = 1
    from_table: bool = False
    clear_after_s: float = 0.0
    least_load_a: float = 0.0
    min_v: float = 0.0
    max_v: float = 0.0
    hottest_c: float = 0.0


class Memory(NamedTuple):
    """The arrays that the kernel works on. C counts the car's signals; the contactor signal follows them."""

    timing: Records  # (1,) Timing
    watches: Records  # (C + 1,) Watch
    faults: Records  # CarFault
    changes: Records  # (KEPT_CHANGES,) StateChange, a ring
    excesses: Records  # Excess, for each Limit
    moments: Records  # (MOMENTS,) Moment, a ring
    measured_s: Array  # (N,) each cell's latest reading
    beyond_s: Array  # (2, N) when each was last below its lower limit, and above its upper one
    settings: Records  # (1,) Settings
    watch_settings: Records  # (C + 1,) WatchSettings


def new_memory(pack: Pack, layout: Layout, from_table: bool) -> Memory:
    watch_settings = _watch_settings(layout.car_signals)
    faults = new_records(CarFault, int(watch_settings["slots"].sum()))
    faults["signal"] = np.repeat(np.arange(len(watch_settings)), watch_settings["slots"])
    return Memory(
        timing=new_records(Timing),
        watches=new_records(Watch, len(watch_settings)),
        faults=faults,
        changes=new_records(StateChange, KEPT_CHANGES),
        excesses=new_records(Excess, len(Limit)),
        moments=new_records(Moment, MOMENTS),
        measured_s=np.full(layout.cells, NEVER),
        beyond_s=np.full((2, layout.cells), NEVER),
        settings=_settings(pack, layout, from_table),
        watch_settings=watch_settings,
    )


def state_of(memory: Memory) -> State:
    """The arrays that a snapshot stores."""
    return {name: values for name, values in memory._asdict().items() if not name.endswith("settings")}


def _settings(pack: Pack, layout: Layout, from_table: bool) -> Records:
    bounds = resolve_bounds(pack, layout)
    records = new_records(Settings)
    settings = view(Settings, records)
    settings.dt_s = pack.dt_s
    settings.ticks_per_moment = int(np.ceil(MOMENT_S * pack.settings.rate_hz - 1e-9))
    settings.from_table = from_table
    settings.clear_after_s = max(CLEAR_AFTER_S, LEAST_TICKS * pack.dt_s)
    settings.least_load_a = LOAD_C_RATE * pack.cell.capacity_ah * pack.size
    settings.min_v = bounds.min_v
    settings.max_v = bounds.max_v
    settings.hottest_c = bounds.temperature_c
    return records


def _watch_settings(signals: tuple[CarSignal, ...]) -> Records:
    records = new_records(WatchSettings, len(signals) + 1)
    first_slot = 0
    for index, signal in enumerate(signals):
        settings = view(WatchSettings, records, index)
        settings.is_fault = signal.is_fault
        settings.is_word = signal.first_bit is not None
        settings.roles |= signal.has_severity << Role.SEVERITY | bool(signal.detail) << Role.DETAIL
        settings.mask = signal.mask
        settings.idle = signal.idle
        settings.first_slot = first_slot
        if signal.is_fault:
            settings.slots = signal.mask.bit_length() if settings.is_word else CODES_AT_ONCE
        first_slot += settings.slots
    return records
