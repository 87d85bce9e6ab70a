"""The vectors of ``simd.py`` as small arrays. This needs none of Numba's internals, and is far slower."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.numerics.compiled import inner


@inner
def load(array: Array, offset: int, width: int) -> Array:
    return array.reshape(-1)[np.intp(offset) :][:width].astype(np.float32)


@inner
def store(array: Array, offset: int, vector: Array) -> None:
    for lane in range(len(vector)):
        array.flat[np.intp(offset) + lane] = vector[lane]


@inner
def prefetch(array: Array, offset: int) -> None:
    pass


@inner
def zeros(width: int) -> Array:
    return np.zeros(width, np.float32)


@inner
def times_i(vector: Array) -> Array:
    return (vector.view(np.complex64) * np.complex64(1j)).view(np.float32)


load_integers, stream, total, sqrt = load, store, np.sum, np.sqrt
