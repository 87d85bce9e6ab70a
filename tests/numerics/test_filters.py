"""The compiled filters and the solver against SciPy and NumPy."""

import numpy as np
import pytest
from scipy import ndimage

from gpmotion.numerics.filters import correlate, gaussian, uniform
from gpmotion.numerics.smooth import SMOOTH, CosineSeries


@pytest.mark.parametrize("shape", [(5, 2, 7), (9, 37, 41), (1, 6, 33, 3)])
@pytest.mark.parametrize("kind", [np.float32, np.complex64])
def test_filters_match_scipys(shape, kind):
    values = np.random.default_rng(0).random((*shape[::-1], 2), np.float32).view(np.complex64)[..., 0].T
    values = values if kind is np.complex64 else values.real
    sigma, taps = (2.5, 0.45, 1, 0)[: len(shape)], np.array([1, -8, 0, 8, -1]) / 12
    pairs = [
        (gaussian(values, sigma), ndimage.gaussian_filter(values, sigma)),
        (gaussian(values, 1.2, truncate=2.5), ndimage.gaussian_filter(values, 1.2, truncate=2.5)),
        (uniform(values, 3), ndimage.uniform_filter(values, 3)),
        (correlate(values, taps, -2, nearest=True), ndimage.correlate1d(values, taps, -2, mode="nearest")),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=1e-6, strict=True)


def test_the_solver_meets_its_equation():
    rng, cells = np.random.default_rng(0), (5, 4, 6)
    series = CosineSeries(cells, np.full(3, 30.0), SMOOTH)
    roots = rng.standard_normal((*cells, 2, 2), np.float32)
    curvature, prior = roots @ roots.mT, np.repeat(series.variance[..., None], 2, axis=-1)
    force, solve = rng.standard_normal(prior.shape, np.float32), series.solver(curvature)
    terms = solve(prior, force)
    pushed = series.adjoint((curvature @ series.field(terms, cells)[..., None])[..., 0]) + terms / prior
    assert np.linalg.norm(pushed - force) < 2 * SMOOTH.tolerance * np.linalg.norm(force)
    assert not solve(prior, 0 * force).any()
