"""Both engines on the one real scan that we have."""

import numpy as np
import pytest
from scipy import ndimage

from scripts.accuracy.xenon_lungs import difference, gas_spokes, reconstruct
from tests.support import PUBLIC_DATA, needs_public_data


@needs_public_data
@pytest.mark.bart
def test_both_engines_show_two_lungs_and_agree():
    grid, spokes = gas_spokes(PUBLIC_DATA / "ismrmrd" / "demo_dixon.h5", matrix=32)
    images = [reconstruct(grid, spokes, name) for name in ("builtin", "bart")]
    assert difference(*images) < 0.1
    for image in images:
        gas = image > 0.25 * np.percentile(image, 99.5)
        assert image[gas].mean() > 8 * image[~ndimage.binary_dilation(gas, iterations=2)].mean()
        labels = ndimage.label(ndimage.binary_opening(gas))[0]
        litres = np.sort(np.bincount(labels.ravel())[1:])[::-1] * grid.spacing_mm.prod() / 1e6
        assert 0.5 < litres[1] <= litres[0] < 3.5
        assert litres[2:].sum() < 0.2
