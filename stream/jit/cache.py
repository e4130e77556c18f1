"""Numba's cache of one kernel, made quick to load, safe between processes, and tolerant of damage."""

import hashlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite import binding as llvm
from numba.core import caching, types
from numba.core.runtime import _nrt_python  # type: ignore[attr-defined]

from stream.locks import lock


def fingerprint(arguments: Any) -> str:
    """Name a signature briefly. Numba's own name for a named tuple leaves out the order of its fields."""
    return hashlib.sha256(" ".join(map(_spelt_out, arguments)).encode()).hexdigest()[:32]


@cache
def _spelt_out(kind: Any) -> str:
    if not isinstance(kind, types.BaseTuple):
        return str(getattr(kind, "name", kind))
    home = getattr(kind, "instance_class", tuple)
    return f"{home.__module__}.{home.__name__}{getattr(kind, 'fields', ())}({fingerprint(kind)})"


class KernelCache(caching.FunctionCache):
    def holds(self, signature: Any, context: Any) -> bool:
        with suppress(Exception):
            return self._index_key(signature, context.codegen()) in self._cache_file._load_index()
        return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Numba would first import all that it can compile, which takes longer than the rest of a start."""
        _name_runtime_functions()
        with suppress(Exception):  # unpickling a torn file can raise anything
            return self._load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):  # on a full disk, the kernel still runs
            try:
                self._cache_file._load_index()
            except Exception:
                self.flush()
            self._save_overload(signature, result)

    @contextmanager
    def claimed(self) -> Iterator[bool]:
        """Take the right to compile this kernel, unless another has it. Without locks, all have it."""
        with ExitStack() as stack:
            free = True
            try:
                path = Path(self.cache_path, f"{self._impl.filename_base}.lock")
                lock(stack.enter_context(path.open("ab")).fileno())
            except OSError as error:
                free = not isinstance(error, BlockingIOError)
            yield free

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(fingerprint(signature), codegen)


@cache
def _name_runtime_functions() -> None:
    """Let machine code find the C functions that make and free arrays."""
    for name, address in _nrt_python.c_helpers.items():
        llvm.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)
