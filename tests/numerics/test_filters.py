"""The compiled filters against SciPy."""

import numpy as np
import pytest
from scipy import ndimage

from gpmotion.numerics.filters import correlate, gaussian, uniform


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
