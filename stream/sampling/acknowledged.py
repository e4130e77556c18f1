"""The faults that the pack file acknowledges. They are handled as ever, but their events only inform."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from stream.blocks import Layout
from stream.bus.names import fold
from stream.config.pack import Pack
from stream.errors import InputError, suggest
from stream.events import Event

PREFIX = "Acknowledged: "


class KnownFaults:
    def __init__(self, pack: Pack, layout: Layout) -> None:
        known = pack.settings.acknowledged
        self.thermistors = {index for name in known.thermistors for index in _sensors(name, pack, layout)}
        self.cells = {number - 1 for number in known.cell_voltages}
        self.conditions = set[str](known.conditions)
        self._car_faults = known.car_faults
        if max(known.cell_voltages, default=0) > pack.settings.series:
            raise InputError(
                f"{pack.path}, [acknowledged] cell_voltages: there is no cell {max(known.cell_voltages)}, "
                f"as series = {pack.settings.series}. Correct the list."
            )

    def car_fault(self, names: Sequence[str]) -> bool:
        """Whether any of a fault's names is acknowledged."""
        return any(_matches(name, pattern) for pattern in self._car_faults for name in names if name)


def acknowledge(event: Event) -> Event:
    if event.severity == "cleared":
        return replace(event, message=PREFIX + event.message, ends="info")
    return replace(event, message=PREFIX + event.message, severity="info")


def is_acknowledged(event: Event) -> bool:
    return event.message.startswith(PREFIX)


def _sensors(pattern: str, pack: Pack, layout: Layout) -> list[int]:
    found = [index for index, name in enumerate(layout.sensor_names) if _matches(name, pattern)]
    if not found:
        raise InputError(
            f'{pack.path}, [acknowledged] thermistors: [signals] temperature has no "{pattern}".'
            f"{suggest(pattern, layout.sensor_names)} Name it as the events do."
        )
    return found


def _matches(name: str, pattern: str) -> bool:
    """Whatever the case and punctuation, and with `*` for any text."""
    return fnmatchcase(fold(name), "*".join(fold(part) for part in pattern.split("*")))
