"""How gpmotion's loops are compiled."""

import re
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from llvmlite import binding
from numba import config, njit
from numba.core.codegen import get_host_cpu_features

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from gpmotion\.([\w.]+) import", re.MULTILINE)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's ``njit``, free of the GIL, and cached on disk unless the install and the home are read-only."""
    options = {"nogil": True, "fastmath": True, "no_cfunc_wrapper": True} | options

    def decorate(function: Callable[..., Any]) -> Any:
        checksum = zlib.crc32(_processor(), _checksum(Path(function.__code__.co_filename)))
        function.__qualname__ += f"_{checksum:08x}"  # Numba names its cache after the function
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # numba found no folder to write to
            return njit(**options)(function)

    return decorate


@cache
def _processor() -> bytes:
    """Numba tells processors apart too, but two that compile at once can claim the same file of one cache."""
    settings = vars(config)
    features = get_host_cpu_features() if settings["CPU_FEATURES"] is None else settings["CPU_FEATURES"]
    return f"{settings['CPU_NAME'] or binding.get_host_cpu_name()} {features}".encode()


@cache
def _checksum(path: Path) -> int:
    """Of a file with compiled code and of those that it imports. Numba watches only the first."""
    text = path.read_bytes() if path.is_file() else b""
    if not any(mark in text for mark in (b"from numba", b"@compiled", b"@inner")):
        return 0
    imported = (_PACKAGE.joinpath(*name.decode().split(".")) for name in _IMPORT.findall(text))
    return zlib.crc32(text + repr([_checksum(each.with_suffix(".py")) for each in imported]).encode())


def inner(function: Callable[..., Any]) -> Any:
    """A function that only compiled ones call, and that is cached as part of them.

    It is quicker to compile without a way in from Python. A call from Python would crash the process.
    """
    return njit(fastmath=True, no_cfunc_wrapper=True, no_cpython_wrapper=True)(function)
