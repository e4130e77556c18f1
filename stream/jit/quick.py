"""A kernel's dispatcher, for the releases of Numba whose private parts we know."""

import time
from collections.abc import Callable
from typing import Any

from numba.core.registry import CPUDispatcher

from stream.compiled import Kernel
from stream.jit.cache import KernelCache
from stream.jit.helpers import HELPERS
from stream.jit.memos import remember_operators, remember_record_types
from stream.jit.waiting import TALLY
from stream.jit.whole_program import KernelCompiler

POLL_S = 0.02
LONGEST_WAIT_S = 600.0  # for another process to compile a kernel: it may have been suspended


class QuickDispatcher(CPUDispatcher):
    """Each kernel is compiled by one process. Another that needs it meanwhile compiles something else."""

    def __init__(self, kernel: Kernel, options: dict[str, Any], prepare: Callable[[], None]) -> None:
        class Pipeline(KernelCompiler):
            def __init__(self, *args: Any) -> None:
                prepare()
                remember_operators()
                super().__init__(*args)

        remember_record_types()
        super().__init__(
            kernel.function, targetoptions={"nopython": True, **options}, pipeline_class=Pipeline
        )

    def enable_caching(self) -> None:
        self._cache = KernelCache(self.py_func)

    def is_kept(self, signature: Any) -> bool:
        return isinstance(self._cache, KernelCache) and self._cache.holds(signature, self.targetctx)

    def compile(self, signature: Any) -> Any:
        if isinstance(self._cache, KernelCache) and not self.is_kept(signature):
            HELPERS.start()
            with TALLY.showing():
                for _ in range(round(LONGEST_WAIT_S / POLL_S)):
                    if self.compile_unless_claimed(signature):
                        break
                    if not HELPERS.take_a_job():
                        time.sleep(POLL_S)
        return super().compile(signature)

    def compile_unless_claimed(self, signature: Any) -> bool:
        with self._cache.claimed() as free:
            if free:
                super().compile(signature)
            return bool(free)
