"""The voxel grid that places a volume in the patient.

Volumes are indexed ``[read, phase, slice]``. Positions and displacements are patient LPS millimetres, with
the three components on the last axis.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from gpmotion.core.arrays import Array, Unit


@dataclass(frozen=True, eq=False)
class Grid:
    """A regular grid of any orientation and handedness."""

    shape: tuple[int, ...]
    spacing_mm: Annotated[Array, Unit("mm")]
    """(3,)"""
    centre_mm: Annotated[Array, Unit("mm")]
    """(3,) LPS position of the voxel with index ``shape // 2``."""
    direction: Annotated[Array, Unit("1")]
    """(3, 3) orthonormal; column ``i`` is the LPS direction of array axis ``i``."""

    @property
    def fov_mm(self) -> Array:
        """(3,) field of view along the array axes."""
        return np.array(self.shape) * self.spacing_mm

    @property
    def axes_mm(self) -> Array:
        """(3, 3); column ``i`` is the LPS step from one voxel to the next along array axis ``i``."""
        return self.direction * self.spacing_mm

    @property
    def origin_mm(self) -> Array:
        """(3,) LPS position of the voxel with index 0."""
        return self.centre_mm - self.axes_mm @ (np.array(self.shape) // 2)

    @property
    def feet_head(self) -> int:
        """The array axis that lies nearest to the patient's feet-head direction."""
        return int(np.argmax(np.abs(self.direction[2])))

    def to_patient(self, index: Array) -> Array:
        """(..., 3) continuous indices to LPS millimetres."""
        return index @ self.axes_mm.T + self.origin_mm

    def to_index(self, position_mm: Array) -> Array:
        """(..., 3) LPS millimetres to continuous indices."""
        return self.to_voxels(position_mm - self.origin_mm)

    def to_voxels(self, displacement_mm: Array) -> Array:
        """(..., 3) LPS displacements to voxels along the array axes."""
        return displacement_mm @ np.linalg.inv(self.axes_mm).T

    def positions_mm(self) -> Array:
        """(*shape, 3) LPS position of every voxel."""
        return self.to_patient(np.moveaxis(np.indices(self.shape, dtype=float), 0, -1))

    def contains(self, position_mm: Array) -> Array:
        """(...,) whether each of (..., 3) positions lies within a voxel of the grid."""
        index = self.to_index(position_mm)
        return np.all((index >= -0.5) & (index <= np.array(self.shape) - 0.5), axis=-1)
