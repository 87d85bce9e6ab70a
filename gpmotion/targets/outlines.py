"""From outlines on parallel slices to a solid. Each outline is as thick as its slice."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid

_FINEST_MM = 0.5
_MOST_VOXELS = 4e6
_SAME_PLANE_MM = 0.1  # planning systems round coordinates to 0.01 mm or so
_BREAK = 1.9  # slices: so wide a gap has a slice in it on which nothing was drawn


class NotStackedError(ValueError):
    """The outlines enclose no solid."""


def fill_outlines(outlines_mm: list[Array], others_mm: list[Array], reference: Grid) -> tuple[Grid, Array]:
    """A fine grid, and which of its voxels lie inside the (n, 3) outlines. One within another is a hole.

    ``others_mm`` are all the outlines on the same image. They, or else ``reference``, give the thickness of
    a structure with too few slices to show it.
    """
    direction = _axes(outlines_mm)
    outlines = [line @ direction for line in outlines_mm]
    if max(np.ptp(line[:, 2]) for line in outlines) > 2 * _SAME_PLANE_MM:
        raise NotStackedError("is not drawn on parallel planes")
    planes_mm = _planes(outlines)
    known_mm = planes_mm if len(planes_mm) > 2 else _planes([line @ direction for line in others_mm])
    if len(known_mm) > 1:
        thickness_mm = np.quantile(np.diff(known_mm), 0.5, method="lower")
    else:
        thickness_mm = np.abs(direction[:, 2] @ reference.axes_mm).max()

    vertices = np.concatenate(outlines)
    low_mm = np.r_[vertices[:, :2].min(axis=0), planes_mm[0] - thickness_mm / 2]
    size_mm = np.r_[np.ptp(vertices[:, :2], axis=0), np.ptp(planes_mm) + thickness_mm]
    fine_mm = max(_FINEST_MM, np.cbrt(size_mm.prod() / _MOST_VOXELS), size_mm.max() / 2000)
    steps_mm = [fine_mm, fine_mm, thickness_mm / np.ceil(thickness_mm / fine_mm)]
    shape = np.maximum(np.round(size_mm / steps_mm), 1).astype(int)
    spacing_mm = size_mm / shape
    x, y, z = (low_mm[axis] + (np.arange(shape[axis]) + 0.5) * spacing_mm[axis] for axis in range(3))

    slices = np.zeros((len(x), len(y), len(planes_mm)), bool)
    for line in outlines:
        slices[..., np.argmin(np.abs(planes_mm - line[:, 2].mean()))] ^= _fill(line, x, y)
    nearest = np.argmin(np.abs(z[:, None] - planes_mm), axis=1)
    gap_mm = np.diff(planes_mm, prepend=-np.inf, append=np.inf)[np.searchsorted(planes_mm, z)]
    drawn = (np.abs(z - planes_mm[nearest]) <= thickness_mm / 2) | (gap_mm < _BREAK * thickness_mm)
    if not (inside := slices[..., nearest] & drawn).any():
        raise NotStackedError("encloses nothing")
    centre_mm = direction @ (low_mm + (shape // 2 + 0.5) * spacing_mm)
    return Grid(inside.shape, spacing_mm, centre_mm, direction), inside


def _axes(outlines_mm: list[Array]) -> Array:
    """(3, 3) columns: two directions in the outlines' plane, and its normal."""
    areas = np.array([np.cross(line, np.roll(line, -1, axis=0)).sum(axis=0) for line in outlines_mm])
    largest = areas[np.argmax(np.linalg.norm(areas, axis=1))]
    normal = np.sign(areas @ largest) @ areas  # all together, for the rounding in each would tilt it
    if not np.linalg.norm(normal) > 1e-6:
        raise NotStackedError("encloses nothing")
    normal /= np.linalg.norm(normal)
    second = np.cross(normal, np.eye(3)[np.argmin(np.abs(normal))])
    second /= np.linalg.norm(second)
    return np.c_[np.cross(second, normal), second, normal]


def _planes(outlines: list[Array]) -> Array:
    """The sorted heights of the slices that the flat ones among the outlines lie on."""
    heights = np.sort([line[:, 2].mean() for line in outlines if np.ptp(line[:, 2]) <= 2 * _SAME_PLANE_MM])
    return heights[np.diff(heights, prepend=-np.inf) > _SAME_PLANE_MM]


def _fill(outline: Array, x: Array, y: Array) -> Array:
    """(len(x), len(y)): a node is inside if the outline crosses its row an odd number of times before it."""
    start, end = outline, np.roll(outline, -1, axis=0)
    edge, row = np.nonzero((start[:, 1, None] <= y) != (end[:, 1, None] <= y))
    start, end = start[edge], end[edge]
    at_x = start[:, 0] + (y[row] - start[:, 1]) * (end[:, 0] - start[:, 0]) / (end[:, 1] - start[:, 1])
    crossings = np.zeros((len(x) + 1, len(y)), int)
    np.add.at(crossings, (np.searchsorted(x, at_x), row), 1)
    return crossings.cumsum(axis=0)[:-1] % 2 == 1
