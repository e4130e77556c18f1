"""The car's states and its last fault, as its events have told them."""

import math
from collections.abc import Mapping, Sequence

from stream.blocks import CarSignal
from stream.events import CarEvent, Event, Kind
from stream.sinks.display.scene import Fault

TOGETHER_S = 10.0  # a shutdown sets off further faults for about this long
AT_ONCE_S = 1.0  # within this time, their order depends on their messages' periods


class CarWatch:
    def __init__(self, last_fault: Fault | None) -> None:
        self.states: Mapping[str, CarEvent] = {}
        self.contactors: CarEvent | None = None
        self.last_fault = last_fault
        self.fault_is_on = False

    @property
    def contactors_open(self) -> bool:
        return self.contactors is not None and self.contactors.label == "open"

    def follow(self, event: CarEvent, signals: Sequence[CarSignal]) -> None:
        if Kind.CAR_STATE.began(event):
            self.states = {**self.states, event.signal: event}  # a copy, as scenes hold the old one
        elif Kind.CONTACTOR.began(event):
            self.contactors = event
        elif Kind.CAR_FAULT.began(event):
            self._add_fault(event, {signal.name: signal.rank for signal in signals})
        elif event.severity == "cleared" and self._is_last_fault(event):
            self.fault_is_on = False

    def follow_restart(self, event: Event) -> None:
        """After a gap, the service ends every fault without naming it."""
        if event.kind == Kind.CAR_FAULT.published and event.severity == "cleared" and event.ends is None:
            self.fault_is_on = False

    def _add_fault(self, event: CarEvent, ranks: Mapping[str, int]) -> None:
        last = self.last_fault
        since_s = event.time_s - last.time_s if last else math.inf
        if last is None or not 0.0 <= since_s <= TOGETHER_S:
            self.last_fault = Fault(float(event.time_s), event.signal, event.label)
        elif since_s <= AT_ONCE_S and ranks.get(event.signal, math.inf) < ranks.get(last.signal, math.inf):
            # The verdict, too, names the pack file's first signal first.
            self.last_fault = Fault(last.time_s, event.signal, event.label, last.others + 1)
        elif not self._is_last_fault(event):
            self.last_fault = last._replace(others=last.others + 1)
        self.fault_is_on |= self._is_last_fault(event)

    def _is_last_fault(self, event: CarEvent) -> bool:
        last = self.last_fault
        return last is not None and (event.signal, event.label) == (last.signal, last.label)
