"""The pack file's [limits] and [race] tables."""

from typing import Any, Self, TypeAlias

from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, field_validator, model_validator

from stream.config.schema import Section

Position: TypeAlias = tuple[float, float]  # latitude and longitude, in degrees
WIDEST_GATE_DEG = 0.01  # about a kilometre; ends further apart hold a typing error


class Limits(Section):
    cell_min_v: float | None = Field(default=None, gt=0, le=10)  # the cell file's, if absent
    cell_max_v: float | None = Field(default=None, gt=0, le=10)
    cell_discharge_a: PositiveFloat | None = None  # of one physical cell; the cell file's rating, if absent
    cell_charge_a: NonNegativeFloat | None = None
    temperature_max_c: float = 60.0
    power_kw: PositiveFloat = 80.0
    current_a: PositiveFloat = 500.0
    # How far a cell may differ from its pack's median before it is named.
    capacity_shortfall: float = Field(default=0.04, gt=0, lt=1)
    soc_shortfall: float = Field(default=0.04, gt=0, lt=1)
    resistance_excess: PositiveFloat = 0.18
    temperature_excess_k: PositiveFloat = 6.0


class Race(Section):
    distance_km: PositiveFloat | None = None
    duration_s: PositiveFloat | None = None  # from the start to the flag, stops included
    stop_s: NonNegativeFloat | None = None  # how much of that the car stands
    laps: PositiveInt | None = None  # the race's length
    lap_km: PositiveFloat | None = None
    gate: tuple[Position, ...] | None = None  # one point on the start line, or its two ends

    @field_validator("gate", mode="before")
    @classmethod
    def _is_a_point_or_a_line(cls, gate: Any) -> Any:
        if gate is None:
            return None
        points = [gate] if _is_position(gate) else gate
        if not (
            isinstance(points, list | tuple) and len(points) in (1, 2) and all(map(_is_position, points))
        ):
            raise ValueError(
                "write a point on the start line as [latitude, longitude], or the line's two ends as "
                "[[latitude, longitude], [latitude, longitude]]. Use degrees, with the latitude within ±90."
            )
        apart_deg = max(abs(first - last) for first, last in zip(points[0], points[-1], strict=True))
        if len(points) == 2 and not 0.0 < apart_deg < WIDEST_GATE_DEG:
            raise ValueError("its two ends must lie on either side of the track. Check their digits.")
        return tuple((float(latitude), float(longitude)) for latitude, longitude in points)

    @model_validator(mode="after")
    def _leaves_time_to_drive(self) -> Self:
        if self.stop_s is not None and self.duration_s is not None and self.stop_s >= self.duration_s:
            raise ValueError("stop_s is a part of duration_s, so it must be shorter. Correct one of them.")
        return self


def _is_position(value: Any) -> bool:
    if not (isinstance(value, list | tuple) and len(value) == 2):
        return False
    numbers = all(isinstance(each, int | float) and not isinstance(each, bool) for each in value)
    return numbers and abs(value[0]) <= 90.0 and abs(value[1]) <= 180.0
