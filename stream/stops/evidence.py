"""What was seen around a stop, as marks on the timeline."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from functools import cache, partial
from math import inf, isnan

import numpy as np

from stream.blocks import Layout
from stream.health.wording import list_cells
from stream.records import view
from stream.sampling.acknowledged import KnownFaults
from stream.sampling.arrivals import NEVER
from stream.stops.memory import CarFault, Excess, Limit, Memory, Settings, StateChange, Timing
from stream.stops.naming import fault_aliases, fault_name, is_warning, state_name

FIRST_READINGS_S = 1.0  # a fault that is read this soon after a start or a gap may be much older
CONFIRMED_S = 60.0  # a load is believed if the voltages have borne one out at most this long before
BRIEF_EXCESS_S = 0.3  # as for the alarms: a shorter one may be a spike


class Sort(StrEnum):
    LIMIT = "cell limit"
    FAULT = "fault"
    WARNING = "warning"
    STATE = "state"


@dataclass(frozen=True)
class Mark:
    sort: Sort
    earliest_s: float  # it began after this
    latest_s: float  # and by this, when it was first read
    last_s: float  # when it was last read
    label: str
    text: str
    rank: int = -1
    stands: bool = False  # nothing has ended it yet
    acknowledged: bool = False
    brief: bool = False
    loaded: bool = False  # it began under load

    @property
    def is_grave(self) -> bool:
        return self.sort in (Sort.LIMIT, Sort.FAULT)


class Evidence:
    def __init__(self, memory: Memory, layout: Layout, known: KnownFaults) -> None:
        self._memory = memory
        self._layout = layout
        self._known = known
        self.timing = view(Timing, memory.timing)
        self.settings = view(Settings, memory.settings)
        # Each stop reads every slot, and making a view takes longer than that.
        self._fault_in = cache(partial(view, CarFault, memory.faults))
        self._change_in = cache(partial(view, StateChange, memory.changes))

    def marks(self) -> list[Mark]:
        """All that is remembered, in the order in which it was first read."""
        return sorted([*self._limits(), *self._faults(), *self._states()], key=lambda mark: mark.latest_s)

    def moments(self, from_s: float, to_s: float) -> np.ndarray:
        """The battery's moments that cover this time, in order."""
        moments = self._memory.moments
        length_s = self.settings.dt_s * self.settings.ticks_per_moment
        chosen = moments[(moments["time_s"] > from_s - 1e-6) & (moments["time_s"] < to_s + length_s - 1e-6)]
        return chosen[np.argsort(chosen["time_s"])]

    def peak_current_a(self, from_s: float, to_s: float) -> float:
        """The current of the largest magnitude. NaN if none is known, or if it may be a sensor's fault."""
        current_a = self.moments(from_s, to_s)["current_a"]
        if self.timing.confirmed_load_s < from_s - CONFIRMED_S:
            current_a[abs(current_a) > self.settings.least_load_a] = np.nan
        return float("nan") if np.isnan(current_a).all() else float(current_a[np.nanargmax(abs(current_a))])

    def cell_name(self, index: int) -> str:
        if self._layout.representative:
            return "the lowest cell" if self._layout.representative == "lowest cell" else "the mean cell"
        return f"cell {index + 1}"

    @property
    def hears_faults(self) -> bool:
        """Whether any fault signal has ever arrived."""
        heard = self._memory.watches["value_s"] > NEVER
        return bool((heard & self._memory.watch_settings["is_fault"]).any())

    def contactors_heard_s(self) -> float:
        """The latest reading of a periodic signal that can say whether they are closed."""
        watches = self._memory.watches
        tells = [bool(signal.closed) for signal in self._layout.car_signals] + [True]
        return float(watches["value_s"][watches["periodic"] & tells].max(initial=NEVER))

    def _limits(self) -> Iterator[Mark]:
        for limit in Limit:
            excess = view(Excess, self._memory.excesses, limit)
            if excess.last_s > NEVER:
                label, text = self._describe(limit, excess)
                began = excess.began
                stands = excess.last_s == self.timing.now_s
                brief = excess.last_s - began.latest_s < BRIEF_EXCESS_S
                yield Mark(
                    Sort.LIMIT,
                    began.earliest_s,
                    began.latest_s,
                    excess.last_s,
                    label,
                    text,
                    stands=stands,
                    brief=brief,
                )

    def _describe(self, limit: Limit, excess: Excess) -> tuple[str, str]:
        settings = self.settings
        if limit == Limit.OVER_TEMPERATURE:
            first, worst = (self._layout.sensor_names[at] for at in (excess.index, excess.worst_index))
            label = f"{first} too hot"
            text = f"{first} above {settings.hottest_c:g} °C"
            value = f"{excess.worst:.1f} °C"
        else:
            first, worst = (self.cell_name(at) for at in (excess.index, excess.worst_index))
            low = limit == Limit.UNDER_VOLTAGE
            label = f"{first} too {'low' if low else 'high'}"
            beyond = np.flatnonzero(self._memory.beyond_s[limit] >= excess.began.latest_s).tolist()
            if len(beyond) > max(self._layout.cells / 2, 2):  # then no one cell is to blame
                label = f"most cells too {'low' if low else 'high'}"
                first = f"{len(beyond)} of the {self._layout.cells} cells"
            elif others := [index + 1 for index in beyond if index != excess.index]:
                first = f"cells {list_cells([excess.index + 1, *others])}"
            text = f"{first} below {settings.min_v:g} V" if low else f"{first} above {settings.max_v:g} V"
            value = f"{excess.worst:.3f} V"
        return label, f"{text} ({'it' if worst == first else worst} reached {value})"

    def _faults(self) -> Iterator[Mark]:
        faults = self._memory.faults
        blind = self.timing.blind
        used = np.flatnonzero(faults["last_s"] > NEVER)
        for slot in used[np.argsort(faults["number"][used])].tolist():
            fault = self._fault_in(slot)
            signal = self._layout.car_signals[fault.signal]
            name = fault_name(signal, fault)
            older = 0.0 <= fault.began.latest_s - blind.latest_s + self.settings.dt_s < FIRST_READINGS_S
            yield Mark(
                Sort.WARNING if is_warning(signal, fault) else Sort.FAULT,
                -inf if older else fault.began.earliest_s,
                fault.began.latest_s,
                fault.last_s,
                name.label,
                name.text,
                signal.rank,
                stands=fault.active and fault.last_s == self._memory.watches["value_s"][fault.signal],
                acknowledged=self._known.car_fault(fault_aliases(signal, fault)),
                loaded=fault.loaded and not older,
            )

    def _states(self) -> Iterator[Mark]:
        changes = self._memory.changes
        count = self.timing.changes
        ended_s: dict[int, float] = {}  # by signal: when the change before this one, going back, was undone
        for number in reversed(range(max(count - len(changes), 0), count)):
            change = self._change_in(number % len(changes))
            if change.signal == len(self._layout.car_signals):
                continue
            signal = self._layout.car_signals[change.signal]
            name = state_name(signal, change.value)
            yield Mark(
                Sort.FAULT if change.value in signal.faults else Sort.STATE,
                -inf if isnan(change.previous) else change.when.earliest_s,
                change.when.latest_s,
                ended_s.get(change.signal, float(self._memory.watches["value_s"][change.signal])),
                name.text,
                name.text,
                signal.rank,
                stands=change.signal not in ended_s,
                acknowledged=self._known.car_fault([name.label, name.text]),
            )
            ended_s[change.signal] = change.when.earliest_s
