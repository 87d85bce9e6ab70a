"""Short vectors of float32 for compiled loops that Numba does not vectorise by itself.

A vector takes ``+``, ``-`` and ``*``, with another vector or a number. Offsets count floats from the start of
a C-contiguous float32 array, and are not checked. ``simd_llvm.py`` describes and implements the operations.
If Numba has changed so that they fail, ``simd_arrays.py`` takes its place. Neither runs as plain Python, so
``NUMBA_DISABLE_JIT`` cannot be used.
"""

import math

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.numerics.compiled import compiled, warn_of_fallback

_CACHE_LINE = 64  # bytes


def aligned_empty(*shape: int) -> Array:
    """A float32 array that starts on a cache line; a vector that straddles two costs twice as much."""
    size = 4 * math.prod(shape)
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(np.float32).reshape(shape)


@compiled()
def _use_every_operation(values: Array, integers: Array) -> float:
    vectors.prefetch(values, 0)
    vectors.store(values, 0, vectors.sqrt(vectors.load_integers(integers, 0, 4)) - vectors.zeros(4))
    vector = vectors.load(values, 0, 4)
    vectors.stream(values, 0, 2 * vectors.times_i(vector) + vector)
    return vectors.total(vectors.load(values, 0, 4))


try:
    import gpmotion.numerics.simd_llvm as vectors

    if _use_every_operation(aligned_empty(4), np.array([1, 4, 9, 16], np.int16)) != 6:
        raise ArithmeticError("a test sum is wrong")
except Exception as error:  # a change to Numba's internals may raise anything
    import gpmotion.numerics.simd_arrays as vectors  # type: ignore[no-redef]

    warn_of_fallback("vector instructions", "plain loops", error)

load, load_integers, prefetch = vectors.load, vectors.load_integers, vectors.prefetch
store, stream = vectors.store, vectors.stream
sqrt, times_i, total, zeros = vectors.sqrt, vectors.times_i, vectors.total, vectors.zeros
