"""Spokes in the form that the engines take: voxel units and density weights."""

from collections.abc import Callable

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.numerics.compiled import compiled
from gpmotion.recon.engine import KSpace
from gpmotion.sequences.radial import radial_density

_CAP_CELLS = 1.4  # per cell of k-space; a lone spoke then gets a weight of about one
_CAP_PASSES = 2


def make_kspace(
    shape: tuple[int, ...],
    spacing_mm: Array,
    k: Array,
    samples: Array,
    *,
    capped: bool = True,
    density: Callable[[Array], Array] = radial_density,
) -> KSpace:
    """Spokes at ``k`` in cycles/mm, for a grid of ``shape`` and ``spacing_mm``.

    Capped weights are cut back wherever they would make up for missing spokes: that keeps AᴴWA near
    the identity, as iterations need. Uncapped weights make the gridded image unbiased.
    """
    weights = density(k) * float(np.prod(spacing_mm))
    data = _within_band(shape, k * np.asarray(spacing_mm, np.float32), samples, weights)
    if capped:
        np.maximum(data.weights, 0, out=data.weights)  # the density is negative where spokes overlap at k = 0
        _cap(
            data.k.reshape(-1, 3), data.weights.reshape(-1), np.ceil(_CAP_CELLS * np.array(shape)).astype(int)
        )
    return data


@compiled()
def _cap(k: Array, weights: Array, cells: Array) -> None:
    """Pipe and Menon's iteration with a triangular kernel, allowed only to lower the weights."""
    for _ in range(_CAP_PASSES):
        density = np.zeros((cells[0] + 2, cells[1] + 2, cells[2] + 2), np.float32)
        for gather in (False, True):
            for n in range(len(k)):
                x, y, z = (k[n, 0] + 0.5) * cells[0], (k[n, 1] + 0.5) * cells[1], (k[n, 2] + 0.5) * cells[2]
                total = 0.0
                for a in range(int(x), int(x) + 2):
                    for b in range(int(y), int(y) + 2):
                        for c in range(int(z), int(z) + 2):
                            share = (1 - abs(x - a)) * (1 - abs(y - b)) * (1 - abs(z - c))
                            if gather:
                                total += share * density[a, b, c]
                            else:
                                density[a, b, c] += share * weights[n]
                weights[n] /= max(total * cells[0] * cells[1] * cells[2], 1.0)


def low_resolution(data: KSpace, step: Array, shape: tuple[int, ...]) -> KSpace:
    """The same spokes for a grid of ``shape`` whose voxels are (3,) ``step`` times as long."""
    nearest = np.min(np.vecdot(data.k, data.k), axis=0)
    kept = np.flatnonzero(nearest < 0.75 / np.min(step) ** 2)
    span = slice(kept[0], kept[-1] + 1)
    k = data.k[:, span] * np.asarray(step, np.float32)
    return _within_band(shape, k, data.samples[:, :, span], data.weights[:, span])


def _within_band(shape: tuple[int, ...], k: Array, samples: Array, weights: Array) -> KSpace:
    inside = np.abs(k) <= 0.5 + 1e-4
    weights = weights * (inside[..., 0] & inside[..., 1] & inside[..., 2])
    return KSpace(
        shape,
        np.ascontiguousarray(np.clip(k, -0.5, 0.5), np.float32),
        samples,
        np.ascontiguousarray(weights, np.float32),
    )
