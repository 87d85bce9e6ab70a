"""How gpmotion's loops are compiled."""

import logging
import os
import re
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import binding
from numba import njit

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^ *(?:from|import) gpmotion\.([\w.]+) ", re.MULTILINE)

log = logging.getLogger(__name__)


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's ``njit``, free of the GIL, and cached on disk unless the install and the home are read-only."""
    options = {"nogil": True, "fastmath": True, "no_cfunc_wrapper": True} | options

    def decorate(function: Callable[..., Any]) -> Any:
        checksum = zlib.crc32(_processor(), _checksum(Path(function.__code__.co_filename)))
        function.__qualname__ += f"_{checksum:08x}"  # Numba names its cache after the function
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:  # numba found no folder to write to
            _warn_of_no_cache()
            return njit(**options)(function)

    return decorate


@cache
def _warn_of_no_cache() -> None:
    log.warning(
        "No folder for compiled code can be written, so every run compiles it again, which takes up to a "
        "minute. Set NUMBA_CACHE_DIR to a folder that you may write to"
    )


def warn_of_fallback(fast: str, slow: str, error: Exception) -> None:
    """Say that Numba no longer compiles the ``fast`` code, and what is used in its place."""
    cause = f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"
    log.warning(
        "Numba %s cannot compile gpmotion's %s (%s). Using %s instead, which is much slower. "
        "Upgrade gpmotion, or install an earlier Numba", numba.__version__, fast, cause, slow
    )  # fmt: skip


@cache
def _processor() -> bytes:
    """Numba tells processors apart too, but two that compile at once can claim the same file of one cache."""
    chosen = [os.environ.get(f"NUMBA_{name}") for name in ("CPU_NAME", "CPU_FEATURES", "ENABLE_AVX")]
    with suppress(RuntimeError):  # where LLVM cannot tell them
        chosen.append(binding.get_host_cpu_features().flatten())
    return f"{binding.get_host_cpu_name()} {chosen}".encode()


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
