"""The one adapter to SimpleITK's images, whose arrays run in the opposite axis order to ours."""

import numpy as np
import SimpleITK as sitk

from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid


def to_itk(grid: Grid, volume: Array) -> sitk.Image:
    """A (*grid.shape) volume or (*grid.shape, 3) LPS field as an image with its geometry."""
    image = sitk.GetImageFromArray(np.ascontiguousarray(volume.swapaxes(0, 2)), isVector=volume.ndim == 4)
    image.SetSpacing(np.asarray(grid.spacing_mm, float).tolist())
    image.SetOrigin(grid.origin_mm.tolist())
    image.SetDirection(np.asarray(grid.direction, float).ravel().tolist())
    return image


def from_itk(image: sitk.Image) -> tuple[Grid, Array]:
    """A 3D image's grid and its values."""
    shape = tuple(image.GetSize())
    centre_mm = np.array(image.TransformIndexToPhysicalPoint([size // 2 for size in shape]))
    grid = Grid(shape, np.array(image.GetSpacing()), centre_mm, np.reshape(image.GetDirection(), (3, 3)))
    return grid, np.ascontiguousarray(sitk.GetArrayFromImage(image).swapaxes(0, 2))
