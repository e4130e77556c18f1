"""The changes of the car's signals as events, and few of them from a signal that chatters."""

from collections.abc import Generator, Iterator
from math import inf, isnan

import numpy as np

from stream.blocks import CarSignal, Layout
from stream.events import CarEvent, Event, Kind
from stream.records import new_records, view
from stream.run_time import format_run_time
from stream.sampling.acknowledged import PREFIX, KnownFaults
from stream.stops import wording
from stream.stops.memory import Allowance, CarFault, Contactors, Memory, Position, StateChange
from stream.stops.naming import fault_aliases, fault_name, is_warning, state_name
from stream.stops.story import Seen, Stop

BURST_EVENTS = 12.0  # that one signal may begin in a row: more than a start-up or a shutdown needs
SECONDS_PER_EVENT = 10.0  # and after those, on average
SETTLED_S = 20.0  # a muted signal is told of again once it has not changed for this long
STOP_ALARMS = (Kind.SHUTDOWN, Kind.LOAD_ENDED)


class CarEvents:
    def __init__(self, memory: Memory, layout: Layout, contactors: Contactors, known: KnownFaults) -> None:
        self._memory = memory
        self._signals = layout.car_signals
        self._contactors = contactors
        self._known = known
        # For each signal and for the contactors. The second is for warnings, or for stops.
        self.allowances = new_records(Allowance, 2 * (len(self._signals) + 1))

    @property
    def due_s(self) -> float:
        """When the next muted signal will have settled."""
        return float(self.allowances["spent_s"][self.allowances["muted"]].min(initial=inf)) + SETTLED_S

    def state_changed(self, change: StateChange, now_s: float) -> Iterator[Event]:
        signal = self._signals[change.signal]
        if (yield from self._may_tell(2 * change.signal, Kind.CAR_STATE, signal.name, now_s)):
            label = state_name(signal, change.value).label
            if isnan(change.previous):
                message = f"{signal.name} is {label}."
            else:
                before = state_name(signal, change.previous).label
                message = f"{signal.name} went from {before} to {label} {_at(change.when.latest_s)}."
            yield _about(Kind.CAR_STATE.begins(now_s, message), signal.name, label)

    def contactors_moved(self, signal: str, time_s: float, now_s: float) -> Iterator[Event]:
        contactors = self._contactors
        if contactors.position == contactors.told:
            return
        first = contactors.told == Position.UNKNOWN
        contactors.told = contactors.position
        if (yield from self._may_tell(2 * len(self._signals), Kind.CONTACTOR, signal, now_s)):
            closed = contactors.position == Position.CLOSED
            label = "closed" if closed else "open"
            what = f"are {label}" if first else f"{'closed' if closed else 'opened'} {_at(time_s)}"
            yield _about(Kind.CONTACTOR.begins(now_s, f"The contactors {what}, by {signal}."), signal, label)

    def faults_changed(self, now_s: float) -> Iterator[Event]:
        faults = self._memory.faults
        for slot in np.flatnonzero(faults["told"] & (faults["is_new"] | ~faults["active"])).tolist():
            yield self._fault_ended(view(CarFault, faults, slot), now_s)
        new = np.flatnonzero(faults["is_new"])
        for slot in new[np.argsort(faults["number"][new])].tolist():
            fault = view(CarFault, faults, slot)
            fault.is_new = False
            signal = self._signals[fault.signal]
            kind = self._kind_of(signal, fault)
            allowance = 2 * fault.signal + (kind == Kind.CAR_WARNING)
            if (yield from self._may_tell(allowance, Kind.CAR_WARNING, signal.name, now_s)):
                yield self._fault_began(fault, now_s)

    def stopped(self, stop: Stop) -> Iterator[Event]:
        yield from self.runs_again("The car has stopped again.", stop.told_s)
        if (yield from self._may_tell(2 * len(self._signals) + 1, Kind.ORDINARY_STOP, "", stop.told_s)):
            kind = Kind.ORDINARY_STOP
            if stop.abnormal:
                kind = Kind.LOAD_ENDED if stop.seen in (Seen.LOAD_ENDED, Seen.CURRENT_LOST) else Kind.SHUTDOWN
                self._contactors.alarm = STOP_ALARMS.index(kind) + 1
            event = kind.begins(stop.told_s, " ".join(wording.sentences(stop)))
            yield _about(event, "", wording.label(stop))

    def runs_again(self, message: str, now_s: float) -> Iterator[Event]:
        if self._contactors.alarm:
            yield _about(STOP_ALARMS[self._contactors.alarm - 1].ends(now_s, message), "", "")
            self._contactors.alarm = 0

    def settled(self, contactor: str, now_s: float) -> Iterator[Event]:
        """Tell the present value of each muted signal that has stopped changing."""
        allowances = self.allowances
        for at in np.flatnonzero(allowances["muted"] & (now_s >= allowances["spent_s"] + SETTLED_S)).tolist():
            allowances["muted"][at] = False
            index, second = divmod(at, 2)
            if index < len(self._signals):
                yield from self._present(index, bool(second), now_s)
            elif not second:
                self._contactors.told = Position.UNKNOWN
                yield from self.contactors_moved(contactor, now_s, now_s)

    def _present(self, index: int, warnings: bool, now_s: float) -> Iterator[Event]:
        signal = self._signals[index]
        faults = self._memory.faults
        if not signal.is_fault and not isnan(value := float(self._memory.watches["value"][index])):
            label = state_name(signal, value).label
            yield _about(
                Kind.CAR_STATE.begins(now_s, f"{signal.name} has settled at {label}."), signal.name, label
            )
        for slot in np.flatnonzero((faults["signal"] == index) & faults["active"] & ~faults["told"]).tolist():
            fault = view(CarFault, faults, slot)
            if warnings == (self._kind_of(signal, fault) == Kind.CAR_WARNING):
                yield self._fault_began(fault, now_s)

    def _may_tell(self, at: int, kind: Kind, signal: str, now_s: float) -> Generator[Event, None, bool]:
        """Count one event. The first that is too many is replaced by one that says so."""
        allowance = view(Allowance, self.allowances, at)
        earned = (now_s - allowance.spent_s) / SECONDS_PER_EVENT
        allowance.spent = max(allowance.spent - earned, 0.0) + (not allowance.muted)
        allowance.spent_s = now_s
        if not allowance.muted and allowance.spent > BURST_EVENTS:
            allowance.muted = True
            what = f"{signal} keeps changing" if signal else "The car keeps stopping"
            message = f"{what}, so that is not listed again until it has stopped for {SETTLED_S:.0f} s."
            yield _about(kind.begins(now_s, message), signal, "keeps changing")
        return not allowance.muted

    def _kind_of(self, signal: CarSignal, fault: CarFault) -> Kind:
        mild = is_warning(signal, fault) or self._known.car_fault(fault_aliases(signal, fault))
        return Kind.CAR_WARNING if mild else Kind.CAR_FAULT

    def _fault_began(self, fault: CarFault, now_s: float) -> Event:
        signal = self._signals[fault.signal]
        name = fault_name(signal, fault)
        kind = self._kind_of(signal, fault)
        fault.told = kind == Kind.CAR_FAULT
        what = "a warning" if is_warning(signal, fault) else "a fault"
        message = f"The car reported {what} {_at(fault.began.latest_s)}: {name.text}."
        if self._known.car_fault(fault_aliases(signal, fault)):
            message = PREFIX + message
        return _about(kind.begins(now_s, message), signal.name, name.label)

    def _fault_ended(self, fault: CarFault, now_s: float) -> Event:
        signal = self._signals[fault.signal]
        label = fault_name(signal, fault).label
        fault.told = False
        message = f"{label} has not been reported since {format_run_time(fault.last_s, 1)}."
        return _about(Kind.CAR_FAULT.ends(now_s, message), signal.name, label)


def _at(time_s: float) -> str:
    return f"at {format_run_time(time_s, 1)}"


def _about(event: Event, signal: str, label: str) -> CarEvent:
    return CarEvent(**vars(event), signal=signal, label=label)
