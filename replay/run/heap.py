"""Reusing freed memory. The C library would give each block's arrays back, and fault them in again."""

import ctypes
import os
import sys

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
KEPT_FREE_BYTES = 2**26
LARGEST_REUSED_BYTES = 2**25  # the most that glibc allows


def keep_freed_memory() -> None:
    """This holds for the whole process, so it is for our own and never for a user's program.

    Call it before Arrow is imported, which would otherwise fill a second heap of its own.
    """
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_TRIM_THRESHOLD, KEPT_FREE_BYTES)
        mallopt(_M_MMAP_THRESHOLD, LARGEST_REUSED_BYTES)
