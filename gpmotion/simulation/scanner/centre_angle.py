"""``centre-angle``: the centre of k-space depends on the spoke's direction, differently in each coil.

Two causes add to the gradient delays. Gradients that play together disturb each other, which displaces the
spoke in k-space; each coil sees that by where it lies. And stray signal, such as unspoiled echoes, gives each
coil a gain in spherical harmonics of the direction, mostly near the centre of the spoke.
"""

from itertools import product

import numpy as np
from scipy import special

from gpmotion.core.arrays import Array
from gpmotion.simulation.realism import generator

_MIXED = np.array([p for p in product(range(3), repeat=3) if sum(p) <= 3 and np.count_nonzero(p) > 1])
_OFFSET_CYCLES = 0.04  # per field of view: the standard deviation of each mixed power's weight
_HARMONICS = {1: 0.6, 2: 0.65, 3: 0.35, 4: 0.3}  # each degree's share of the gain's standard deviation
_POLES = 6  # random axes, about which a degree's harmonics are summed
_GAIN_SD = (0.03, 0.07)  # the range over coils, in log magnitude and in radians alike
_CONFINED_SHARE, _CONFINED_CYCLES = 0.8, 1.5  # a Gaussian's height, and its width per field of view


class CentreAngle:
    """The seed fixes it. Directions are (n, 3) unit vectors along the grid's axes."""

    def __init__(self, seed: int, n_coils: int) -> None:
        rng = generator(seed, "centre-angle")
        self._mixing = rng.normal(0, _OFFSET_CYCLES, (len(_MIXED), 3))
        poles = rng.standard_normal((2, len(_HARMONICS), _POLES, 3))
        self._poles = poles / np.linalg.norm(poles, axis=-1, keepdims=True)
        weights = rng.standard_normal((2, len(_HARMONICS), _POLES, n_coils, 2))
        weights /= np.linalg.norm(weights, axis=2, keepdims=True)
        self._weights = (weights @ [1, 1j]) * rng.uniform(*_GAIN_SD, n_coils)

    def offsets(self, directions: Array) -> Array:
        """(n, 3) cycles per field of view; none along an axis, where one gradient plays alone."""
        return np.prod(directions[:, None] ** _MIXED, axis=-1) @ self._mixing

    def gains(self, directions: Array, cycles: Array) -> Array:
        """(n, n_coils, n_samples) complex64, at (n_samples,) cycles per field of view along the spokes."""
        whole, confined = (self._log_gains(directions, part)[..., None] for part in range(2))
        profile = _CONFINED_SHARE * np.exp(-((cycles / _CONFINED_CYCLES) ** 2) / 2)
        whole_gain = np.exp(np.sqrt(1 - _CONFINED_SHARE**2) * whole)
        return whole_gain.astype(np.complex64) * (1 + confined.astype(np.complex64) * np.float32(profile))

    def _log_gains(self, directions: Array, part: int) -> Array:
        """(n, n_coils) complex."""
        degrees = zip(_HARMONICS.items(), self._poles[part], self._weights[part], strict=True)
        terms = [
            share * np.sqrt(2 * degree + 1) * special.eval_legendre(degree, directions @ poles.T) @ weights
            for (degree, share), poles, weights in degrees
        ]
        return np.sum(terms, axis=0)
