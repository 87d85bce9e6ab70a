"""From outlines on parallel slices to a solid. Each outline is as thick as its slice."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid

_FINEST_MM = 0.5
_MOST_VOXELS = 4e6
_SAME_PLANE_MM = 0.1  # planning systems round coordinates to 0.01 mm or so
_BREAK = 1.9  # slices: so wide a gap has a slice in it on which nothing was drawn
_THICKEST_MM = 10.0  # of a planning image's slices
_WITHIN = 0.9  # of its area: an outline that lies so far within another is a hole


class NotStackedError(ValueError):
    """The outlines enclose no solid."""


def fill_outlines(
    outlines_mm: list[Array], others_mm: list[Array], reference: Grid, exclusive: bool
) -> tuple[Grid, Array]:
    """A fine grid, and which of its voxels lie inside the (n, 3) outlines. One within another is a hole.

    ``others_mm`` are all the outlines on the same image. They, or else ``reference``, give the thickness of
    a structure with too few slices to show it. Outlines that cross are united, unless they are ``exclusive``.
    """
    direction = _axes(outlines_mm)
    outlines = [line @ direction for line in outlines_mm]
    if max(np.ptp(line[:, 2]) for line in outlines) > 2 * _SAME_PLANE_MM:
        raise NotStackedError("is not drawn on parallel planes")
    planes_mm = _planes(outlines)
    all_planes_mm = _planes([line @ direction for line in others_mm])
    thickness_mm = _thickness(planes_mm, all_planes_mm, np.abs(direction[:, 2] @ reference.axes_mm).max())
    below_mm, above_mm = _slabs(planes_mm, all_planes_mm, thickness_mm)

    vertices = np.concatenate(outlines)
    low_mm = np.r_[vertices[:, :2].min(axis=0), below_mm[0]]
    size_mm = np.r_[np.ptp(vertices[:, :2], axis=0), above_mm[-1] - below_mm[0]]
    fine_mm = max(_FINEST_MM, np.cbrt(size_mm.prod() / _MOST_VOXELS), size_mm.max() / 2000)
    steps_mm = [fine_mm, fine_mm, thickness_mm / np.ceil(thickness_mm / fine_mm)]
    shape = np.maximum(np.round(size_mm / steps_mm), 1).astype(int)
    spacing_mm = size_mm / shape
    x, y, z = (low_mm[axis] + (np.arange(shape[axis]) + 0.5) * spacing_mm[axis] for axis in range(3))

    on_plane: list[list[Array]] = [[] for _ in planes_mm]
    for line in outlines:
        on_plane[np.argmin(np.abs(planes_mm - line[:, 2].mean()))].append(line)
    slices = np.stack([_fill_slice(lines, x, y, exclusive) for lines in on_plane], axis=-1)
    nearest = np.argmin(np.abs(z[:, None] - planes_mm), axis=1)
    drawn = (below_mm[nearest] - 1e-6 <= z) & (z <= above_mm[nearest] + 1e-6)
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


def _thickness(planes_mm: Array, all_planes_mm: Array, voxel_mm: float) -> float:
    """The usual step of the structure's planes, or else of the image's, if it can be that of slices."""
    for known_mm, fewest in ((planes_mm, 3), (all_planes_mm, 2)):
        if len(known_mm) >= fewest:
            step_mm = float(np.quantile(np.diff(known_mm), 0.5, method="lower"))
            if step_mm <= max(_THICKEST_MM, voxel_mm) + _SAME_PLANE_MM:
                return step_mm
    return voxel_mm


def _slabs(planes_mm: Array, all_planes_mm: Array, thickness_mm: float) -> tuple[Array, Array]:
    """The heights at which each plane's slice begins and ends.

    A wide gap parts the structure, unless it repeats with nothing drawn in it: then the slices are thicker.
    """
    gaps_mm = np.diff(planes_mm)
    repeats = np.abs(np.diff(gaps_mm, prepend=-np.inf, append=np.inf)) <= _SAME_PLANE_MM
    first = np.searchsorted(all_planes_mm, planes_mm[:-1] + 2 * _SAME_PLANE_MM)
    is_empty = first >= np.searchsorted(all_planes_mm, planes_mm[1:] - 2 * _SAME_PLANE_MM)
    is_thick = (repeats[:-1] | repeats[1:]) & is_empty & (gaps_mm <= _THICKEST_MM)
    steps_mm = np.where(is_thick | (gaps_mm < _BREAK * thickness_mm), gaps_mm, thickness_mm)
    reach_mm = (np.pad(steps_mm, 1, "edge") if len(steps_mm) else np.full(2, thickness_mm)) / 2
    return planes_mm - reach_mm[:-1], planes_mm + reach_mm[1:]


def _fill_slice(outlines: list[Array], x: Array, y: Array, exclusive: bool) -> Array:
    """(len(x), len(y)) from the largest outline to the smallest. One that is listed twice counts once."""
    inside, seen = np.zeros((len(x), len(y)), bool), set()
    for area in sorted((_fill(line, x, y) for line in outlines), key=np.count_nonzero, reverse=True):
        if exclusive:
            inside ^= area
        elif (key := np.packbits(area).tobytes()) not in seen:
            inside[area] = inside[area].sum() < _WITHIN * area.sum()
            seen.add(key)
    return inside


def _fill(outline: Array, x: Array, y: Array) -> Array:
    """(len(x), len(y)): a node is inside if the outline crosses its row an odd number of times before it."""
    start, end = outline, np.roll(outline, -1, axis=0)
    edge, row = np.nonzero((start[:, 1, None] <= y) != (end[:, 1, None] <= y))
    start, end = start[edge], end[edge]
    at_x = start[:, 0] + (y[row] - start[:, 1]) * (end[:, 0] - start[:, 0]) / (end[:, 1] - start[:, 1])
    crossings = np.zeros((len(x) + 1, len(y)), int)
    np.add.at(crossings, (np.searchsorted(x, at_x), row), 1)
    return crossings.cumsum(axis=0)[:-1] % 2 == 1
