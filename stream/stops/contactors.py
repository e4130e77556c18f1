"""Whether the contactors are closed, from all the signals that say so."""

from stream.blocks import CarSignal
from stream.stops.memory import Contactors, Position, StateChange


def position_of(signal: CarSignal | None, value: float) -> Position:
    """What a state says. Without a `signal`, the value is that of [signals] contactor."""
    if value in (signal.closed if signal else (1.0,)):
        return Position.CLOSED
    return Position.OPEN if value in (signal.open if signal else (0.0,)) else Position.UNKNOWN


def follow(contactors: Contactors, signal: CarSignal | None, change: StateChange, load_s: float) -> None:
    """Take a change of state. The first signal to stop saying closed gives the opening's time.

    `load_s` is the latest time with load, which shows that a state that is neither was a closed one.
    """
    says = position_of(signal, change.value)
    if says == Position.CLOSED:
        if contactors.position != Position.CLOSED:
            contactors.closed_s = change.when.latest_s
        contactors.waiting = contactors.waiting and contactors.said_open
        contactors.engaged = True
    elif says == Position.OPEN or position_of(signal, change.previous) == Position.CLOSED:
        loaded_since = not contactors.waiting and load_s > contactors.opening.when.latest_s + 1.0
        if contactors.position == Position.CLOSED and (contactors.engaged or loaded_since):
            _begin_opening(contactors, change)
        contactors.said_open = contactors.said_open or says == Position.OPEN
    if says != Position.UNKNOWN:
        contactors.position = says


def _begin_opening(contactors: Contactors, change: StateChange) -> None:
    contactors.engaged = False
    contactors.waiting = True
    contactors.said_open = False
    opening = contactors.opening
    opening.signal = change.signal
    opening.value = change.value
    opening.when.earliest_s = change.when.earliest_s
    opening.when.latest_s = change.when.latest_s
