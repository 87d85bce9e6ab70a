"""How gpmotion's loops are compiled."""

import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's ``njit``, free of the GIL, and cached on disk unless the install and the home are read-only."""
    options = {"nogil": True, "fastmath": True, "no_cfunc_wrapper": True} | options

    def decorate(function: Callable[..., Any]) -> Any:
        function.__qualname__ += f"_{_checksum():08x}"  # Numba names its cache after the function
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # numba found no folder to write to
            return njit(**options)(function)

    return decorate


@cache
def _checksum() -> int:
    """Of all files with compiled code. Numba watches a function's own file, but not those it calls into."""
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return zlib.crc32(
        b"".join(text for text in sources if b"numba" in text or b"@compiled" in text or b"@inner" in text)
    )


def inner(function: Callable[..., Any]) -> Any:
    """A function that only compiled ones call, and that is cached as part of them.

    It is quicker to compile without a way in from Python. A call from Python would crash the process.
    """
    return njit(fastmath=True, no_cfunc_wrapper=True, no_cpython_wrapper=True)(function)
