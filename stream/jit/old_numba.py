"""Let older releases of Numba index an array by an IntEnum, as newer ones do.

Numba 0.62 is the last with a wheel for Intel Macs, so it has to keep working.
"""

from enum import IntEnum
from functools import cache
from typing import Any

from numba.core import errors, types
from numba.core.typing import arraydecl


class _Probe(IntEnum):
    FIRST = 0


@cache
def allow_enum_indices() -> None:
    """Do nothing where Numba allows them already."""
    index_type = arraydecl.get_array_index_type
    member = types.IntEnumMember(_Probe, types.int64)
    try:
        index_type(types.Array(types.float64, 1, "C"), member)
    except (errors.NumbaError, TypeError):
        arraydecl.get_array_index_type = lambda array, index: index_type(array, _as_integers(index))


def _as_integers(index: Any) -> Any:
    if isinstance(index, types.IntEnumMember):
        return types.intp
    parts = getattr(index, "types", ())
    if any(isinstance(part, types.IntEnumMember) for part in parts):
        return types.BaseTuple.from_types([_as_integers(part) for part in parts])
    return index
