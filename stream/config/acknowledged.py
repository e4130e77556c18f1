"""The pack file's [acknowledged] table: faults that the team knows of."""

import re
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from stream.config.schema import Section

_RANGE = re.compile(r"\s*([0-9]{1,4})\s*[-–]\s*([0-9]{1,4})\s*")

Name = Annotated[str, Field(min_length=1)]


class Acknowledged(Section):
    thermistors: list[Name] = Field(default_factory=list)  # by name, with `*` for any text
    cell_voltages: list[Annotated[int, Field(ge=1)]] = Field(default_factory=list)  # faulty sensing, by cell
    car_faults: list[Name] = Field(default_factory=list)  # by label or signal, as events name them
    conditions: list[Literal["corrupt_frames", "current_sensor_fault", "signal_frozen"]] = Field(
        default_factory=list
    )

    @field_validator("*", mode="before")
    @classmethod
    def _as_list(cls, value: Any) -> Any:
        return [value] if isinstance(value, int | str) else value

    @field_validator("cell_voltages", mode="before")
    @classmethod
    def _read_ranges(cls, value: Any) -> Any:
        """Take "110-122, 130" as the verdict writes it."""
        if not isinstance(value, list | str):
            return value
        cells: list[Any] = []
        for item in [value] if isinstance(value, str) else value:
            for part in item.split(",") if isinstance(item, str) else [item]:
                found = _RANGE.fullmatch(str(part))
                if found and int(found[1]) > int(found[2]):
                    raise ValueError(f'"{part}" runs backwards. Give the lower cell first.')
                cells += range(int(found[1]), int(found[2]) + 1) if found else [part]
        return cells
