"""An exhaustive search for each block's displacement, by semi-global matching.

Coarse voxels blur the liver into the wall that it slides along, and a descent from there keeps the mistake.
So every displacement in a range is tried on sharp images, and neighbouring blocks are asked to agree.
"""

import numpy as np
from scipy import ndimage

from gpmotion.core.arrays import Array

BLOCK_VOXELS = 3
_STEP_COST = 0.08  # of one voxel of disagreement between neighbouring blocks; a perfect match earns 1
_JUMP_COST = 0.5  # the most that any disagreement costs
_CARRIED = 0.5  # the weight of one axis's result in the next, whose rows would else outvote their neighbours
_MAX_COSTS = 1.5e8  # values in memory; past that the range shrinks


def search(fixed: Array, moving: Array, low: Array, high: Array) -> Array:
    """(*n_blocks, 3) whole voxels between (3,) ``low`` ≤ 0 and ``high`` ≥ 0, by which each block has moved.

    Both images have zero local mean and at most unit local variance. Blocks start at voxel 0.
    """
    n_blocks = -(-np.array(fixed.shape) // BLOCK_VOXELS)
    while np.prod(high - low + 1) * n_blocks.prod() > _MAX_COSTS:
        low, high = np.trunc(0.9 * np.array([low, high])).astype(int)
    shape = n_blocks * BLOCK_VOXELS
    extra = shape - fixed.shape
    fixed = np.pad(fixed, np.column_stack([0 * extra, extra]))
    moving = np.pad(moving, np.column_stack([-low, high + extra]))
    cost = np.empty((*(high - low + 1), *n_blocks), np.float32)
    for offset in np.ndindex(cost.shape[:3]):
        product = fixed * moving[tuple(map(slice, offset, offset + shape))]
        for _ in range(3):  # sum the first axis in blocks, and move it to the end
            product = np.moveaxis(product.reshape(-1, BLOCK_VOXELS, *product.shape[1:]).sum(axis=1), 0, -1)
        cost[offset] = product / -(BLOCK_VOXELS**3)
    for axis in range(3):
        cost = _agree(cost, 3 + axis)
    best = np.unravel_index(cost.reshape(-1, *n_blocks).argmin(axis=0), cost.shape[:3])
    return np.stack([ndimage.median_filter(each, 3, mode="nearest") for each in best], axis=-1) + low


def _agree(cost: Array, axis: int) -> Array:
    """The least cost of each whole row of blocks along ``axis``, given one block's displacement."""
    rows = np.ascontiguousarray(np.moveaxis(cost, axis, 0))
    total = rows.copy()
    for order in (range(len(rows)), reversed(range(len(rows)))):
        message = np.zeros_like(rows[0])
        for block in order:
            total[block] += message
            message += rows[block]
            message -= message.min(axis=(0, 1, 2))
            for along in range(3):
                lines = np.moveaxis(message, along, 0)
                for way in (lines, lines[::-1]):
                    for step in range(1, len(way)):
                        np.minimum(way[step], way[step - 1] + _STEP_COST, out=way[step])
            np.minimum(message, _JUMP_COST, out=message)
    return np.moveaxis(total * np.float32(_CARRIED), 0, axis)
