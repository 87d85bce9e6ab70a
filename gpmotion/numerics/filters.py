"""Separable filters as SciPy's ``ndimage`` defines them, but in float32 and several times faster."""

import math

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.numerics.compiled import compiled, inner
from gpmotion.numerics.simd import load, store, zeros

_WIDTH = 32  # floats that are summed at once


def gaussian(values: Array, sigma: Array | tuple[float, ...] | float, truncate: float = 4.0) -> Array:
    """As ``gaussian_filter``, with one ``sigma`` or one for each axis."""
    for axis, each in enumerate(np.broadcast_to(sigma, values.ndim).tolist()):
        if radius := int(truncate * each + 0.5):
            taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / each) ** 2)
            values = correlate(values, taps / taps.sum(), axis)
    return values


def uniform(values: Array, size: int) -> Array:
    """As ``uniform_filter``, for an odd ``size``."""
    for axis in range(values.ndim):
        values = correlate(values, np.full(size, 1 / size), axis)
    return values


def correlate(values: Array, taps: Array, axis: int, *, nearest: bool = False) -> Array:
    """As ``correlate1d`` with an odd number of real ``taps``; edges are reflected unless ``nearest``."""
    kind = np.complex64 if np.iscomplexobj(values) else np.float32
    axis %= values.ndim
    shape, size, radius = values.shape, values.shape[axis], len(taps) // 2
    floats = np.ascontiguousarray(values, kind).view(np.float32).reshape(math.prod(shape[:axis]), size, -1)
    places = np.arange(-radius, size + radius)
    if not nearest:
        places = np.minimum(places % (2 * size), (-1 - places) % (2 * size))
    result = np.empty_like(floats)
    _correlate(floats, np.asarray(taps, np.float32), places.clip(0, size - 1), result)
    return result.reshape(*shape[:-1], -1).view(kind)


@compiled()
def _correlate(values: Array, taps: Array, places: Array, result: Array) -> None:
    """Along the middle axis of (n_blocks, size, length) arrays, whose padded rows are at ``places``."""
    n_blocks, size, length = values.shape
    source, target, radius = values.reshape(-1), result.reshape(-1), len(taps) // 2
    starts = np.empty(len(taps), np.int64)
    if length >= _WIDTH:
        for block in range(n_blocks):
            for row in range(size):
                for n in range(len(taps)):
                    starts[n] = (block * size + places[row + n]) * length
                _sum_rows(source, starts, taps, target, (block * size + row) * length, length)
        return
    padded = np.empty(len(places) * length, np.float32)  # short rows are filtered end to end
    for n in range(len(taps)):
        starts[n] = n * length
    for block in range(n_blocks):
        first = block * size * length
        for k in range(size * length):
            padded[np.uintp(radius * length + k)] = source[np.uintp(first + k)]
        for n in range(2 * radius):
            row = n if n < radius else size + n
            for k in range(length):
                padded[row * length + k] = source[first + places[row] * length + k]
        _sum_rows(padded, starts, taps, target, first, size * length)


@inner
def _sum_rows(source: Array, starts: Array, taps: Array, target: Array, first: int, length: int) -> None:
    if length < _WIDTH:
        for k in range(length):
            one = zeros(1)
            for n in range(len(taps)):
                one += taps[n] * load(source, starts[n] + k, 1)
            store(target, first + k, one)
        return
    for step in range(0, length, _WIDTH):
        k, many = min(step, length - _WIDTH), zeros(_WIDTH)
        for n in range(len(taps)):
            many += taps[n] * load(source, starts[n] + k, _WIDTH)
        store(target, first + k, many)
