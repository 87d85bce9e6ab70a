"""How gpmotion's loops are compiled."""

from collections.abc import Callable
from typing import Any

from numba import njit


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's ``njit``, free of the GIL, and cached on disk unless the install and the home are read-only."""
    options = {"nogil": True, "fastmath": True, "no_cfunc_wrapper": True} | options

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # numba found no folder to write to
            return njit(**options)(function)

    return decorate


def inner(function: Callable[..., Any]) -> Any:
    """A function that only compiled ones call, and that is cached as part of them.

    It is quicker to compile without a way in from Python. A call from Python would crash the process.
    """
    return njit(fastmath=True, no_cfunc_wrapper=True, no_cpython_wrapper=True)(function)
