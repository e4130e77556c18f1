"""Readings in, ticks out."""

from collections.abc import Iterator

import numpy as np

from stream.blocks import BATTERY_QUANTITIES, Array, Integers, Layout, Quantity, Readings, State, Ticks
from stream.config.pack import Pack
from stream.events import Event
from stream.records import flatten, new_records, view
from stream.sampling.acknowledged import KnownFaults
from stream.sampling.arrivals import NEVER, Arrival
from stream.sampling.changes import Change, most_changes_per_tick
from stream.sampling.intake import TimedReadings
from stream.sampling.kernel import sample_ticks
from stream.sampling.memory import Car, new_memory, state_of
from stream.sampling.messages import events_of
from stream.sampling.outputs import empty_outputs, to_ticks
from stream.sampling.timeline import Timeline

# A block's limits, which bound memory and keep its arrays in the processor's cache.
BLOCK_VALUES = 150_000  # ticks times cells, or times thermistors
BLOCK_TICKS = 20_000
CHANGE_BUFFER_TICKS = 4  # room for this many ticks in which everything changes; a full buffer ends a block
LONGEST_LIVE_TICK_S = 1.0  # longer ticks are for slow logs, whose last one may be mostly outside the log

NO_READINGS = Readings(np.zeros(0, np.int32), np.zeros(0, np.uint8), np.zeros(0, np.int32), np.zeros(0))
_NO_ROWS = np.zeros(0, dtype=np.int64)


class Sampler:
    """Checks a car's readings, and puts the plausible ones on the tick grid.

    A tick is finished once a later row has arrived, or once the caller says that its time has passed.
    """

    def __init__(self, pack: Pack, layout: Layout, from_table: bool) -> None:
        self.layout = layout
        self.timeline = Timeline(pack.settings.rate_hz)
        self._rate_hz = pack.settings.rate_hz
        self._delay_is_fixed = pack.settings.sensors.voltage_delay_s is not None
        # The car finishes its last tick whole, and a replay of its frames must give the same.
        self._cuts_last_tick = from_table or pack.dt_s > LONGEST_LIVE_TICK_S
        self._block_ticks = min(
            max(BLOCK_VALUES // max(layout.cells, len(layout.sensor_names)), 1), BLOCK_TICKS
        )
        self._memory = new_memory(pack, layout, from_table)
        self._car = view(Car, self._memory.car)
        self._changes = new_records(Change, CHANGE_BUFFER_TICKS * most_changes_per_tick(self._memory))
        self._known = KnownFaults(pack, layout)
        self.readings = _with_times(NO_READINGS, _NO_ROWS, _NO_ROWS)  # the latest that were fed
        self._events: list[Event] = []  # for the next block
        self.state: State = {"time": self.timeline.state, **state_of(self._memory)}

    @property
    def next_tick(self) -> int:
        return self._car.clock.next_tick

    @property
    def has_valid_voltage(self) -> bool:
        """Whether any reading has been one that a cell can give, even if it was only a placeholder."""
        return self._car.cell_group.in_range or bool(self._memory.cells["seen"].any())

    def has_seen(self, quantity: Quantity) -> bool:
        """Whether any reading of this quantity of the battery has arrived, valid or not."""
        signal = view(Arrival, self._memory.signals, quantity)
        return signal.time_s > NEVER or signal.period_s > 0.0

    def signal_ages_s(self) -> dict[str, float]:
        """How long ago each of the battery's signals last arrived; NaN if it has not since the last gap."""
        arrived_s = self._memory.signals["time_s"]
        ages_s = np.where(arrived_s > NEVER, self.timeline.now_s - arrived_s, np.nan)
        sent = sorted(quantity for quantity in self.layout.quantities if quantity < BATTERY_QUANTITIES)
        return {quantity.name.lower(): float(ages_s[quantity]) for quantity in sent}

    def state_to_resume(self) -> State:
        """The part of `state` that `resume` reads, flattened."""
        car = self._memory.car
        return flatten({"car.clock": car["clock"], "car.delay": car["delay"]})

    def resume(self, stored: State, same_run: bool, gap_s: float = np.inf) -> None:
        """Begin after a gap. Of a flattened stored state, only the delay and the tick count are kept."""
        tick = int(stored.get("car.clock.next_tick", [0])[0]) if same_run else 0
        self._car.clock.next_tick = tick
        self._begin_gap(gap_s)
        self.timeline.begin_at(tick)
        if "car.delay.delay_s" in stored and not self._delay_is_fixed:
            self._car.delay.delay_s = stored["car.delay.delay_s"][0]

    def feed(self, time_s: Array, readings: Readings, until_s: float | None = None) -> Iterator[Ticks]:
        """Take the readings of rows with these times, and yield every tick that is now complete."""
        row_us, jumps = self.timeline.to_run_time(time_s) if len(time_s) else (_NO_ROWS, [])
        if until_s is not None:
            self.timeline.advance(until_s)
        if not self.timeline.started:
            return
        timed = self.readings = _with_times(readings, row_us, self.timeline.tick_of(row_us))
        begin = 0
        for jump in jumps:
            first_row_after = np.searchsorted(timed.row_tick, jump.tick)
            end = int(np.searchsorted(timed.row, first_row_after))
            self._end_log_in(jump.tick - 1)
            yield from self._sample(timed, begin, end, jump.tick)
            begin = end
            self._begin_gap(jump.gap_s)
            self._events.append(jump.event)
        yield from self._sample(timed, begin, len(timed.row), self.timeline.open_tick)

    def finish(self) -> Iterator[Ticks]:
        """Yield the tick that holds the last row."""
        if self.timeline.started:
            self._end_log_in(self.timeline.open_tick)
            nothing = _with_times(NO_READINGS, _NO_ROWS, _NO_ROWS)
            yield from self._sample(nothing, 0, 0, self.timeline.open_tick + 1)

    def _end_log_in(self, tick: int) -> None:
        if self._cuts_last_tick:
            self._car.clock.last_tick = tick

    def _begin_gap(self, gap_s: float) -> None:
        self._car.clock.gap_s = gap_s
        self._car.clock.reset_pending = True

    def _sample(self, readings: TimedReadings, position: int, end: int, open_tick: int) -> Iterator[Ticks]:
        """Take the readings from `position` up to `end`, and yield the ticks before `open_tick` in blocks."""
        while True:
            first = self.next_tick
            wanted = min(max(open_tick - first, 0), self._block_ticks)
            rows, columns = empty_outputs(wanted, self.layout.cells, len(self.layout.sensor_names))
            position, count, change_count = sample_ticks(
                self._memory, readings, position, end, rows, columns, self._changes
            )
            if change_count:
                self._events += events_of(
                    self._changes[:change_count], self.layout, self._rate_hz, self._known
                )
            if count:
                time_s = np.arange(first, first + count, dtype=np.float64) / self._rate_hz
                events = tuple(self._events)
                self._events.clear()
                yield to_ticks(time_s, rows, columns, events)
            if first + count >= open_tick:
                return


def _with_times(readings: Readings, row_us: Integers, row_tick: Integers) -> TimedReadings:
    return TimedReadings(readings.row, readings.quantity, readings.index, readings.value, row_us, row_tick)
