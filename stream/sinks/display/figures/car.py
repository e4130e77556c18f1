"""The figures of the car's own states and faults."""

from stream.events import CarEvent
from stream.names import printable
from stream.run_time import format_run_time
from stream.sinks.display.figures.figure import Figure
from stream.sinks.display.scene import Scene

MOST_STATES = 5  # the others are in the events


def car_state(scene: Scene) -> Figure | None:
    contactors = scene.car.contactors
    state = next(iter(_states(scene)), None)
    if state is None:
        return Figure("car_state", "Car's state", contactors.label, "contactors") if contactors else None
    label = printable(state.label)
    if contactors is None:
        return Figure("car_state", "Car's state", label, printable(state.signal))
    should_follow = any(one.is_contactor and one.name == state.signal for one in scene.layout.car_signals)
    if should_follow and contactors.time_s > state.time_s:  # a BMS may stop sending its state when it fails
        return Figure("car_state", "Car's state", contactors.label, f"contactors, after {label}")
    return Figure("car_state", "Car's state", label, f"contactors {contactors.label}")


def other_states(scene: Scene) -> list[Figure]:
    return [
        Figure(
            f"state_{number}",
            printable(state.signal),
            printable(state.label),
            f"since {format_run_time(state.time_s)}",
        )
        for number, state in enumerate(_states(scene)[1:MOST_STATES], start=2)
    ]


def last_fault(scene: Scene) -> Figure | None:
    fault = scene.car.last_fault
    if fault is None:
        watched = scene.pack.settings.signals.faults
        return Figure("car_fault", "Car's last fault", "none seen", "in this run") if watched else None
    on = scene.car.fault_is_on
    remark = format_run_time(fault.time_s) + ", still on" * on + f", {fault.others} more" * bool(fault.others)
    return Figure("car_fault", "Car's last fault", printable(fault.label), remark, "caution" if on else "")


def _states(scene: Scene) -> list[CarEvent]:
    """In the order of the pack file. One that only repeats the contactors' position is left out."""
    signals = sorted(scene.layout.car_signals, key=lambda signal: signal.rank)
    latest = [scene.car.states[signal.name] for signal in signals if signal.name in scene.car.states]
    position = scene.car.contactors.label if scene.car.contactors else None
    return [state for state in latest if state.label.casefold() != position]
