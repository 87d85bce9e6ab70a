"""Coefficients to a dense field and uncertainty map, in one pass over memory."""

from itertools import pairwise

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.numerics.compiled import compiled
from gpmotion.numerics.simd import aligned_empty, load, prefetch, sqrt, stream, zeros
from gpmotion.numerics.threads import at_once, n_threads

_WIDTH = 16  # floats: a cache line
_AHEAD = 512  # floats by which the basis is fetched early


@compiled(fastmath=False, inline="always")
def _expand_at(arrays: tuple[Array, ...], at: int, width: int) -> None:
    basis, basis_variance, floor, mean, variance, field, sd = arrays
    displacement, squares = zeros(width), load(floor, at, width)
    for j in range(len(mean)):
        row = j * len(floor) + at
        prefetch(basis, row + _AHEAD)
        vector = load(basis, row, width)
        displacement += mean[j] * vector
        squares += variance[j] * vector * vector + mean[j] * mean[j] * load(basis_variance, row, width)
    stream(field, at, displacement)
    stream(sd, at, sqrt(squares))


@compiled(fastmath=False)
def _expand_range(arrays: tuple[Array, ...], first: int, last: int) -> None:
    whole = last - (last - first) % _WIDTH
    for at in range(first, whole, _WIDTH):
        _expand_at(arrays, at, _WIDTH)
    for at in range(whole, last):
        _expand_at(arrays, at, 1)


def expand(
    basis: Array, basis_variance: Array, floor_variance: Array, mean: Array, variance: Array
) -> tuple[Array, Array]:
    """Evaluate the two equations of :mod:`gpmotion.motion.model` at every voxel."""
    rank, shape, size = len(basis), floor_variance.shape, floor_variance.size
    if not basis.shape == basis_variance.shape == (rank, *shape) or not len(mean) == len(variance) == rank:
        raise ValueError("the basis fields, their variances and the coefficients differ in shape")
    # One block for both: glibc hands two freed ones back to the system, and fresh pages triple the time.
    field, sd = aligned_empty(2, size + -size % _WIDTH)[:, :size]
    given = (basis, basis_variance, floor_variance, mean, variance)
    arrays = (*(np.ascontiguousarray(each, np.float32).reshape(-1) for each in given), field, sd)
    edges = [size * part // n_threads() // _WIDTH * _WIDTH for part in range(n_threads())]
    at_once(lambda span: _expand_range(arrays, *span), list(pairwise([*edges, size])))
    return field.reshape(shape), sd.reshape(shape)
