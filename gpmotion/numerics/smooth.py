"""Smooth fields under a Gaussian process prior.

A field is a cosine series on a box somewhat larger than the grid, with the spectrum of a Matérn kernel as
the prior variance of its terms (Solin and Särkkä 2020). The same terms serve every resolution.
"""

from typing import NamedTuple

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.numerics.scales import separable


class Matern(NamedTuple):
    """A prior whose spectrum is (1 + length² |k|²)^-(smoothness + 3/2), and where its series is cut."""

    length_mm: float
    smoothness: float
    shortest_wave_mm: float
    margin_mm: float
    """Between the grid and the box, whose faces force a zero slope."""


SMOOTH = Matern(length_mm=55.0, smoothness=2.0, shortest_wave_mm=36.0, margin_mm=50.0)


class CosineSeries:
    """The series for a grid of ``shape`` and ``spacing_mm``. Terms are (*n_terms, ...) float32."""

    def __init__(self, shape: tuple[int, ...], spacing_mm: Array, prior: Matern = SMOOTH) -> None:
        self._fov_mm, self._prior = spacing_mm * shape, prior
        box_mm = self._fov_mm + 2 * prior.margin_mm
        counts = np.ceil(2 * box_mm / np.maximum(prior.shortest_wave_mm, 4 * spacing_mm))
        self._waves = [np.pi * np.arange(count) / side for count, side in zip(counts, box_mm, strict=True)]
        squared = np.sum(np.square(np.meshgrid(*self._waves, indexing="ij")), axis=0)
        spectrum = (1 + prior.length_mm**2 * squared) ** -(prior.smoothness + 1.5)
        self.variance: Array = (spectrum / spectrum.sum()).astype(np.float32)
        """(*n_terms) prior variance of the terms of a field of unit variance."""

    def field(self, terms: Array, shape: tuple[int, ...]) -> Array:
        """(*shape, ...) values of the series, at any resolution."""
        return separable(self.matrices(shape), terms)

    def longer_than(self, wave_mm: float) -> Array:
        """(*n_terms) true for the terms whose waves are at least this long along every axis."""
        return np.max(np.meshgrid(*self._waves, indexing="ij"), axis=0) * wave_mm <= 2 * np.pi

    def adjoint(self, values: Array) -> Array:
        """The adjoint of :meth:`field`."""
        return separable([matrix.T.copy() for matrix in self.matrices(values.shape[:3])], values)

    def angles(self, shape: tuple[int, ...]) -> list[Array]:
        """For each axis, the (size,) phases of its first wave. Term n goes through n times as much."""
        margin_mm = self._prior.margin_mm
        return [
            np.pi * ((np.arange(size) + 0.5) / size * fov_mm + margin_mm) / (fov_mm + 2 * margin_mm)
            for size, fov_mm in zip(shape, self._fov_mm, strict=True)
        ]

    def matrices(self, shape: tuple[int, ...]) -> list[Array]:
        """For each axis, the (size, n_terms) values of its cosines."""
        return [
            (np.cos(np.outer(angles, range(len(waves)))) * np.where(waves, 2**0.5, 1)).astype(np.float32)
            for angles, waves in zip(self.angles(shape), self._waves, strict=True)
        ]


def per_cell(matrices: Array, vectors: Array) -> Array:
    """(*cells, n, n) matrices times (*cells, n) vectors."""
    return np.einsum("xyzab,xyzb->xyza", matrices, vectors)
