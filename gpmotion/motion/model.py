"""The low-rank motion model, and its expansion from coefficients to millimetres.

A field lives on the reference (end-exhale) grid: tissue at x has moved to x + d(x), in LPS millimetres.
With coefficients of mean y and variance v, per voxel and axis::

    d   = Σ_j basis_j y_j
    sd² = Σ_j basis_j² v_j + Σ_j basis_variance_j y_j² + floor_variance

The first term of sd² is the paper's; the others are the model's own error, which the paper takes as zero.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from gpmotion.core.arrays import Array, Unit
from gpmotion.core.geometry import Grid


@dataclass(frozen=True, eq=False)
class PointModel:
    """The motion model at a list of points. Coefficients may carry any leading axes."""

    reference_mm: Annotated[Array, Unit("mm")]
    """(n_points, 3) LPS positions on the reference image."""
    basis: Annotated[Array, Unit("1")]
    """(rank, n_points, 3)"""
    basis_variance: Annotated[Array, Unit("1")]
    """(rank, n_points, 3)"""
    floor_variance: Annotated[Array, Unit("mm^2")]
    """(n_points, 3)"""

    def displacement_mm(self, mean: Array) -> Array:
        """(..., n_points, 3) for (..., rank) coefficients."""
        return _combine(mean, self.basis)

    def positions_mm(self, mean: Array) -> Array:
        """(..., n_points, 3) for (..., rank) coefficients."""
        return self.reference_mm + self.displacement_mm(mean)

    def sd_mm(self, mean: Array, variance: Array) -> Array:
        """(..., n_points, 3) standard deviation of each position along each axis."""
        own = _combine(mean**2, self.basis_variance) + self.floor_variance
        return np.sqrt(_combine(variance, self.basis**2) + own)


@dataclass(frozen=True, eq=False)
class MotionModel:
    """Basis fields, scaled so that a coefficient is its field's RMS over solid tissue in mm."""

    grid: Grid
    basis: Annotated[Array, Unit("1")]
    """(rank, *grid.shape, 3) float32."""
    basis_variance: Annotated[Array, Unit("1")]
    """(rank, *grid.shape, 3) float32 variance of the basis fields' error."""
    floor_variance: Annotated[Array, Unit("mm^2")]
    """(*grid.shape, 3) float32 variance of what no coefficient describes."""
    singular_values: Annotated[Array, Unit("mm")]
    """(rank,)"""
    moving: Annotated[Array, Unit("1")]
    """(*grid.shape) bool: solid tissue that moves at least half as far as the tissue that moves most."""

    @property
    def rank(self) -> int:
        return len(self.basis)

    def expand(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """One dynamic's dense field and per-axis standard deviation, each (*grid.shape, 3) float32 mm."""
        from gpmotion.motion.expansion import expand  # numba is slow to import, and only this needs it

        return expand(self.basis, self.basis_variance, self.floor_variance, mean, variance)

    def at(self, positions_mm: Array) -> PointModel:
        """The model at (n_points, 3) reference positions, interpolated linearly."""
        index = np.clip(self.grid.to_index(positions_mm), 0, np.array(self.grid.shape) - 1)
        return PointModel(
            positions_mm,
            _interpolate(self.basis, index),
            _interpolate(self.basis_variance, index),
            _interpolate(self.floor_variance, index),
        )


def _combine(weights: Array, vectors: Array) -> Array:
    flat = weights @ vectors.reshape(len(vectors), -1)
    return flat.reshape(*weights.shape[:-1], *vectors.shape[1:])


def _interpolate(fields: Array, index: Array) -> Array:
    """(..., *shape, 3) fields at (n, 3) indices inside the grid, as (..., n, 3)."""
    low = np.minimum(index.astype(int), np.array(fields.shape[-4:-1]) - 2)
    total = np.zeros((*fields.shape[:-4], len(index), 3))
    for corner in np.ndindex(2, 2, 2):
        i, j, k = (low + corner).T
        weight = np.prod(1 - np.abs(index - low - corner), axis=1)
        total += weight[:, None] * fields[..., i, j, k, :]
    return total
