"""The pack file's [bus] and [signals] tables."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from stream.config.car_signals import FaultSource, StateSource
from stream.config.schema import Section

MAX_CHANNELS = 8192  # cell inputs or thermistors that one setting may describe

# The settings that take one signal.
SINGLE = (
    "current",
    "second_current",
    "pack_voltage",
    "speed",
    "distance",
    "contactor",
    "bms_soc",
    "latitude",
    "longitude",
    "lap",
)
_ONLY_FOR = {
    "count": ("temperature",),
    "on": ("contactor", "balancing"),
    "off": ("contactor", "balancing"),
    "bits": ("balancing",),
    "mask": ("contactor",),
    "absolute": ("cell_voltage",),
    "sweep_s": ("cell_voltage",),
    "optional": SINGLE,
}

Count = Annotated[int, Field(ge=1, le=MAX_CHANNELS)]
Direction = Literal["discharge", "charge"]


class Bus(Section):
    dbc: str | list[str] = Field(default_factory=list)  # relative to the pack file
    interface: str = "socketcan"
    channel: str | int = "can0"
    options: dict[str, Any] = Field(default_factory=dict)  # handed to python-can
    j1939: bool | None = None  # in place of what the DBC says
    source_address: int | None = Field(default=None, ge=0, le=253)  # the battery's, on a J1939 bus


class Source(Section):
    """Where one quantity comes from. A name or a list of names is short for `{ signal = ... }`."""

    signal: str | list[str]
    unit: str | None = None  # in place of the DBC's or the table's
    scale: float = 1.0  # applied to the decoded value, with `offset`, before the unit
    offset: float = 0.0
    signed: bool | None = None  # in place of the DBC's, which exporters often get wrong for a current
    absolute: bool | None = None  # drop the sign, with which some tools mark a cell that is being bled
    sweep_s: float | None = Field(
        default=None, gt=0
    )  # between a cell's measurements, if a table repeats them
    optional: bool | None = None  # go without it if the DBC or the table has no such signal

    index: str | None = None  # the signal that says which cells or sensors a frame carries
    first_index: int = Field(default=0, ge=0, lt=2**32)
    step: Count | None = None  # cells from one index to the next; by default all that a frame holds
    higher_mux: bool = False  # it also comes under all higher multiplexer values than the DBC's
    module: str | None = None  # the signal that says which module a frame is from
    first_module: int = Field(default=0, ge=0, lt=2**32)
    per_module: Count | list[Count] | None = None  # a list repeats
    skip: list[Count] = Field(default_factory=list)  # inputs that are not wired, counted from 1
    count: Count | None = None  # how many thermistors there are

    valid: str | None = None  # a flag that is not 0 while the value is good
    invalid: str | None = None  # a flag that is 0 while the value is good
    on: list[int | str] | None = None  # the values or labels that mean closed, or bleeding
    off: list[int | str] | None = None  # those that mean open; all others are then unknown
    mask: int | None = Field(
        default=None, ge=1, lt=2**32
    )  # a contactor is closed if any of these bits is set
    bits: int | None = Field(default=None, ge=1, le=64)  # a balancing mask: a cell for each bit

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, dict):
            single = [key for key in ("on", "off") if isinstance(value.get(key), int | str)]
            return value | {key: [value[key]] for key in single}
        if isinstance(value, Source):
            return value
        if not isinstance(value, str | list):
            raise ValueError('name a signal in quotes, or write a table such as { signal = "Name" }.')
        return {"signal": value}

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.names or not all(name.strip() for name in self.names):
            raise ValueError("the name is empty. Name a signal, or remove the line.")
        if self.valid and self.invalid:
            raise ValueError("`valid` and `invalid` are both set. Keep one.")
        if self.module and not self.per_module:
            raise ValueError("`module` needs `per_module`, the number of cells in a module. Add it.")
        if not self.index and (self.step or self.first_index):
            raise ValueError("`step` and `first_index` describe an `index`. Add it, or remove them.")
        if self.per_module and not self.module and not self.names_modules:
            raise ValueError("`per_module` needs a `module`, or {module} in the name. Or use `skip`.")
        if self.module and self.names_modules:
            raise ValueError("the module is given both by {module} and by `module`. Keep one.")
        if self.off is not None and self.on is None:
            raise ValueError("`off` needs `on`, the values that conduct. Add it.")
        if self.mask and self.on is not None:
            raise ValueError("`mask` and `on` are both set. Keep one.")
        if self.scale == 0:
            raise ValueError("a `scale` of 0 would erase the value. Correct it.")
        return self

    def __str__(self) -> str:
        return ", ".join(self.names)

    @property
    def names_modules(self) -> bool:
        return any("{module}" in name.lower().replace(" ", "") for name in self.names)

    @property
    def names(self) -> list[str]:
        return [self.signal] if isinstance(self.signal, str) else self.signal


class Signals(Section):
    current: Source
    positive: Direction = "discharge"
    fallback_current: Source | None = None  # read while `current` does not arrive
    fallback_positive: Direction = "discharge"
    cell_voltage: Source | None = None
    lowest_cell_voltage: Source | None = None  # used only without `cell_voltage`
    temperature: Source | None = None
    # "in order" spreads the sensors evenly over the cells. A table gives each sensor's cells.
    temperature_map: Literal["in order"] | dict[str, int | str | list[int]] | None = None
    time: str | None = None
    second_current: Source | None = None
    second_positive: Direction = "discharge"
    pack_voltage: Source | None = None
    speed: Source | None = None
    distance: Source | None = None
    contactor: Source | None = None
    balancing: Source | None = None
    bms_soc: Source | None = None
    latitude: Source | None = None
    longitude: Source | None = None
    lap: Source | None = None  # a lap counter, or a beacon's pulse
    states: list[StateSource] = Field(default_factory=list)
    faults: list[FaultSource] = Field(default_factory=list)  # the most telling first

    @field_validator("states", "faults", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        return [value] if isinstance(value, str | dict) else value

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        if self.temperature_map is not None and not self.temperature:
            raise ValueError("temperature_map needs `temperature`. Add it, or remove the map.")
        if self.current.optional and not self.fallback_current:
            raise ValueError(
                "an optional `current` needs a `fallback_current`. Add it, or remove `optional`."
            )
        if (self.latitude is None) != (self.longitude is None):
            raise ValueError("a position needs both `latitude` and `longitude`. Add the other one.")
        for name, source in self:
            for key, settings in _ONLY_FOR.items():
                if isinstance(source, Source) and getattr(source, key) is not None and name not in settings:
                    raise ValueError(f"`{key}` applies only to {', '.join(settings)}. Remove it from {name}.")
        return self

    @field_validator("temperature_map", mode="before")
    @classmethod
    def _check_map(cls, value: Any) -> Any:
        if value is None or value == "in order" or isinstance(value, dict):
            return value
        raise ValueError('write "in order", or a table of each sensor\'s cells such as { Temp1 = "1-3" }.')
