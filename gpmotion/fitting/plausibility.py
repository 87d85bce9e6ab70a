"""Signs, in a fitted motion model, that it should not be trusted."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid
from gpmotion.fitting.lowrank import TISSUE, LowRank
from gpmotion.motion.warp import jacobian_determinant
from gpmotion.numerics.threads import parallel_map

_MOVING_SHARE = 0.5  # of the largest motion: the diaphragm and the organs beside it
_LARGEST_PERCENTILE = 98  # stands for the largest motion, clear of stray voxels


def moving_tissue(fit: LowRank) -> Array:
    """(*shape) solid tissue that moves at least half as far, at inhale, as the tissue that moves most."""
    distance_mm = np.linalg.norm(fit.field_mm(-1), axis=-1)
    solid = fit.reference > TISSUE
    return solid & (distance_mm >= _MOVING_SHARE * np.percentile(distance_mm[solid], _LARGEST_PERCENTILE))


def jacobian_ranges(grid: Grid, fit: LowRank) -> Array:
    """(n_bins, 2) least and greatest Jacobian determinant in solid tissue."""
    solid = fit.reference > TISSUE

    def extremes(index: int) -> tuple[float, float]:
        determinant = jacobian_determinant(grid, fit.field_mm(index))[solid]
        return determinant.min(), determinant.max()

    return np.array(parallel_map(extremes, range(len(fit.coefficients))), float)


def warnings_about(fit: LowRank, moving: Array, jacobians: Array, sure_of_exhale: bool) -> list[str]:
    """Each in plain words, with its remedy."""
    found = []
    if (upward_mm := float(fit.field_mm(-1)[moving][:, 2].mean())) > 0:
        found.append(
            f"inhaling moves the diaphragm {upward_mm:.1f} mm toward the head, so the data are probably "
            "mirrored and all motion reversed: check the sign convention and the orientation in [scan]"
        )
    elif not sure_of_exhale:
        found.append(
            "the data may be mirrored, with inhaling moving the diaphragm toward the head: the body does not "
            "widen, or the patient does not dwell, as expected. Check in the report that the lungs are at "
            "the head and the reference is exhale; if not, set the sign convention or orientation in [scan]"
        )
    if folded := int(np.sum(jacobians[:, 0] <= 0)):
        found.append(
            f"the field folds in {folded} of {len(jacobians)} bins (Jacobian down to {jacobians.min():.2f}): "
            "look at the report before using this model"
        )
    return found
