"""The work of compiling a kernel, estimated from the size of all that it calls."""

from collections.abc import Callable
from types import FunctionType
from typing import Any

from stream.compiled import COMPILED_MODULES, Kernel

LLVM_SHARE = 0.6  # optimising the whole, over translating its functions one by one


def name_of(function: Callable[..., Any]) -> str:
    return f"{function.__module__}.{function.__name__}"


def steps_of(kernel: Kernel) -> dict[str, float]:
    """The bytes of bytecode in each function that the kernel reaches, by name, and a step for LLVM."""
    sizes: dict[str, float] = {}
    pending = [kernel.function]
    while pending:
        function = pending.pop()
        if name_of(function) in sizes:
            continue
        sizes[name_of(function)] = len(function.__code__.co_code)
        for value in map(function.__globals__.get, function.__code__.co_names):
            if isinstance(value, Kernel):
                pending.append(value.function)
            elif isinstance(value, FunctionType) and value.__module__ in COMPILED_MODULES:
                pending.append(value)
    return sizes | {f"machine code of {name_of(kernel.function)}": LLVM_SHARE * sum(sizes.values())}
