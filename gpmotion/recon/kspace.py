"""Spokes in the form that the engines take: voxel units and density weights."""

import numpy as np

from gpmotion.arrays import Array
from gpmotion.recon.engine import KSpace


def radial_density(k: Array) -> Array:
    """(n_spokes, n_samples) volume of k-space per sample, for spokes of evenly spread directions.

    A shell's volume is shared among the spokes, and between a spoke's two halves where both reach it, so
    asymmetric echoes, centre-out spokes and ramp sampling need no special case.
    """
    direction = k[:, -1] - k[:, 0]
    along = np.vecdot(k, (direction / np.linalg.norm(direction, axis=1, keepdims=True))[:, None])
    step = np.abs(np.gradient(along, axis=1))
    shorter_half = np.minimum(-along[:, :1], along[:, -1:])
    both = np.abs(along) < shorter_half + step / 2
    return 4 * np.pi / len(k) * np.vecdot(k, k) * step * np.where(both, np.float32(0.5), np.float32(1))


def make_kspace(
    shape: tuple[int, ...], spacing_mm: Array, k: Array, samples: Array, *, capped: bool = True
) -> KSpace:
    """Spokes at ``k`` in cycles/mm, for a grid of ``shape`` and ``spacing_mm``.

    Capped weights stop growing where the spokes fall short of Nyquist: that keeps AᴴWA near or below the
    identity, as iterations need. Uncapped weights make the gridded image unbiased at every frequency.
    """
    weights = radial_density(k) * float(np.prod(spacing_mm))
    if capped:
        weights = np.minimum(weights, 0.5 / float(np.prod(shape)))
    return _within_band(shape, k * np.asarray(spacing_mm, np.float32), samples, weights)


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
    return KSpace(shape, np.clip(k, -0.5, 0.5, dtype=np.float32), samples, weights.astype(np.float32))
