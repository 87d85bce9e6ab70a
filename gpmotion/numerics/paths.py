"""A volume summed along the paths of many points, in voxel units."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.numerics.compiled import compiled


def sum_along_paths(
    volume: Array, start: Array, basis: Array, coefficients: Array, offsets: Array, weights: Array
) -> Array:
    """(n,) Σ_k weights_k volume(start + Σ_j coefficients_kj basis_j + offsets_k), interpolated linearly.

    ``start`` is (n, 3), ``basis`` (rank, n, 3), ``coefficients`` (k, rank) and ``offsets`` (k, 3). The volume
    is zero beyond its outer voxels.
    """
    count, rank = len(weights), len(basis)
    shapes = (start.shape, basis.shape, coefficients.shape, offsets.shape)
    if shapes != ((len(start), 3), (rank, len(start), 3), (count, rank), (count, 3)) or min(volume.shape) < 2:
        raise ValueError(f"paths of {shapes} cannot cross a volume of {volume.shape}")
    given = (volume, start, basis, coefficients.T, offsets.T, weights)
    return _sum(*(np.ascontiguousarray(each, np.float32) for each in given))


@compiled()
def _sum(
    volume: Array, start: Array, basis: Array, coefficients: Array, offsets: Array, weights: Array
) -> Array:
    """Each point's path is laid out first, in loops simple enough to be vectorised."""
    count, flat, totals = len(weights), volume.ravel(), np.empty(len(start), np.float32)
    strides = (volume.shape[1] * volume.shape[2], volume.shape[2], 1)
    dx, dy, dz = np.uint32(strides[0]), np.uint32(strides[1]), np.uint32(1)
    last_cell = np.uint32(flat.size - strides[0] - strides[1] - 2)
    places, cells, taken = np.empty((3, count), np.float32), np.empty(count, np.int32), weights.copy()
    zero, half = np.float32(0), np.float32(0.5)
    for point in range(len(start)):
        for k in range(count):
            cells[k], taken[k] = 0, weights[k]
        for axis in range(3):
            origin, last = start[point, axis], np.float32(volume.shape[axis] - 1)
            highest, stride = np.int32(volume.shape[axis] - 2), np.int32(strides[axis])
            for k in range(count):
                places[axis, k] = origin + offsets[axis, k]
            for j in range(len(basis)):
                step = basis[j, point, axis]
                for k in range(count):
                    places[axis, k] += step * coefficients[j, k]
            for k in range(count):
                inside = min(max(places[axis, k], zero), last)
                low = min(np.int32(inside), highest)
                taken[k] *= np.float32(abs(places[axis, k] - inside) <= half)
                cells[k] += low * stride
                places[axis, k] = inside - np.float32(low)
        total = zero
        for k in range(count):
            at, u, v, w = min(np.uint32(cells[k]), last_cell), places[0, k], places[1, k], places[2, k]
            a = flat[at] + w * (flat[at + dz] - flat[at])
            b = flat[at + dy] + w * (flat[at + dy + dz] - flat[at + dy])
            c = flat[at + dx] + w * (flat[at + dx + dz] - flat[at + dx])
            d = flat[at + dx + dy] + w * (flat[at + dx + dy + dz] - flat[at + dx + dy])
            near, far = a + v * (b - a), c + v * (d - c)
            total += taken[k] * (near + u * (far - near))
        totals[point] = total
    return totals
