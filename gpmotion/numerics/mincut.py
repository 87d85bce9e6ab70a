"""Two-label segmentation with the cheapest boundary."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.numerics.compiled import compiled, inner


def segment(inside: Array, cost: Array, tension: Array, iterations: int) -> None:
    """Minimise Σ cost·inside + Σ tension·|Δinside| over 0 ≤ inside ≤ 1, in place (Chambolle and Pock 2011).

    ``tension`` is (3, *shape): the price of a boundary between each voxel and the next along each axis.
    """
    flux = np.zeros((3, *(size + 1 for size in inside.shape)), np.float32)
    _iterate(inside, inside.copy(), flux, cost, tension, np.float32(tension.mean(dtype=float)), iterations)


@compiled()
def _iterate(
    inside: Array, ahead: Array, flux: Array, cost: Array, tension: Array, scale: float, iterations: int
) -> None:
    nx, ny, nz = inside.shape
    dual, primal = scale / np.float32(2), np.float32(1 / 6) / scale
    for _ in range(iterations):
        for i in range(nx):
            for j in range(ny):
                here = ahead[i, j]
                _push(flux[0, i + 1, j], ahead[min(i + 1, nx - 1), j], here, tension[0, i, j], dual)
                _push(flux[1, i, j + 1], ahead[i, min(j + 1, ny - 1)], here, tension[1, i, j], dual)
                _push(flux[2, i, j, 1:], here[1:], here, tension[2, i, j], dual)
                x0, x1, y0, y1 = flux[0, i, j], flux[0, i + 1, j], flux[1, i, j], flux[1, i, j + 1]
                z0, z1, row, price = flux[2, i, j], flux[2, i, j, 1:], inside[i, j], cost[i, j]
                for k in range(nz):
                    divergence = x1[k] - x0[k] + y1[k] - y0[k] + z1[k] - z0[k]
                    value = min(max(row[k] + primal * (divergence - price[k]), np.float32(0)), np.float32(1))
                    here[k] = value + value - row[k]
                    row[k] = value


@inner
def _push(flux: Array, following: Array, here: Array, limit: Array, step: float) -> None:
    for k in range(len(following)):
        flux[k] = min(max(flux[k] + step * (following[k] - here[k]), -limit[k]), limit[k])
