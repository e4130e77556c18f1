"""The entries of the pack file's [signals] states and faults."""

from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from stream.config.schema import Section

WIDEST_BITS = 64


class CarSource(Section):
    """One of the car's own signals, or with `*` several. A name is short for `{ signal = ... }`."""

    signal: str = Field(min_length=1)
    name: str | None = Field(default=None, min_length=1)  # shown in place of the signal's
    optional: bool = False  # go without the signal, or the file of codes, if there is none
    codes: dict[int, str] | str | None = None  # labels by value, or the path of a CSV file of them
    mask: int | None = Field(default=None, ge=1, lt=2**WIDEST_BITS)  # only these bits count

    @model_validator(mode="before")
    @classmethod
    def _expand(cls, value: Any) -> Any:
        if isinstance(value, str):
            return {"signal": value}
        if isinstance(value, dict):
            value = {str(key).strip().casefold(): each for key, each in value.items()}
            single = [
                key
                for key in ("closed", "open", "fault", "ok", "warning")
                if type(value.get(key)) in (int, str)
            ]
            return value | {key: [value[key]] for key in single}
        if isinstance(value, cls):
            return value
        raise ValueError('name a signal in quotes, or write a table such as { signal = "Name" }.')

    @field_validator("codes", mode="before")
    @classmethod
    def _read_codes(cls, value: Any) -> Any:
        if value is None or (isinstance(value, str) and value.strip()):
            return value
        if not isinstance(value, dict):
            raise ValueError('write a table such as { 24 = "BMS error" }, or the path of a CSV file.')
        return _numbered(value)


class StateSource(CarSource):
    closed: list[int | str] = Field(default_factory=list)  # states that say that the contactors are closed
    open: list[int | str] = Field(default_factory=list)  # and that they are open
    fault: list[int | str] | None = None  # states that are faults; by default those whose label says so


class FaultSource(CarSource):
    bits: dict[int, str] | bool | None = None  # each bit is a fault; a table labels them by their number
    ok: list[int | str] | None = None  # the values that mean no fault; by default 0, and labels that say so
    severity: str | None = None  # the signal of the same frame that says how grave the fault is
    warning: list[int | str] = Field(default_factory=list)  # severities, or else faults, that only warn
    detail: str | None = None  # a signal of the same frame that is quoted with the fault

    @field_validator("bits", mode="before")
    @classmethod
    def _read_bits(cls, value: Any) -> Any:
        if value is None or isinstance(value, bool):
            return value
        if not isinstance(value, dict):
            raise ValueError('write true, false, or a table of labels by bit such as { 0 = "IMD" }.')
        labels = _numbered(value)
        if not all(0 <= bit < WIDEST_BITS for bit in labels):
            raise ValueError(f"bits count from 0 to {WIDEST_BITS - 1}. To label values, use `codes`.")
        return labels

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.bits and len(self.ok or ()) > 1:
            raise ValueError(
                "with `bits`, `ok` is the one word that is sent while nothing is wrong. Give one."
            )
        return self


def whole_number(text: str) -> int | None:
    """Read 24, 024, 24.0 or 0x18."""
    text = text.strip().lower().removesuffix(".0")
    try:
        return int(text, 0 if text.startswith(("0x", "0b")) else 10)
    except ValueError:
        return None


def _numbered(labels: dict[Any, Any]) -> dict[int, str]:
    numbered = {}
    for key, label in labels.items():
        number = whole_number(str(key))
        if number is None or not isinstance(label, str) or not label.strip():
            raise ValueError(f'"{key}" must be a whole number with a label, as in {{ 24 = "BMS error" }}.')
        numbered[number] = label.strip()
    return numbered
