"""Which functions a kernel calls, as far as their global names tell. It sizes the work of compiling."""

from collections.abc import Callable
from types import FunctionType
from typing import Any

from stream.compiled import COMPILED_MODULES, Kernel


def name_of(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{function.__name__}"


def reached_from(kernel: Kernel) -> set[str]:
    """The names of the kernel and of all that it calls, however indirectly."""
    names: set[str] = set()
    pending = [kernel.function]
    while pending:
        function = pending.pop()
        if name_of(function) in names:
            continue
        names.add(name_of(function))
        for value in map(function.__globals__.get, function.__code__.co_names):
            if isinstance(value, Kernel):
                pending.append(value.function)
            elif isinstance(value, FunctionType) and value.__module__ in COMPILED_MODULES:
                pending.append(value)
    return names
