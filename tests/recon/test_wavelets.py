"""The compiled shrinkage against PyWavelets."""

import numpy as np
import pytest
import pywt

from gpmotion.recon.wavelets import WaveletPrior


@pytest.mark.parametrize("shape", [(24, 28, 32), (27, 13, 25), (5, 8, 8)])
def test_shrinkage_matches_pywavelets(shape):
    image = np.random.default_rng(1).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]
    shift, levels = np.random.default_rng(0).integers(8, size=3), min(3, pywt.dwtn_max_level(shape, "db2"))
    coarse, *details = pywt.wavedecn(np.roll(image, shift, (0, 1, 2)), "db2", "periodization", levels)
    details = [{name: pywt.threshold(band, 0.8) for name, band in level.items()} for level in details]
    shrunk = pywt.waverecn([coarse, *details], "db2", "periodization")[tuple(map(slice, shape))]
    expected = np.roll(shrunk, -shift, (0, 1, 2))
    np.testing.assert_allclose(WaveletPrior(0.4).shrink(image, 2), expected, atol=1e-5)
