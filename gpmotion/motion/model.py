"""The low-rank motion model, and its expansion from coefficients to millimetres.

A field lives on the reference (end-exhale) grid: tissue at x has moved to x + d(x), in LPS millimetres.
With coefficients of mean y and variance v, per voxel and axis::

    d   = Σ_j basis_j y_j
    sd² = Σ_j basis_j² v_j + Σ_j basis_variance_j y_j² + floor_variance

The first term of sd² is the paper's; the others are the model's own error, which the paper takes as zero.
The last modes are the slow ones of :mod:`gpmotion.motion.slow`. Their v is zero, and the second term holds
their error.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, ClassVar

import numpy as np

from gpmotion.core.arrays import Array, Unit, since
from gpmotion.core.geometry import Grid
from gpmotion.motion.slow import SlowModes, on_voxels

_SPARSE = 7  # every seventh voxel is enough for a mean over tissue
_MOST_POINTS = 2000  # and so are about this many, where slow modes make each one dear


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
    """The basis: fields that the training scan showed, and after them the slow modes."""

    STORED_AS: ClassVar = {"fields": "basis", "field_variance": "basis_variance"}

    grid: Grid
    fields: Annotated[Array, Unit("1")]
    """(n_fields, *grid.shape, 3) float32, scaled so that a coefficient is the RMS over solid tissue in mm."""
    field_variance: Annotated[Array, Unit("1")]
    """(n_fields, *grid.shape, 3) float32 variance of the fields' error."""
    floor_variance: Annotated[Array, Unit("mm^2")]
    """(*grid.shape, 3) float32 variance of what no coefficient describes."""
    singular_values: Annotated[Array, Unit("mm")]
    """(n_fields,)"""
    moving: Annotated[Array, Unit("1")]
    """(*grid.shape) bool: solid tissue that moves at least half as far as the tissue that moves most."""
    cavity: Annotated[Array, Unit("1")] = since(2, np.empty(0, np.float32))
    """(*grid.shape) float32, 1 inside the sliding surface and 0 in the body wall; empty without ``slow``."""
    slow: SlowModes | None = since(2, None)

    @property
    def rank(self) -> int:
        """The number of coefficients, the slow modes' included."""
        return len(self.fields) + (len(self.slow.names) if self.slow else 0)

    def columns(self, *names: str) -> list[int]:
        """Where the coefficients of the slow modes with these names stand."""
        known = self.slow.names if self.slow else []
        return [len(self.fields) + j for name in names for j, each in enumerate(known) if each == name]

    def as_in_training(self, values: Array) -> Array:
        """(..., rank) from the fields' (..., n_fields) means or variances: zero for every slow mode."""
        return np.concatenate([values, np.zeros((*values.shape[:-1], self.rank - len(self.fields)))], axis=-1)

    @cached_property
    def basis(self) -> Array:
        """(rank, *grid.shape, 3). It is large: :meth:`at` and :meth:`expand` do without it."""
        return self._with_slow(self.fields, self.slow.layers) if self.slow else self.fields

    @cached_property
    def basis_variance(self) -> Array:
        """(rank, *grid.shape, 3), as large."""
        return self._with_slow(self.field_variance, self.slow.variance) if self.slow else self.field_variance

    def _with_slow(self, fields: Array, layers: Array) -> Array:
        return np.stack([*fields, *(on_voxels(each, self.cavity) for each in layers)])

    def expand(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        """One dynamic's dense field and per-axis standard deviation, each (*grid.shape, 3) float32 mm."""
        from gpmotion.motion.expansion import expand  # numba is slow to import, and only this needs it

        if np.shape(mean) != (self.rank,) or np.shape(variance) != (self.rank,):
            raise ValueError(
                f"expected one dynamic's {self.rank} coefficients, not an array of {np.shape(mean)}"
            )
        if not self.slow:
            return expand(self.fields, self.field_variance, self.floor_variance, mean, variance)
        n = len(self.fields)
        slow = np.asarray(mean[n:], np.float32)
        floor = self.floor_variance + on_voxels(np.tensordot(slow**2, self.slow.variance, 1), self.cavity)
        field, sd = expand(self.fields, self.field_variance, floor, mean[:n], variance[:n])
        field += on_voxels(np.tensordot(slow, self.slow.layers, 1), self.cavity)
        return field, sd

    @cached_property
    def tissue(self) -> PointModel:
        """The model at a sample of the moving tissue."""
        voxels = np.argwhere(self.moving)
        step = max(_SPARSE, len(voxels) // _MOST_POINTS if self.slow else 0)
        return self.at(self.grid.to_patient(voxels[::step]))

    def at(self, positions_mm: Array) -> PointModel:
        """The model at (n_points, 3) reference positions, interpolated linearly."""
        last = np.array(self.grid.shape) - 1
        index = np.clip(self.grid.to_index(positions_mm), 0, last)
        parts = [_interpolate(each, index) for each in (self.fields, self.field_variance)]
        if self.slow:
            cavity = _interpolate(self.cavity[..., None], index)
            knots = index / last * (np.array(self.slow.layers.shape[1:4]) - 1)
            for j, layers in enumerate((self.slow.layers, self.slow.variance)):
                inner, outer = np.split(_interpolate(layers, knots), 2, axis=-1)
                parts[j] = np.r_[parts[j], outer + cavity * (inner - outer)]
        return PointModel(positions_mm, parts[0], parts[1], _interpolate(self.floor_variance, index))


def _combine(weights: Array, vectors: Array) -> Array:
    flat = weights @ vectors.reshape(len(vectors), -1)
    return flat.reshape(*weights.shape[:-1], *vectors.shape[1:])


def _interpolate(fields: Array, index: Array) -> Array:
    """(..., *shape, m) fields at (n, 3) indices inside the grid, as (..., n, m)."""
    low = np.minimum(index.astype(int), np.array(fields.shape[-4:-1]) - 2)
    total = np.zeros((*fields.shape[:-4], len(index), fields.shape[-1]))
    for corner in np.ndindex(2, 2, 2):
        i, j, k = (low + corner).T
        weight = np.prod(1 - np.abs(index - low - corner), axis=1)
        total += weight[:, None] * fields[..., i, j, k, :]
    return total
