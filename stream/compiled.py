"""The decorators through which code reaches Numba."""

import hashlib
import sys
from collections.abc import Callable
from enum import EnumMeta
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
from numba import njit
from numba.core import cpu
from numba.extending import register_jitable

from stream.imports import import_without
from stream.old_numba import allow_enum_indices

# Loading any kernel imports this, and it would import SciPy's LAPACK only to speed up np.correlate.
import_without("numba.np.arraymath", "scipy.linalg")
allow_enum_indices()

Function = TypeVar("Function", bound=Callable[..., Any])

_compiled_modules: set[str] = set()


def equation(function: Function) -> Function:
    """Leave `function` as plain NumPy for Python callers, and let kernels call it too."""
    _compiled_modules.add(function.__module__)
    return register_jitable(error_model="numpy")(function)


def kernel(function: Function) -> Function:
    """Compile `function` on first use and keep the result on disk.

    Numba drops a cached kernel only when its own file changes, so it would keep running the old
    version of an equation or constant imported from another file. The cache file is named after the
    function, so a digest of all that the module imports goes into that name.
    """
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """A `kernel` that makes no array and returns none, and so need not count references to them.

    Counting them costs an atomic operation for each array in each call, which can outweigh the work.
    """
    return _compile(function, **_uncounted_references())


def _uncounted_references() -> dict[str, bool]:
    """The option is private to Numba. Without it a kernel gives the same results, more slowly."""
    return {"_nrt": False} if hasattr(getattr(cpu, "CPUTargetOptions", None), "_nrt") else {}


def _compile(function: Function, **options: Any) -> Function:
    _compiled_modules.add(function.__module__)
    function.__qualname__ += "_" + _digest(function.__module__)
    return cast(Function, njit(cache=True, nogil=True, error_model="numpy", **options)(function))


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
        elif home != module_name and home in _compiled_modules:
            digest.update(_digest(home).encode())
    return digest.hexdigest()[:8]


def _is_constant(value: object) -> bool:
    return isinstance(value, int | float) or (isinstance(value, tuple) and all(map(_is_constant, value)))
