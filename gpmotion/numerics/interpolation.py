"""Compiled resampling in voxel units. Volumes are float32; beyond a face they repeat its values."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.numerics.compiled import compiled, inner
from gpmotion.numerics.simd import load, total, zeros

_INVERSE_TOLERANCE = 2e-3  # voxels
_INVERSE_STEPS = 40


@inner
def _cell(position: float, size: int) -> tuple[int, np.float32]:
    inside = min(max(np.float32(position), np.float32(0)), np.float32(size - 1))
    low = min(int(inside), size - 2)
    return low, inside - np.float32(low)


def resample(volume: Array, basis: Array, coefficients: Array) -> Array:
    """``volume`` at x + Σ_j coefficients_j basis_j(x), cubically, for (rank, *shape, 3) ``basis``."""
    if basis.shape != (len(coefficients), *volume.shape, 3):
        raise ValueError(f"fields of {basis.shape} cannot move a volume of {volume.shape}")
    padded = np.pad(np.ascontiguousarray(volume, np.float32), (1, 2), "edge")
    return _resample(padded, np.ascontiguousarray(basis, np.float32), coefficients.astype(np.float32))


@compiled()
def _resample(padded: Array, basis: Array, coefficients: Array) -> Array:
    """Three passes over each line of voxels, so that the first two are simple enough to be vectorised."""
    _, nx, ny, nz, _ = basis.shape
    x_stride, y_stride = (ny + 3) * (nz + 3), nz + 3
    lines = basis.reshape(len(basis), nx, ny, 3 * nz)
    moved = np.empty((nx, ny, nz), np.float32)
    shift, cells, taps = (
        np.empty(3 * nz, np.float32),
        np.empty(3 * nz, np.int32),
        np.empty((3 * nz, 4), np.float32),
    )
    here, last = np.empty(3 * nz, np.float32), np.empty(3 * nz, np.float32)
    for k in range(nz):
        here[3 * k + 2], last[3 * k], last[3 * k + 1], last[3 * k + 2] = k, nx - 1, ny - 1, nz - 1
    one, half = np.float32(1), np.float32(0.5)
    for i in range(nx):
        for j in range(ny):
            for k in range(nz):
                here[3 * k], here[3 * k + 1] = i, j
            for m in range(3 * nz):
                shift[m] = 0
            for n in range(len(coefficients)):
                for m in range(3 * nz):
                    shift[m] += coefficients[n] * lines[n, i, j, m]
            for m in range(3 * nz):  # Keys' cubic convolution
                position = min(max(here[m] + shift[m], np.float32(0)), last[m])
                low = np.floor(position)
                t, s = position - low, one - (position - low)
                before, after = -half * t * s * s, -half * t * t * s
                cells[m] = np.int32(low)
                taps[m, 0], taps[m, 1] = before, s - before - before + after
                taps[m, 2], taps[m, 3] = t - after - after + before, after
            for k in range(nz):
                start = cells[3 * k] * x_stride + cells[3 * k + 1] * y_stride + cells[3 * k + 2]
                start = min(max(start, 0), padded.size - 3 * (x_stride + y_stride) - 4)  # even for NaN
                column = zeros(4)
                for a in range(4):
                    plane = zeros(4)
                    for b in range(4):
                        plane += taps[3 * k + 1, b] * load(padded, start + a * x_stride + b * y_stride, 4)
                    column += taps[3 * k, a] * plane
                moved[i, j, k] = total(column * load(taps, 4 * (3 * k + 2), 4))
    return moved


@compiled()
def invert(field: Array) -> Array:
    """The (*shape, 3) e with e(y) + field(y + e(y)) = 0, for a linearly interpolated ``field``.

    A fixed-point iteration that starts from the previous voxel's answer and shortens its step where the
    field stretches too much for the plain one.
    """
    nx, ny, nz, _ = field.shape
    inverse = np.empty_like(field)
    one = np.float32(1)
    for i in range(nx):
        for j in range(ny):
            ex, ey, ez = -field[i, j, 0, 0], -field[i, j, 0, 1], -field[i, j, 0, 2]
            for k in range(nz):
                step, best, last = one, np.float32(1e30), np.float32(1e30)
                for _ in range(_INVERSE_STEPS):
                    (p, u), (q, v), (r, w) = _cell(i + ex, nx), _cell(j + ey, ny), _cell(k + ez, nz)
                    rx, ry, rz = ex, ey, ez
                    for a in range(2):
                        for b in range(2):
                            plane = (u if a else one - u) * (v if b else one - v)
                            for c in range(2):
                                weight = plane * (w if c else one - w)
                                m, n, o = np.uint32(p + a), np.uint32(q + b), np.uint32(r + c)
                                rx += weight * field[m, n, o, 0]
                                ry += weight * field[m, n, o, 1]
                                rz += weight * field[m, n, o, 2]
                    error = rx * rx + ry * ry + rz * rz
                    if error < best:
                        best = error
                        inverse[i, j, k, 0], inverse[i, j, k, 1], inverse[i, j, k, 2] = ex, ey, ez
                    if error < _INVERSE_TOLERANCE**2:
                        break
                    if error > np.float32(0.9) * last:
                        step = max(np.float32(0.6) * step, np.float32(0.2))
                    last = error
                    ex, ey, ez = ex - step * rx, ey - step * ry, ez - step * rz
    return inverse
