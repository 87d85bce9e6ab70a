"""Removing the folds that a sliding surface leaves on a voxel grid."""

import numpy as np
from scipy import ndimage

from gpmotion.arrays import Array
from gpmotion.geometry import Grid
from gpmotion.motion.warp import jacobian_determinant
from gpmotion.threads import parallel_map

_LEAST_JACOBIAN = 0.15
_ROUNDS = 25


def unfolded(grid: Grid, basis: Array, states: Array) -> Array:
    """(rank, *shape, 3) LPS ``basis``, smoothed only where one of the (n, rank) ``states`` nearly folds."""
    basis = basis.copy()

    def determinant(state: Array) -> Array:
        return jacobian_determinant(grid, np.tensordot(state.astype(np.float32), basis, 1))

    for _ in range(_ROUNDS):
        folding = np.min(parallel_map(determinant, states), axis=0) < _LEAST_JACOBIAN
        if not folding.any():
            break
        near = np.array(np.nonzero(ndimage.maximum_filter(folding, 3)))
        last = np.array(folding.shape)[:, None] - 1
        steps = np.r_[np.eye(3, dtype=int), -np.eye(3, dtype=int)]
        neighbours = [tuple(np.clip(near + step[:, None], 0, last)) for step in steps]
        for _ in range(2):
            basis[:, *near] = (2 * basis[:, *near] + sum(basis[:, *index] for index in neighbours)) / 8
    return basis
