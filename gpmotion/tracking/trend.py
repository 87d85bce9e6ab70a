"""Breathing is smooth in time, so triplets that follow closely on each other share out their noise.

Each input is an integrated random walk, which is what a Matérn-3/2 process looks like over short times. Its
rate changes as much as in the training scan. This is its Kalman filter in the steady state.
"""

import math
from functools import lru_cache

import numpy as np

from gpmotion.artifacts.model import Breathing
from gpmotion.core.arrays import Array

_FARTHEST = 2.5  # of the noise's standard deviation: no estimate lies further from its own triplet's reading
_LONGEST_S = 0.05  # between triplets; over more, there is little to gain


class Trend:
    def __init__(self, breathing: Breathing) -> None:
        bends_mm2 = np.mean(np.diff(breathing.mean, 2, axis=0) ** 2, axis=0)
        self._density = tuple(1.5 * bends_mm2 / breathing.period_s**3)  # mm²/s³ of the acceleration
        self._value = self._rate = np.zeros(len(bends_mm2))

    def follow(self, inputs: Array, noise_mm2: Array, gap_s: float) -> Array:
        """The estimate from these (n_fields,) inputs, of that variance, and those up to ``gap_s`` before."""
        if not 0 < gap_s < _LONGEST_S:
            self._value, self._rate = inputs, 0 * inputs
            return inputs
        kept, turned, most = _gains(self._density, noise_mm2.tobytes(), round(gap_s, 4))
        innovation = inputs - self._value - gap_s * self._rate
        self._value = inputs - np.minimum(np.maximum(kept * innovation, -most), most)
        self._rate = self._rate + turned * innovation
        return self._value


@lru_cache(64)
def _gains(density: tuple[float, ...], noise: bytes, gap_s: float) -> tuple[Array, Array, Array]:
    """One less the value's gain; the rate's gain; and the furthest that an estimate may lag, in mm."""
    noise_mm2 = np.frombuffer(noise)
    index = np.sqrt(np.array(density) * gap_s**3 / (noise_mm2 + 1e-12))
    root = 4 / (4 + index + np.sqrt(8 * index + index**2))
    return root**2, 2 * (1 - root) ** 2 / max(gap_s, math.ulp(1)), _FARTHEST * np.sqrt(noise_mm2)
