"""The pack file's [acknowledged] table: faults that the team knows of."""

from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from stream.config.schema import Section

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
