"""Applying, inverting and checking displacement fields: (*grid.shape, 3) LPS millimetres."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid
from gpmotion.numerics.interpolation import invert, resample


def in_voxels(grid: Grid, field_mm: Array) -> Array:
    """(..., 3) LPS displacements as float32 voxels along the array axes."""
    return _transformed(field_mm, np.linalg.inv(grid.axes_mm))


def in_millimetres(grid: Grid, field: Array) -> Array:
    """(..., 3) displacements in voxels along the array axes as float32 LPS millimetres."""
    return _transformed(field, grid.axes_mm)


def _transformed(vectors: Array, matrix: Array) -> Array:
    flat = np.asarray(vectors, np.float32).reshape(-1, 3)
    return (flat @ matrix.T.astype(np.float32)).reshape(vectors.shape)


def pull_back(grid: Grid, image: Array, field_mm: Array) -> Array:
    """``image`` at x + field(x).

    A dynamic's field brings that dynamic's image to the reference; its inverse does the opposite.
    """
    volume = np.ascontiguousarray(image, np.float32)
    return resample(volume, in_voxels(grid, field_mm)[None], np.ones(1, np.float32))


def inverse_field(grid: Grid, field_mm: Array) -> Array:
    """The field that takes each position of the moved body back to where its tissue came from."""
    return in_millimetres(grid, invert(in_voxels(grid, field_mm)))


def jacobian_determinant(grid: Grid, field_mm: Array) -> Array:
    """(*grid.shape) local change of volume; zero or less where the field folds."""
    field = in_voxels(grid, field_mm)
    (a, b, c), (d, e, f), (g, h, i) = (np.gradient(field[..., axis].copy()) for axis in range(3))
    a, e, i = a + 1, e + 1, i + 1
    return a * (e * i - f * h) - b * (d * i - f * g) + c * (d * h - e * g)
