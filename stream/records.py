"""Records: the one way to give a kernel its memory, and to store that memory by name.

A record's class lists its fields, each with a type and a default:

    class Arrival(Record):
        value: float = UNKNOWN
        count: int = 0
        recent_v: Array = floats(8)

`new_records(Arrival, n)` makes a NumPy structured array. A kernel reads `signals[n].value` from it.
Python code reads the same memory through `view(Arrival, signals, n)`.
Only vectors and matrices of linear algebra, and arrays sized by the pack, stay plain arrays.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import EnumMeta
from functools import cache
from typing import Any, TypeAlias, TypeVar, cast, get_type_hints

import numpy as np
from numpy.typing import NDArray

from stream.blocks import Array, State
from stream.compiled import RUNS_AS_PYTHON

Records: TypeAlias = NDArray[Any]  # a structured array of one Record class
UNKNOWN = float("nan")


class Record:
    """The base of a record's class. A field is a float, int, bool, IntEnum, `floats` or another Record."""


Kind = TypeVar("Kind", bound=Record)


@dataclass(frozen=True)
class _Floats:
    shape: tuple[int, ...]
    default: float


def floats(*shape: int, default: float = 0.0) -> Any:
    """Declare a field that holds an array of floats of a fixed shape."""
    return _Floats(shape, default)


@cache
def dtype_of(kind: type) -> np.dtype[Any]:
    fields: list[tuple[Any, ...]] = []
    for name, hint in _hints(kind).items():
        if isinstance(array := getattr(kind, name, None), _Floats):
            fields.append((name, np.float64, array.shape))
        elif _is_record(hint):
            fields.append((name, dtype_of(hint)))
        else:
            fields.append((name, np.int64 if isinstance(hint, EnumMeta) else hint))
    dtype = np.dtype(fields, align=True)
    # A kernel that runs as Python, for debugging, needs NumPy's own attribute access.
    return np.dtype((np.record, dtype)) if RUNS_AS_PYTHON else dtype


def new_records(kind: type, shape: int | tuple[int, ...] = 1) -> Records:
    """Make records that hold their defaults. A field without one is zero."""
    default = _default_record(kind)
    # Copied as bytes, which NumPy does many times faster than field by field.
    return np.tile(default.view(np.uint8), int(np.prod(shape))).view(default.dtype).reshape(shape)


@cache
def _default_record(kind: type) -> Records:
    records = np.zeros(1, dtype_of(kind))
    for name, hint in _hints(kind).items():
        default = new_records(hint)[0] if _is_record(hint) else getattr(kind, name, 0)
        records[name] = default.default if isinstance(default, _Floats) else default
    return records


def copy_of(values: NDArray[Any]) -> NDArray[Any]:
    """Copy an array. Records go as bytes, as in `new_records`."""
    if values.dtype.names is None or not (values.ndim and values.flags.c_contiguous):
        return values.copy()
    return values.view(np.uint8).copy().view(values.dtype)


def view(kind: type[Kind], records: Records, index: int = 0) -> Kind:
    """One record for Python code to read and write. Keep it: making it is slow, and using it is fast."""
    return _view_class(cast(type, kind))(records[index : index + 1])


def by_name(array: Array, *axes: Iterable[str]) -> Records:
    """View the last axes of a contiguous array as named fields: `by_name(p, STATES, STATES)["soc"]["soc"]`.

    A filter's vector and covariance are stored through this, so that adding a state moves no other.
    """
    dtype: np.dtype[Any] = array.dtype
    for names in reversed(axes):
        dtype = np.dtype([(name, dtype) for name in names])
    leading = array.shape[: array.ndim - len(axes)]
    return array.reshape(-1).view(dtype).reshape(leading)


def flatten(state: Mapping[str, NDArray[Any]]) -> State:
    """Replace each array of records by views of its fields, under dotted names."""
    flat: State = {}
    for key, values in state.items():
        if values.dtype.names is None:
            flat[key] = values
        else:
            flat.update(flatten({f"{key}.{name}": values[name] for name in values.dtype.names}))
    return flat


@cache
def _hints(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def _is_record(hint: Any) -> bool:
    return isinstance(hint, type) and issubclass(hint, Record)


@cache
def _view_class(kind: type) -> type:
    """NumPy's own attribute access to a record is twenty times slower than these properties."""
    hints = _hints(kind)
    scalars = [name for name in hints if not (dtype_of(kind)[name].shape or _is_record(hints[name]))]

    def initialise(self: Any, one: Records) -> None:
        self._fields = {name: one[name] for name in scalars}
        for name in hints.keys() - scalars:
            setattr(self, name, view(hints[name], one[name]) if _is_record(hints[name]) else one[name][0])

    def scalar(name: str) -> property:
        return property(
            lambda self: self._fields[name].item(),
            lambda self, value: self._fields[name].__setitem__(0, value),
        )

    return type(kind.__name__, (), {"__init__": initialise, **{name: scalar(name) for name in scalars}})
