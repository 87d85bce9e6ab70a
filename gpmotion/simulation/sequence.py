"""The pulse sequence: three navigators, then 28 golden-means spokes or at once the next three."""

from dataclasses import dataclass

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid

TR_S = 4.8e-3
_PERIOD = 31
_GOLDEN_MEANS = (
    0.465571231876768,
    0.6823278038280193,
)  # the second solves x³ + x = 1; the first is its square


@dataclass(frozen=True, eq=False)
class Sequence:
    """Readouts count from 0, the first that is not noise."""

    grid: Grid
    n_readouts: int
    n_interleaved: int
    """Readouts before the scan turns to navigators only; whole periods."""

    @classmethod
    def plan(cls, grid: Grid, duration_s: float, interleaved_s: float) -> "Sequence":
        """A scan that is interleaved for its first ``interleaved_s``."""
        return cls(grid, round(duration_s / TR_S), _PERIOD * int(np.ceil(interleaved_s / TR_S / _PERIOD)))

    @property
    def radius(self) -> Array:
        """(n_samples,) each sample's place on a spoke in cycles per voxel, twice oversampled."""
        n = max(self.grid.shape)
        return np.arange(-n, n) / (2 * n)

    def navigator_axis(self, readouts: Array) -> Array:
        """(n,) the grid axis that each readout runs along, or -1 for an imaging spoke."""
        place = np.where(
            readouts < self.n_interleaved, readouts % _PERIOD, (readouts - self.n_interleaved) % 3
        )
        feet_head_first = np.abs(self.grid.direction).argmax(axis=1)[::-1]
        return np.where(place < 3, feet_head_first[place % 3], -1)

    def directions(self, readouts: Array) -> Array:
        """(n, 3) unit vectors along the grid's axes; a sample lies at ``radius`` times one."""
        spoke = readouts - 3 * (readouts // _PERIOD + 1)
        height, azimuth = spoke * _GOLDEN_MEANS[0] % 1, 2 * np.pi * (spoke * _GOLDEN_MEANS[1] % 1)
        across = np.sqrt(1 - height**2)
        direction = np.column_stack([across * np.cos(azimuth), across * np.sin(azimuth), height])
        axis = self.navigator_axis(readouts)
        direction[axis >= 0] = np.eye(3)[axis[axis >= 0]]
        return direction
