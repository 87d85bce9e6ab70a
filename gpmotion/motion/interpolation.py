"""Compiled resampling in voxel units. Volumes are float32; beyond a face they repeat its values."""

import numpy as np

from gpmotion.arrays import Array
from gpmotion.compiled import compiled

_INVERSE_TOLERANCE = 2e-3  # voxels
_INVERSE_STEPS = 40


@compiled()
def _cell(position: float, size: int) -> tuple[int, np.float32]:
    inside = min(max(np.float32(position), np.float32(0)), np.float32(size - 1))
    low = min(int(inside), size - 2)
    return low, inside - np.float32(low)


@compiled()
def _taps(position: float, size: int) -> tuple[tuple[int, ...], tuple[np.float32, ...]]:
    """Indices and weights of Keys' cubic convolution."""
    low, t = _cell(position, size)
    one, half = np.float32(1), np.float32(0.5)
    s = one - t
    before, after = -half * t * s * s, -half * t * t * s
    weights = (before, s - before - before + after, t - after - after + before, after)
    return (max(low - 1, 0), low, low + 1, min(low + 2, size - 1)), weights


@compiled()
def resample(volume: Array, basis: Array, coefficients: Array) -> Array:
    """``volume`` at x + Σ_j coefficients_j basis_j(x), cubically, for (rank, *shape, 3) ``basis``."""
    nx, ny, nz = volume.shape
    moved = np.empty_like(volume)
    for i in range(nx):
        for j in range(ny):
            for k in range(nz):
                x, y, z = np.float32(i), np.float32(j), np.float32(k)
                for n in range(len(coefficients)):
                    x += coefficients[n] * basis[n, i, j, k, 0]
                    y += coefficients[n] * basis[n, i, j, k, 1]
                    z += coefficients[n] * basis[n, i, j, k, 2]
                (ix, wx), (iy, wy), (iz, wz) = _taps(x, nx), _taps(y, ny), _taps(z, nz)
                z0, z1, z2, z3 = np.uint32(iz[0]), np.uint32(iz[1]), np.uint32(iz[2]), np.uint32(iz[3])
                total = np.float32(0)
                for a in range(4):
                    for b in range(4):
                        p, q = np.uint32(ix[a]), np.uint32(iy[b])
                        total += (wx[a] * wy[b]) * (
                            wz[0] * volume[p, q, z0]
                            + wz[1] * volume[p, q, z1]
                            + wz[2] * volume[p, q, z2]
                            + wz[3] * volume[p, q, z3]
                        )
                moved[i, j, k] = total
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
