"""Coefficients to a dense field and uncertainty map, in one pass over memory."""

import numpy as np

from gpmotion.arrays import Array
from gpmotion.compiled import compiled
from gpmotion.threads import n_threads, parallel_map

_BLOCK = 2048  # values; the two outputs of a block stay in the first-level cache


@compiled(fastmath={"contract", "afn"}, error_model="numpy")
def _expand_range(
    basis: Array, basis_variance: Array, floor: Array, mean: Array, variance: Array,
    field: Array, sd: Array, first: int, last: int,
) -> None:  # fmt: skip
    for start in range(first, last, _BLOCK):
        stop = min(start + _BLOCK, last)
        block_field, block_sd, block_floor = field[start:stop], sd[start:stop], floor[start:stop]
        for i in range(stop - start):
            block_field[i] = 0
            block_sd[i] = block_floor[i]
        for j in range(len(mean)):
            vector, error = basis[j, start:stop], basis_variance[j, start:stop]
            y, v = mean[j], variance[j]
            for i in range(stop - start):
                block_field[i] += y * vector[i]
                block_sd[i] += v * vector[i] * vector[i] + y * y * error[i]
        for i in range(stop - start):
            block_sd[i] = np.sqrt(block_sd[i])


def expand(
    basis: Array, basis_variance: Array, floor_variance: Array, mean: Array, variance: Array
) -> tuple[Array, Array]:
    """Evaluate the two equations of :mod:`gpmotion.motion.model` at every voxel."""
    rank = len(basis)
    if np.shape(mean) != (rank,) or np.shape(variance) != (rank,):
        raise ValueError(f"expected one dynamic's {rank} coefficients, not an array of {np.shape(mean)}")
    field, sd = np.empty((2, floor_variance.size), np.float32)
    arrays = (
        basis.reshape(rank, -1),
        basis_variance.reshape(rank, -1),
        floor_variance.reshape(-1),
        np.asarray(mean, np.float32),
        np.asarray(variance, np.float32),
    )
    edges = np.linspace(0, field.size, n_threads() + 1).astype(int)
    parallel_map(lambda i: _expand_range(*arrays, field, sd, edges[i], edges[i + 1]), range(len(edges) - 1))
    return field.reshape(floor_variance.shape), sd.reshape(floor_variance.shape)
