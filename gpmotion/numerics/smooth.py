"""Smooth fields under a Gaussian process prior.

A field is a cosine series on a box somewhat larger than the grid, with the spectrum of a Matérn kernel as
the prior variance of its terms (Solin and Särkkä 2020). The same terms serve every resolution.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.numerics.compiled import compiled
from gpmotion.numerics.scales import separable

_ITERATIONS = 90


class Matern(NamedTuple):
    """A prior whose spectrum is (1 + length² |k|²)^-(smoothness + 3/2), and where its series is cut."""

    length_mm: float
    smoothness: float
    shortest_wave_mm: float
    margin_mm: float
    """Between the grid and the box, whose faces force a zero slope."""
    tolerance: float
    """Of the solver's residual, relative to the force."""


SMOOTH = Matern(length_mm=55.0, smoothness=2.0, shortest_wave_mm=36.0, margin_mm=50.0, tolerance=1e-4)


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

    def solver(self, curvature: Array) -> Callable[[Array, Array], Array]:
        """From ``prior`` and ``force`` to terms t with (Fᵀ curvature F + 1 / prior) t = force.

        F is :meth:`field` on coarse cells. ``curvature`` is (*cells, n, n); the others are (*n_terms, n).
        """
        transposed = [matrix.T.copy() for matrix in self.matrices(curvature.shape[:3])]
        blocks = np.ascontiguousarray(np.moveaxis(curvature, (3, 4), (0, 1)), np.float32)
        blocks = blocks.reshape(*blocks.shape[:2], -1)
        diagonal = _to_terms([each**2 for each in transposed], np.einsum("aac->ac", blocks).copy())
        tolerance = self._prior.tolerance

        def solve(prior: Array, force: Array) -> Array:
            """By conjugate gradients, scaled by the diagonal."""
            precision, residual = (1 / prior.ravel()).astype(np.float32), force.astype(np.float32).ravel()
            scaling = 1 / (diagonal + precision)
            terms, direction = np.zeros_like(residual), scaling * residual
            left, scaled = float(residual @ residual), float(residual @ direction)
            enough = tolerance**2 * left
            for _ in range(_ITERATIONS):
                if not left > enough:
                    break
                values = _to_cells(transposed, direction).reshape(len(blocks), -1)
                pushed = _to_terms(transposed, _symmetric_product(blocks, values))
                left, scaled = _advance(terms, residual, direction, pushed, precision, scaling, scaled)
            return terms.reshape(force.shape)

        return solve

    def matrices(self, shape: tuple[int, ...]) -> list[Array]:
        """For each axis, the (size, n_terms) values of its cosines."""
        matrices = []
        for size, fov_mm, waves in zip(shape, self._fov_mm, self._waves, strict=True):
            position_mm = (np.arange(size) + 0.5) / size * fov_mm + self._prior.margin_mm
            matrices.append((np.cos(np.outer(position_mm, waves)) * np.where(waves, 2**0.5, 1)).astype("f4"))
        return matrices


def per_cell(matrices: Array, vectors: Array) -> Array:
    """(*cells, n, n) matrices times (*cells, n) vectors."""
    return np.einsum("xyzab,xyzb->xyza", matrices, vectors)


def _to_cells(transposed: list[Array], terms: Array) -> Array:
    """Flat (*n_terms, n) to flat (n, *cells). Each axis goes round to the back, in one long product."""
    for matrix in transposed:
        terms = terms.reshape(len(matrix), -1).T @ matrix
    return terms.ravel()


def _to_terms(transposed: list[Array], values: Array) -> Array:
    """The adjoint of :func:`_to_cells`."""
    for matrix in transposed[::-1]:
        values = matrix @ values.reshape(-1, matrix.shape[1]).T
    return values.ravel()


@compiled()
def _symmetric_product(blocks: Array, vectors: Array) -> Array:
    """(n, n, n_cells) symmetric matrices, of which half is read, times (n, n_cells) vectors."""
    result = np.empty_like(vectors)
    for a in range(len(vectors)):
        for cell in range(vectors.shape[1]):
            result[a, cell] = blocks[a, a, cell] * vectors[a, cell]
        for b in range(a):
            for cell in range(vectors.shape[1]):
                result[a, cell] += blocks[a, b, cell] * vectors[b, cell]
                result[b, cell] += blocks[a, b, cell] * vectors[a, cell]
    return result


@compiled(error_model="numpy")
def _advance(
    terms: Array,
    residual: Array,
    direction: Array,
    pushed: Array,
    precision: Array,
    scaling: Array,
    scaled: float,
) -> tuple[float, float]:
    """One step in place, giving the residual's plain and scaled squares. ``pushed`` lacks the prior."""
    curvature = left = following = np.float32(0)
    for n in range(len(terms)):
        pushed[n] += precision[n] * direction[n]
        curvature += direction[n] * pushed[n]
    step = np.float32(scaled / curvature)
    for n in range(len(terms)):
        terms[n] += step * direction[n]
        residual[n] -= step * pushed[n]
        left += residual[n] * residual[n]
        following += scaling[n] * residual[n] * residual[n]
    kept = np.float32(following / scaled)
    for n in range(len(terms)):
        direction[n] = scaling[n] * residual[n] + kept * direction[n]
    return np.float64(left), np.float64(following)
