"""Remembering two answers that Numba works out again each time, and that depend only on their arguments."""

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
def remember_arithmetic() -> None:
    """The type of `a * b` is searched for among all of NumPy's loops, three times for each line."""
    search: Callable[..., Any] = types.Function.get_call_type
    known: dict[Any, Any] = {}

    def get_call_type(self: Any, context: Any, args: Any, kws: Any) -> Any:
        is_operator = getattr(self.typing_key, "__module__", None) == "_operator"
        if kws or not is_operator or not all(isinstance(kind, _SCALARS) for kind in args):
            return search(self, context, args, kws)
        key = (self, context, *args)
        if key not in known:
            known[key] = search(self, context, args, kws)
        return known[key]

    types.Function.get_call_type = get_call_type  # type: ignore[method-assign]
