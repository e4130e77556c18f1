"""From every cell's estimate to the pack's answers: limits, energy, the finish, weak cells and alarms."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stream.blocks import Assessment, Estimates, Layout, State, Ticks
from stream.columns import PACK_COLUMNS, pack_columns
from stream.config.pack import Pack
from stream.events import Event
from stream.health.events import AlarmEvents
from stream.health.fast_loop import advance
from stream.health.inputs import gather_inputs
from stream.health.slow_loop import SlowLoop
from stream.health.summary import defer_to_history, summarise
from stream.health.verdict import write_verdict
from stream.plain import plain


class Assessor:
    """One run's answers. All that it remembers lives in `state`, and block cuts change nothing."""

    def __init__(self, pack: Pack, layout: Layout) -> None:
        self.pack = pack
        self.slow_loop = SlowLoop(pack, layout)
        self._alarm_events = AlarmEvents(self.slow_loop)
        self.state: State = {**self.slow_loop.state, **self._alarm_events.state}

    def step(self, ticks: Ticks, estimates: Estimates) -> Assessment:
        slow = self.slow_loop
        inputs = gather_inputs(ticks, estimates, slow.bounds.dt_s)
        count = len(inputs.soc)
        rows = np.empty((len(PACK_COLUMNS), count), dtype=np.int64)
        flags = np.empty(inputs.soc.shape, dtype=np.int32)
        events: list[Event] = []
        withdrawals = [] if ticks.current_withdrawn is None else ticks.current_withdrawn.nonzero()[0].tolist()
        t = 0
        for end in (*withdrawals, count):
            t = advance(slow.circuit, slow.bounds, slow.memory, inputs, t, end, False, rows, flags)
            while t < end:
                if slow.bounds.has_laps:
                    events += slow.laps.answer(float(ticks.time_s[t]))
                if slow.is_due:
                    slow.update(ticks, estimates, inputs.soc[t], t)
                events += self._alarm_events.collect(float(ticks.time_s[t]), inputs.latest_voltage_v[t])
                t = advance(slow.circuit, slow.bounds, slow.memory, inputs, t, end, True, rows, flags)
            if end < count:
                slow.take_back(np.nan if ticks.true_charge_ah is None else float(ticks.true_charge_ah[end]))
        return Assessment(pack_columns(rows), flags, tuple(events))

    def summary(self, explained: Mapping[int, str] | None = None, **more: Any) -> dict[str, Any]:
        """The answers at the latest tick, ready for JSON.

        `explained` has the causes that the pack's history has found, by the cell's number. They take the
        place of this run's own advice on those cells. `more` is added to the summary, for the verdict to use.
        """
        summary = summarise(self.slow_loop, self.pack.settings.race.distance_km is not None)
        summary |= more
        defer_to_history(summary, explained or {})
        return plain({"verdict": write_verdict(summary, self.slow_loop.full_kwh), **summary})
