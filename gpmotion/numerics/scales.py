"""Moving volumes between resolutions. Grids share their outer faces; axes after the third ride along."""

import math

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid

_DERIVATIVE = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60


def separable(matrices: list[Array], values: Array) -> Array:
    """Apply one matrix to each of the first three axes, in the order that keeps the products long."""
    if values.dtype == np.complex64 and all(each.dtype == np.float32 for each in matrices):
        parts = np.ascontiguousarray(values)[..., None].view(np.float32)
        return separable(matrices, parts).view(np.complex64)[..., 0]
    growing = matrices[0].shape[0] > matrices[0].shape[1]
    for axis in (2, 1, 0) if growing else (0, 1, 2):
        before, size, after = values.shape[:axis], values.shape[axis], values.shape[axis + 1 :]
        flat = values.reshape(math.prod(before), size, -1)
        product = matrices[axis] @ flat if after else flat[..., 0] @ matrices[axis].T
        values = product.reshape(*before, -1, *after)
    return values


def pooled(values: Array, factor: int) -> Array:
    """Sums over cells of ``factor`` voxels along each axis, or of a little more where that leaves a rest."""
    if np.mod(values.shape[:3], factor).any():
        edges = [
            np.linspace(0, size, size // factor + 1)[:, None] - np.arange(size) for size in values.shape[:3]
        ]
        return separable([np.diff(np.clip(each, 0, 1), axis=0).astype(np.float32) for each in edges], values)
    for axis in range(3):
        along = np.moveaxis(values, axis, 0)
        values = np.moveaxis(np.asarray(sum(along[offset::factor] for offset in range(factor))), 0, axis)
    return values


def stretched(values: Array, shape: tuple[int, ...]) -> Array:
    """Linear interpolation to ``shape``."""
    positions = [
        (np.arange(new) + 0.5) * old / new - 0.5 for new, old in zip(shape, values.shape[:3], strict=True)
    ]
    return separable(linear_matrices(positions, values.shape[:3]), values)


def linear_matrices(positions: list[Array], shape: tuple[int, ...]) -> list[Array]:
    """For :func:`separable`: linear interpolation at each axis's ``positions``, repeating the edges."""
    return [
        np.maximum(1 - np.abs(np.clip(each, 0, size - 1)[:, None] - np.arange(size)), 0).astype(np.float32)
        for each, size in zip(positions, shape, strict=True)
    ]


def sinc_matrix(positions: Array, size: int) -> Array:
    """For :func:`separable`: a line at evenly spaced (n,) ``positions``, as sharp as k-space has it."""
    step = positions[1] - positions[0]
    return (np.sinc((positions[:, None] - np.arange(size)) / step) / step).astype(np.float32)


def gaussian_matrix(positions: Array, size: int, sigma: Array | float) -> Array:
    """For :func:`separable`: local means of a line at (n,) ``positions``, with one ``sigma`` or (n,)."""
    spread = np.square((positions[:, None] - np.arange(size)) / np.reshape(sigma, (-1, 1)))
    weights = np.where(spread < 25, np.exp(-spread / 2), 0)
    return (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)


def slope(grid: Grid, volumes: Array, axis: int) -> Array:
    """(..., *shape) per millimetre along one of the grid's own axes."""
    from gpmotion.numerics.filters import correlate  # slow to import, and tracking needs only the rest

    taps, result = _DERIVATIVE / grid.spacing_mm[axis], np.empty(volumes.shape, _kind(volumes))
    for index in np.ndindex(volumes.shape[:-3]):
        result[index] = correlate(volumes[index], taps, axis, nearest=True)
    return result


def gradient(grid: Grid, volumes: Array) -> Array:
    """(3, ..., *shape) per millimetre along L, P and S, of (..., *shape) volumes."""
    result = np.zeros((3, *volumes.shape), _kind(volumes))
    for axis in range(3):
        own = slope(grid, volumes, axis)
        for along in np.flatnonzero(grid.direction[:, axis]):
            result[along] += np.float32(grid.direction[along, axis]) * own
    return result


def _kind(volumes: Array) -> type[np.inexact]:
    return np.complex64 if np.iscomplexobj(volumes) else np.float32
