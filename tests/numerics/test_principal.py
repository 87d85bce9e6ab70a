"""Every way to the principal axes against NumPy's singular value decomposition."""

import numpy as np
import pytest

from gpmotion.numerics import principal


@pytest.mark.parametrize(
    ("shape", "count"), [((400, 450), 5), ((450, 400), 20), ((60, 40), 30), ((40, 60), 30)]
)
@pytest.mark.parametrize("large", [100, 10_000])
def test_the_axes_are_the_leading_singular_vectors(monkeypatch, shape, count, large):
    monkeypatch.setattr(principal, "_LARGE", large)
    left, _, right = np.linalg.svd(np.random.default_rng(0).standard_normal(shape), full_matrices=False)
    series = (left / (1 + np.arange(len(right))) ** 2 @ right).astype(np.float32)
    axes = principal.principal_axes(series, count)
    np.testing.assert_allclose(np.abs(right[:count] @ axes), np.eye(count), atol=1e-3)


@pytest.mark.parametrize("rank", [0, 2])
def test_more_axes_than_the_series_have_are_orthonormal_and_repeat(rank):
    series = np.zeros((220, 200))
    series[:, :rank] = np.random.default_rng(0).standard_normal((220, rank))
    axes = principal.principal_axes(series, 4)
    np.testing.assert_allclose(axes.T @ axes, np.eye(4), atol=1e-9)
    np.testing.assert_allclose(series @ axes @ axes.T, series, atol=1e-9)
    np.testing.assert_array_equal(axes, principal.principal_axes(series, 4))
