"""Handing kernels and equations to Numba, through its public interface."""

import gc
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numba
from numba.core import cpu, event
from numba.extending import overload

from stream.compiled import Kernel, unregistered
from stream.imports import import_without
from stream.jit.calls import name_of, steps_of
from stream.jit.waiting import TALLY

# The quick way rests on Numba's private parts. Any other release gives the same results the plain way, which
# takes three times as long. Widen this once tests/stream/jit passes with a new release.
QUICK_RELEASES = ((0, 62), (0, 68))


def is_quick() -> bool:
    return QUICK_RELEASES[0] <= tuple(numba.version_info.short) <= QUICK_RELEASES[1]


def dispatcher_of(kernel: Kernel) -> Any:
    """The object that finds or compiles the kernel's machine code for the types of its arguments."""
    options = {"nogil": True, **_options(kernel)}
    if is_quick():
        from stream.jit.quick import QuickDispatcher

        dispatcher = QuickDispatcher(kernel, options, register)
    else:
        register()
        dispatcher = numba.njit(**options)(kernel.function)
    _watcher.kernels[dispatcher] = kernel
    try:
        dispatcher.enable_caching()
    except RuntimeError:
        TALLY.unkept = True  # no folder can be written
    return dispatcher


def register() -> None:
    """Tell Numba of each equation and kernel imported so far, so that compiled code can call it."""
    from stream.jit.old_numba import allow_enum_indices

    # Compiling imports this, and it would import SciPy's LAPACK only to speed up np.correlate.
    import_without("numba.np.arraymath", "scipy.linalg")
    allow_enum_indices()
    while unregistered:
        _register(unregistered.pop())


def _register(callee: Any) -> None:
    function = callee.function if isinstance(callee, Kernel) else callee
    options: Any = _options(callee)
    if is_quick():
        from stream.jit.whole_program import CalledCompiler

        options["pipeline_class"] = CalledCompiler
    overload(callee, jit_options=options, strict=False)(lambda *args, **keywords: function)


def _options(callee: Any) -> dict[str, Any]:
    options: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
    # This option is private too. Without it a lean kernel gives the same results, more slowly.
    if getattr(callee, "lean", False) and hasattr(getattr(cpu, "CPUTargetOptions", None), "_nrt"):
        options["_nrt"] = False
    return options


@contextmanager
def _compiling(kernel: Kernel) -> Iterator[None]:
    steps = steps_of(kernel)
    TALLY.count(planned=steps)
    collecting = gc.isenabled()
    gc.disable()  # compiling makes millions of objects, and keeps most
    try:
        with TALLY.showing():
            yield
            TALLY.count(done=steps)
    finally:
        if collecting:
            gc.enable()


class _Watcher(event.Listener):
    """Hears of each function that Numba compiles."""

    def __init__(self) -> None:
        self.kernels: dict[Any, Kernel] = {}  # by dispatcher
        self._open = ExitStack()

    def on_start(self, started: event.Event) -> None:
        if kernel := self.kernels.get(started.data["dispatcher"]):
            self._open.enter_context(_compiling(kernel))

    def on_end(self, ended: event.Event) -> None:
        dispatcher = ended.data["dispatcher"]
        if dispatcher in self.kernels:
            self._open.close()
        else:
            TALLY.count(done=[name_of(dispatcher.py_func)])


_watcher = _Watcher()
event.register("numba:compile", _watcher)
