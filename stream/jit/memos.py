"""Remembering answers that Numba works out again each time, and that depend only on their arguments."""

import operator
from collections.abc import Callable
from functools import cache
from typing import Any

from numba.core import types
from numba.np import numpy_support

_SCALARS = (types.Number, types.Boolean)


@cache
def remember_record_types() -> None:
    """A record's type is built field by field for every array of it, in every kernel's first call."""
    convert = numpy_support.from_struct_dtype
    # Two dtypes that differ only in alignment are equal.
    known = cache(lambda dtype, _aligned: convert(dtype))
    numpy_support.from_struct_dtype = lambda dtype: known(dtype, dtype.isalignedstruct)


@cache
def remember_operators() -> None:
    """The type of `a * b` is searched for among all of NumPy's loops, and each `a[n]` makes a new class."""
    from numba.np import arrayobj

    arrayobj.make_array = cache(arrayobj.make_array)
    search: Callable[..., Any] = types.Function.get_call_type
    known: dict[Any, Any] = {}

    def get_call_type(self: Any, context: Any, args: Any, kws: Any) -> Any:
        if kws or not _is_on_scalars(self.typing_key, args):
            return search(self, context, args, kws)
        key = (self, context, *args)
        if key not in known:
            known[key] = search(self, context, args, kws)
        return known[key]

    types.Function.get_call_type = get_call_type  # type: ignore[method-assign]


def _is_on_scalars(function: Any, args: Any) -> bool:
    """Whether this is an operator on numbers, or reads or writes an array at whole indices."""
    if function in (operator.getitem, operator.setitem) and isinstance(args[0], types.Array):
        args = [*getattr(args[1], "types", args[1:2]), *args[2:]]
    is_operator = getattr(function, "__module__", None) == "_operator"
    return is_operator and all(isinstance(kind, _SCALARS) for kind in args)
