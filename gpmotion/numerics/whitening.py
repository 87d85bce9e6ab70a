"""The inverse of a Cholesky factor by matrix products, which spares tracking the import of SciPy."""

import numpy as np

from gpmotion.core.arrays import Array

_SMALL = 40


def whitening(covariance: Array) -> Array:
    """The lower triangular W with Wᵀ W the inverse of an (n, n) positive definite ``covariance``."""
    result = np.zeros_like(covariance)
    _fill(result, covariance)
    return result


def _fill(result: Array, covariance: Array) -> None:
    if len(covariance) <= _SMALL:
        result[...] = np.linalg.inv(np.linalg.cholesky(covariance).T).T
        return
    half = len(covariance) // 2
    first, second = result[:half, :half], result[half:, half:]
    _fill(first, covariance[:half, :half])
    below = covariance[half:, :half] @ first.T
    _fill(second, covariance[half:, half:] - below @ below.T)
    np.matmul(second, -below @ first, out=result[half:, :half])
