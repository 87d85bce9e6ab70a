"""The prior on organ drift: smooth fields inside the cavity, which slide along its wall."""

import numpy as np
from scipy import ndimage

from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid
from gpmotion.numerics.scales import gradient
from gpmotion.numerics.smooth import CosineSeries, Matern

_PRIOR = Matern(length_mm=90.0, smoothness=1.0, shortest_wave_mm=100.0, margin_mm=60.0)
_N_WAVES = 56
_WALL_MM = 20.0  # within about this distance of the wall, organs cannot move across it


class Waves:
    """The largest terms of a smooth scalar field of unit variance on ``grid``."""

    def __init__(self, grid: Grid) -> None:
        series = CosineSeries(grid.shape, grid.spacing_mm, _PRIOR)
        chosen = np.argsort(-series.variance.ravel(), kind="stable")[:_N_WAVES]
        orders = np.unravel_index(chosen, series.variance.shape)
        self.sizes = np.sqrt(series.variance[orders] / series.variance[orders].sum())
        """(n_waves,) the RMS of each."""
        self._factors = [
            each.take(order, 1) for each, order in zip(series.matrices(grid.shape), orders, strict=True)
        ]
        self._factors[0] *= self.sizes

    def __call__(self, index: Array) -> Array:
        """(n, n_waves) float32 at (n, 3) voxels."""
        x, y, z = (factor.take(along, 0) for factor, along in zip(self._factors, index.T, strict=True))
        return x * y * z


class Drift:
    """One field for each wave and LPS axis, in that order, on ``grid`` with its (*shape) ``cavity``."""

    def __init__(self, grid: Grid, cavity: Array, *, slides: bool = True) -> None:
        """Unless it ``slides``, it may cross the wall too: for runs of spokes, which can show that."""
        self.grid, self.cavity, self.waves = grid, cavity, Waves(grid)
        smooth = ndimage.gaussian_filter(cavity, _WALL_MM / grid.spacing_mm, mode="nearest", truncate=2.5)
        normal = gradient(grid, smooth) * np.float32(slides * _WALL_MM * np.sqrt(2 * np.pi))
        self._normal = normal / np.maximum(np.linalg.norm(normal, axis=0), 1)  # fades away from the wall

    def image_changes(self, slope: Array) -> Array:
        """(3, *shape) for 1 mm along each axis, before the waves, of an image with this (3, *shape) slope."""
        return self.cavity * (self._normal * np.sum(self._normal * slope, axis=0) - slope)

    def at(self, positions_mm: Array) -> Array:
        """(3 n_waves, n, 3) the cavity's layer of each field, at (n, 3) positions."""
        index = np.clip(np.round(self.grid.to_index(positions_mm)), 0, np.array(self.grid.shape) - 1).astype(
            int
        )
        normal = self._normal[:, *index.T].T
        along_wall = np.eye(3, dtype=np.float32) - normal[:, :, None] * normal[:, None]
        return np.einsum("pw,pab->wapb", self.waves(index), along_wall).reshape(-1, len(index), 3)
