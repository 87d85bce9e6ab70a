"""Keeping freed arrays from counting as used memory. Only glibc needs it; elsewhere nothing happens."""

import ctypes
import sys

_M_ARENA_MAX = -8


def share_one_heap() -> None:
    """Let each new thread reuse what the others have freed."""
    _call("mallopt", _M_ARENA_MAX, 1)


def return_freed_memory() -> None:
    """Give the holes in the heap back to the system."""
    _call("malloc_trim", ctypes.c_size_t(0))


def _call(name: str, *arguments: object) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
