"""The pack file: one car's battery, signals and destinations."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import Field, PositiveFloat

from stream.config.acknowledged import Acknowledged
from stream.config.cell import CellFile, load_cell
from stream.config.layout import PackLayout
from stream.config.log import LogSettings
from stream.config.race import Limits, Race
from stream.config.schema import (
    Section,
    built_in_names,
    find_path,
    first_file,
    locate,
    read_toml,
    tidy,
    validate,
)
from stream.config.sensors import Sensors
from stream.config.service import Influx, Mqtt, Publish, Recorder, Runs, Web
from stream.config.signals import Bus, Signals
from stream.errors import InputError, suggest

FORMAT = 1
MAX_SERIES = 4096


class PackFile(Section):
    format: int = Field(default=FORMAT, ge=1)
    name: str = Field(min_length=1, max_length=200)
    series: int = Field(ge=1, le=MAX_SERIES)
    parallel: int = Field(default=1, ge=1)
    cell: str
    cell_capacity_ah: PositiveFloat | None = None
    rate_hz: float = Field(default=10.0, ge=0.001, le=100)
    estimator: str = "adaptive"
    state_dir: str | None = None
    run: str | None = None

    bus: Bus = Field(default_factory=Bus)
    signals: Signals
    log: LogSettings = Field(default_factory=LogSettings)
    layout: PackLayout = Field(default_factory=PackLayout)
    sensors: Sensors = Field(default_factory=Sensors)
    acknowledged: Acknowledged = Field(default_factory=Acknowledged)
    limits: Limits = Field(default_factory=Limits)
    race: Race = Field(default_factory=Race)
    tuning: dict[str, float | bool | str] = Field(default_factory=dict)  # the estimator's own settings
    mqtt: Mqtt = Field(default_factory=Mqtt)
    influx: Influx = Field(default_factory=Influx)
    web: Web = Field(default_factory=Web)
    publish: Publish = Field(default_factory=Publish)
    recorder: Recorder = Field(default_factory=Recorder)
    runs: Runs = Field(default_factory=Runs)


@dataclass(frozen=True)
class Pack:
    """A pack file with its cell file loaded."""

    settings: PackFile
    cell: CellFile
    path: Path = field(default=Path("pack.toml"))

    @property
    def dt_s(self) -> float:
        return 1.0 / self.settings.rate_hz

    @property
    def size(self) -> float:
        """How many of the cell file's cells make up one series element."""
        return self.settings.parallel * self.cell.scale_for(self.settings.cell_capacity_ah)

    @property
    def dbc_paths(self) -> list[Path]:
        names = self.settings.bus.dbc
        return [self.resolve(name) for name in ([names] if isinstance(names, str) else names)]

    @property
    def folders(self) -> list[Path]:
        """Where a file that belongs to the car's signals may lie."""
        return [self.path.parent, *(path.parent for path in self.dbc_paths)]

    @property
    def code_paths(self) -> list[Path]:
        """The files of fault codes that the signals name, and that exist."""
        sources = (*self.settings.signals.states, *self.settings.signals.faults)
        found = [first_file(each.codes, self.folders) for each in sources if isinstance(each.codes, str)]
        return list(dict.fromkeys(filter(None, found)))

    def resolve(self, name: str) -> Path:
        """Turn a path written in the pack file into one that opens from here."""
        return find_path(name, self.path.parent)


def load_pack(name: str | Path, overrides: Mapping[str, Any] | None = None) -> Pack:
    """Load a pack file by its path or built-in name.

    `overrides` holds command-line options by dotted key, such as "mqtt.url". None leaves a setting alone.
    """
    path = locate(name, "packs", Path())
    if path is None:
        known = built_in_names("packs")
        raise InputError(
            f"{name}: there is no such pack file.{suggest(str(name), known)} Give its path or a built-in "
            f"name ({', '.join(known)}), or write one with `packlens init`."
        )
    values = tidy(PackFile, read_toml(path, "pack file", FORMAT), path)
    for key, value in (overrides or {}).items():
        table, _, setting = key.rpartition(".")
        target = values.setdefault(table, {}) if table else values
        if value is not None and isinstance(target, dict):
            target[setting] = value
    settings = validate(PackFile, values, path)
    return Pack(settings, load_cell(settings.cell, path.parent, f"{path}, cell"), path)
