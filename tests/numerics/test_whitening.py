import numpy as np
import pytest

from gpmotion.numerics.whitening import whitened_squares, whitening


@pytest.mark.parametrize("size", [1, 40, 173])
def test_the_whitener_inverts_the_cholesky_factor(size):
    rng = np.random.default_rng(size)
    root = rng.standard_normal((size, size)) * np.logspace(0, 3, size)
    covariance, rows = root @ root.T + np.eye(size), rng.standard_normal((5, size))
    whitener = whitening(covariance)
    np.testing.assert_allclose(whitener @ np.linalg.cholesky(covariance), np.eye(size), atol=1e-6)
    np.testing.assert_allclose(whitened_squares(rows, whitener), np.sum((rows @ whitener.T) ** 2, axis=1))
