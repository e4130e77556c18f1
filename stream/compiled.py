"""The decorators through which code reaches Numba. Numba itself is imported when a kernel is first called."""

import hashlib
import os
import sys
from collections.abc import Callable
from enum import EnumMeta
from functools import cache, cached_property, update_wrapper
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

RUNS_AS_PYTHON = os.environ.get("NUMBA_DISABLE_JIT", "0") != "0"

COMPILED_MODULES: set[str] = set()
unregistered: list[Callable[..., Any]] = []  # equations and kernels that Numba has yet to be told of


class Kernel:
    """A function that is compiled, or loaded from the cache, when Python first calls it."""

    def __init__(self, function: Callable[..., Any], lean: bool) -> None:
        COMPILED_MODULES.add(function.__module__)
        function.__qualname__ += "_" + _digest(function.__module__)
        update_wrapper(self, function)
        self.function = function
        self.lean = lean
        unregistered.append(self)

    @cached_property
    def dispatcher(self) -> Any:
        from stream.jit.dispatcher import dispatcher_of

        return dispatcher_of(self)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.dispatcher(*args, **keywords)


def equation(function: Function) -> Function:
    """Leave `function` as plain NumPy for Python callers, and let kernels call it too."""
    COMPILED_MODULES.add(function.__module__)
    unregistered.append(function)
    return function


def kernel(function: Function) -> Function:
    """Compile `function` on first use and keep the result on disk.

    Numba drops a cached kernel only when its own file changes, so it would keep running the old
    version of an equation or constant imported from another file. The cache file is named after the
    function, so a digest of all that the module imports goes into that name.
    """
    return function if RUNS_AS_PYTHON else cast(Function, Kernel(function, lean=False))


def lean_kernel(function: Function) -> Function:
    """A `kernel` that makes no array and returns none, and so need not count references to them.

    Counting them costs an atomic operation for each array in each call, which can outweigh the work.
    """
    return function if RUNS_AS_PYTHON else cast(Function, Kernel(function, lean=True))


@cache
def _digest(module_name: str) -> str:
    """Fingerprint a module's source with the constants and compiled code that it imports."""
    module = sys.modules[module_name]
    source = Path(getattr(module, "__file__", None) or "")
    digest = hashlib.sha256(source.read_bytes() if source.is_file() else b"")
    # A cached kernel refers to modules by name, and ours have other names beside a user's `stream.py`.
    digest.update(f"{module_name} {__name__}".encode())
    for name, value in list(vars(module).items()):
        home = getattr(value, "__module__", None) or getattr(value, "__name__", None)
        if isinstance(value, EnumMeta):
            digest.update(repr(value.__members__).encode())
        elif _is_constant(value):
            digest.update(f"{name}={value}".encode())
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            digest.update(value.tobytes())
        elif home != module_name and home in COMPILED_MODULES:
            digest.update(_digest(home).encode())
    return digest.hexdigest()[:8]


def _is_constant(value: object) -> bool:
    return isinstance(value, int | float) or (isinstance(value, tuple) and all(map(_is_constant, value)))
