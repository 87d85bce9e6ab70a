"""The prior λ‖Ψ x‖₁, with Ψ the detail coefficients of a wavelet transform."""

import numpy as np
import pywt

from gpmotion.core.arrays import Array

_WAVELET = "db2"
_LEVELS = 3


class WaveletPrior:
    """For one image. Each call shifts it anew, in a seeded order, which avoids blocky results."""

    def __init__(self, weight: float) -> None:
        self._weight, self._rng = weight, np.random.default_rng(0)

    def shrink(self, image: Array, step: float) -> Array:
        """Soft-threshold the detail coefficients by ``step`` · λ."""
        shift, threshold = self._rng.integers(2**_LEVELS, size=3), step * self._weight
        levels = min(_LEVELS, pywt.dwtn_max_level(image.shape, _WAVELET))
        coarse, *details = pywt.wavedecn(np.roll(image, shift, (0, 1, 2)), _WAVELET, "periodization", levels)
        for level in details:
            for band in level.values():
                band *= np.maximum(1 - threshold / np.maximum(np.abs(band), 1e-20), 0)
        shrunk = pywt.waverecn([coarse, *details], _WAVELET, "periodization")
        return np.roll(shrunk[tuple(map(slice, image.shape))], -shift, (0, 1, 2))
