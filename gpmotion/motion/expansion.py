"""Coefficients to a dense field and uncertainty map, in one pass over memory."""

from itertools import pairwise

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.motion.slow import between_knots
from gpmotion.numerics.compiled import compiled
from gpmotion.numerics.simd import aligned_empty, load, prefetch, sqrt, store, stream, zeros
from gpmotion.numerics.threads import at_once, n_threads

_WIDTH = 16  # floats: a cache line
_AHEAD = 512  # floats by which the basis is fetched early
_HAIR = 1 + 2e-6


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


def _flat(
    basis: Array, basis_variance: Array, floor_variance: Array, mean: Array, variance: Array
) -> tuple[Array, ...]:
    """These as flat float32, followed by room for the field and the standard deviation."""
    rank, shape, size = len(basis), floor_variance.shape, floor_variance.size
    if not basis.shape == basis_variance.shape == (rank, *shape) or not len(mean) == len(variance) == rank:
        raise ValueError("the basis fields, their variances and the coefficients differ in shape")
    # One block for both: glibc hands two freed ones back to the system, and fresh pages triple the time.
    field, sd = aligned_empty(2, size + -size % _WIDTH)[:, :size]
    given = (basis, basis_variance, floor_variance, mean, variance)
    return (*(np.ascontiguousarray(each, np.float32).reshape(-1) for each in given), field, sd)


def expand(
    basis: Array, basis_variance: Array, floor_variance: Array, mean: Array, variance: Array
) -> tuple[Array, Array]:
    """Evaluate the two equations of :mod:`gpmotion.motion.model` at every voxel."""
    arrays, size = _flat(basis, basis_variance, floor_variance, mean, variance), floor_variance.size
    edges = [size * part // n_threads() // _WIDTH * _WIDTH for part in range(n_threads())]
    at_once(lambda span: _expand_range(arrays, *span), list(pairwise([*edges, size])))
    return arrays[-2].reshape(floor_variance.shape), arrays[-1].reshape(floor_variance.shape)


@compiled(fastmath=False, inline="always")
def _layered_at(arrays: tuple[Array, ...], row: Array, share: Array, start: int, k: int, width: int) -> None:
    """``row`` holds the wall's field, the step from there to the cavity's, and the same of the variance."""
    basis, basis_variance, floor, mean, variance, field, sd = arrays
    at, n, inside = start + k, len(share), load(share, k, width)
    displacement = load(row, k, width) + inside * load(row, n + k, width)
    prefetch(floor, at + _AHEAD)
    squares = load(floor, at, width) + load(row, 2 * n + k, width) + inside * load(row, 3 * n + k, width)
    for j in range(len(mean)):
        place = j * len(floor) + at
        prefetch(basis, place + _AHEAD)
        prefetch(basis_variance, place + _AHEAD)
        vector = load(basis, place, width)
        displacement += mean[j] * vector
        squares += variance[j] * vector * vector + mean[j] * mean[j] * load(basis_variance, place, width)
    prefetch(field, at + _AHEAD)
    prefetch(sd, at + _AHEAD)
    store(field, at, displacement)
    store(sd, at, sqrt(squares))


@compiled(fastmath=False)
def _expand_planes(arrays: tuple[Array, ...], slow: tuple[Array, ...], first: int, last: int) -> None:
    lines, cavity, across, along = slow
    n = 3 * cavity.shape[2]
    plane, row = np.empty(lines.shape[1:], np.float32), np.empty(4 * n, np.float32)
    share = np.empty(n, np.float32)
    for i in range(first, last):
        _mix(across[i], lines.reshape(len(lines), -1), plane.reshape(-1))
        for j in range(cavity.shape[1]):
            _mix(along[j], plane, row)
            for k in range(n // 3):
                share[3 * k] = share[3 * k + 1] = share[3 * k + 2] = cavity[i, j, k]
            start = (i * cavity.shape[1] + j) * n
            if n < _WIDTH:
                for k in range(n):
                    _layered_at(arrays, row, share, start, k, 1)
            else:
                for k in range(0, n, _WIDTH):
                    _layered_at(arrays, row, share, start, min(k, n - _WIDTH), _WIDTH)


@compiled(fastmath=False, inline="always")
def _mix(weights: Array, rows: Array, result: Array) -> None:
    """Between the one or two rows that have a weight."""
    low = 0
    while low < len(weights) - 2 and weights[low] == 0:
        low += 1
    a, b, below, above = weights[low], weights[low + 1], rows[low], rows[low + 1]
    for k in range(len(result)):
        result[k] = a * below[k] + b * above[k]


def expand_layered(
    basis: Array, basis_variance: Array, floor_variance: Array, mean: Array, variance: Array, slow: Array,
    cavity: Array,
) -> tuple[Array, Array]:  # fmt: skip
    """As :func:`expand`, adding the (2, *knots, 6) field and variance of the slow modes."""
    arrays = _flat(basis, basis_variance, floor_variance, mean, variance)
    shape, counts = floor_variance.shape, slow.shape[1:4]
    if (*cavity.shape, 3) != shape or min(counts) < 2:
        raise ValueError("the slow modes do not fit the grid")
    across, along, up = between_knots(cavity.shape, counts)
    inner, outer = np.split(slow, 2, axis=-1)
    # A hair more in the wall, or rounding could take the step to a cavity without variance below zero.
    parts = np.stack([outer[0], inner[0] - outer[0], outer[1] * _HAIR, inner[1] - outer[1]], axis=2)
    lines = parts.reshape(-1, 3 * counts[2]) @ np.kron(up.T, np.eye(3, dtype=np.float32))
    given = (lines.reshape(*counts[:2], -1), cavity, across, along)
    layers = tuple(np.ascontiguousarray(each, np.float32) for each in given)
    edges = [shape[0] * part // n_threads() for part in range(n_threads() + 1)]
    at_once(lambda span: _expand_planes(arrays, layers, *span), list(pairwise(edges)))
    return arrays[-2].reshape(shape), arrays[-1].reshape(shape)
