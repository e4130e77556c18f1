"""Work that a folder's runs would each repeat."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Function = TypeVar("Function", bound=Callable[..., Any])


def remembering_last(function: Function) -> Function:
    """Give the last result again for the same arguments. The caller must not change it.

    The first argument counts as the same only if it is the same object, such as a cell file, which is
    frozen but has no hash. The others are compared by value.
    """
    last: tuple[Any, tuple[Any, ...], Any] | None = None

    @wraps(function)
    def remembering(first: Any, *others: Any) -> Any:
        nonlocal last
        known = last  # another thread may replace it
        if known is None or known[0] is not first or known[1] != others:
            last = known = (first, others, function(first, *others))
        return known[2]

    return cast(Function, remembering)
