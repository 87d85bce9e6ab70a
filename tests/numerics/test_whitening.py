import numpy as np
import pytest

from gpmotion.numerics.whitening import whitening


@pytest.mark.parametrize("size", [1, 40, 173])
def test_the_whitener_inverts_the_cholesky_factor(size):
    rng = np.random.default_rng(size)
    root = rng.standard_normal((size, size)) * np.logspace(0, 3, size)
    covariance = root @ root.T + np.eye(size)
    whitener = whitening(covariance)
    np.testing.assert_allclose(whitener @ np.linalg.cholesky(covariance), np.eye(size), atol=1e-6)
