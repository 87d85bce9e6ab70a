"""Smooth vector fields under a Gaussian process prior, and the linear solve that fits two of them to flow.

A field is a cosine series on a box somewhat larger than the grid, with the spectrum of a Matérn kernel as
the prior variance of its terms (Solin and Särkkä 2020). The same terms serve every resolution.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from gpmotion.arrays import Array

S = dict(wave=36.0, length=60.0, power=3.5, its=60)
_MARGIN_MM = 50.0  # between the grid and the box, whose faces force a zero slope


def separable(matrices: list[Array], values: Array) -> Array:
    """Apply one matrix to each of the first three axes of ``values``."""
    order = (2, 1, 0) if matrices[0].shape[0] > matrices[0].shape[1] else (0, 1, 2)
    for axis in order:
        shape = values.shape
        flat = values.reshape(int(np.prod(shape[:axis])), shape[axis], -1)
        values = (matrices[axis] @ flat).reshape(*shape[:axis], -1, *shape[axis + 1 :])
    return values


class CosineSeries:
    """The series for a grid that spans (3,) ``fov_mm``. Terms are (*n_terms, ...) float32."""

    def __init__(self, fov_mm: Array, finest_mm: float) -> None:
        self._fov_mm = fov_mm
        box_mm = fov_mm + 2 * _MARGIN_MM
        wavelength_mm = max(S["wave"], finest_mm)
        self._waves = [np.pi * np.arange(np.ceil(2 * side / wavelength_mm)) / side for side in box_mm]
        squared = sum(wave**2 for wave in np.meshgrid(*self._waves, indexing="ij"))
        spectrum = (1 + S["length"] ** 2 * squared) ** -S["power"]
        self.variance = (spectrum / spectrum.sum()).astype(np.float32)
        """(*n_terms) prior variance of the terms of a field of unit variance."""

    def matrices(self, shape: tuple[int, ...]) -> list[Array]:
        """Per axis, (size, n_terms) values of the terms at the centres of a grid of ``shape``."""
        return [
            (np.cos(np.outer((np.arange(size) + 0.5) / size * fov + _MARGIN_MM, wave)) * np.where(wave, 2**0.5, 1)).astype(np.float32)
            for size, fov, wave in zip(shape, self._fov_mm, self._waves, strict=True)
        ]

    def field(self, terms: Array, shape: tuple[int, ...]) -> Array:
        """(*shape, ...) values of the series."""
        return separable(self.matrices(shape), terms)

    def adjoint(self, values: Array) -> Array:
        """The adjoint of :meth:`field`."""
        return separable([matrix.T.copy() for matrix in self.matrices(values.shape[:3])], values)

    def solve(self, curvature: Array, prior: Array, force: Array, iterations: int) -> Array:
        """Terms t with (Fᵀ curvature F + 1 / prior) t = force, by conjugate gradients.

        ``curvature`` is (*cells, n, n), summed over coarse cells; ``prior`` and ``force`` are (*n_terms, n).
        """
        matrices = self.matrices(curvature.shape[:3])
        transposed = [matrix.T.copy() for matrix in matrices]

        def product(flat: Array) -> Array:
            terms = flat.reshape(force.shape)
            pushed = np.einsum("xyzab,xyzb->xyza", curvature, separable(matrices, terms))
            return (separable(transposed, pushed) + terms / prior).ravel()

        diagonal = separable([each**2 for each in transposed], np.einsum("xyzaa->xyza", curvature).copy())
        scaling = (1 / (S.get("pre", 1) * diagonal + 1 / prior)).ravel()
        size = (force.size, force.size)
        solution, _ = cg(
            LinearOperator(size, product, dtype=np.float32),
            force.ravel(),
            rtol=1e-4,
            maxiter=iterations,
            M=LinearOperator(size, lambda flat: scaling * flat, dtype=np.float32),
        )
        return solution.reshape(force.shape)
