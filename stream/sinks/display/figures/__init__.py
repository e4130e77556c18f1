"""The large figures, the most urgent first."""

from collections.abc import Callable

from stream.sinks.display.figures import battery, car, race
from stream.sinks.display.figures.figure import Figure
from stream.sinks.display.scene import Activity, Scene

_DRIVING = (
    battery.lowest,
    battery.hottest,
    race.lap,
    race.pace,
    battery.limit("discharge_limit", "Drive limit"),
    battery.limit("charge_limit", "Regen limit"),
    car.car_state,
    car.last_fault,
    battery.energy_left,
    battery.soc,
    race.laps_left,
    race.heat,
    race.mean_power,
    battery.power,
    battery.suspect,
)
_CHARGING = (
    battery.highest,
    battery.spread,
    battery.lowest,
    battery.hottest,
    battery.power,
    battery.soc,
    car.car_state,
    car.last_fault,
    battery.suspect,
)
ORDER: dict[Activity, tuple[Callable[[Scene], Figure | None], ...]] = {
    Activity.DRIVING: _DRIVING,
    Activity.UNKNOWN: _DRIVING,
    Activity.RESTING: (*_DRIVING, battery.highest, battery.spread),
    Activity.CHARGING: _CHARGING,
}


def figures(scene: Scene) -> list[Figure]:
    if scene.results is None:
        return []
    made = [figure for make in ORDER[scene.car.activity] if (figure := make(scene))]
    return made + car.other_states(scene)
