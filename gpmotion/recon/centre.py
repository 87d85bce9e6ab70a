"""The centre of k-space, where thousands of spokes sample one smooth function per coil.

The body is no larger than about the field of view, so within 1.5 cycles per field of view of k = 0 a coil's
signal is a short series, with u = 2π σ k for a body of width σ:

    S(k) = exp(-|u|²/2) Σ c_lmn u_x^l u_y^m u_z^n / √(l! m! n!)

A ridge on the coefficients makes that a Gaussian process whose kernel is the body's spectrum. Whatever the
spokes hold beyond the series is motion, noise, or an error of the scanner.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from gpmotion.core.arrays import Array

REACH = 1.5  # cycles per field of view
_HALF_WINDOW = 3  # samples on either side of the echo, at most
_DEGREE = 8
_BODY = 0.17  # fields of view: the standard deviation of tissue's position along an axis
SUPPLE = 1e-6  # a stiffness that settles the terms which a few radii leave open, and no others
_POWERS = [each for each in itertools.product(range(_DEGREE + 1), repeat=3) if sum(each) <= _DEGREE]
_RAISED = np.array([
    [_POWERS.index(up) if (up := tuple(np.add(each, axis))) in _POWERS else len(_POWERS) for each in _POWERS]
    for axis in np.eye(3, dtype=int)
])  # fmt: skip


@dataclass(frozen=True, eq=False)
class EchoWindow:
    """A few samples about the echo of each of n spokes."""

    index: Array
    """(n, m) their places in the readout."""
    inside: Array
    """(n, m) false where the readout does not reach that far."""

    @classmethod
    def about_echo(cls, k: Array) -> "EchoWindow":
        """From (n, n_samples, 3) positions in cycles per field of view."""
        squared = np.einsum("nsi,nsi->ns", k, k)
        echo = squared.argmin(axis=1)
        near = squared - squared.min(axis=1, keepdims=True) < (1.1 * REACH) ** 2
        half = np.median(np.max(near * np.abs(np.arange(k.shape[1]) - echo[:, None]), axis=1))
        offsets = np.unique(np.linspace(-1, 1, 2 * _HALF_WINDOW + 1) * max(half, 1) // 1).astype(int)
        index = echo[:, None] + offsets
        return cls(index.clip(0, k.shape[1] - 1), (index >= 0) & (index < k.shape[1]))

    def of(self, values: Array) -> Array:
        """(n, m, ...) from (n, n_samples, ...)."""
        return values[np.arange(len(values))[:, None], self.index]


class CentreSeries:
    """Least-squares fits of the series to complex values at fixed places in k-space."""

    def __init__(self, k: Array, inside: Array, stiffness: float = SUPPLE) -> None:
        """``k`` is (n, 3) in cycles per field of view; places that are not (n,) ``inside`` count as zero.

        ``stiffness`` is the ridge on the coefficients, per place.
        """
        self._scaled = (2 * np.pi * _BODY) * k.astype(float)
        terms = np.empty((3, _DEGREE + 1, len(k)))
        terms[:, 0] = np.exp(-0.5 * self._scaled.T**2) * inside
        for power in range(1, _DEGREE + 1):
            terms[:, power] = terms[:, power - 1] * self._scaled.T / math.sqrt(power)
        self._basis = np.empty((len(_POWERS), len(k)))
        for row, (a, b, c) in zip(self._basis, _POWERS, strict=True):
            np.multiply(terms[0, a] * terms[1, b], terms[2, c], out=row)
        ridge = stiffness * len(k) * np.eye(len(_POWERS))
        self._factor = linalg.cho_factor(self._basis @ self._basis.T + ridge)

    def moments(self, values: Array) -> Array:
        """(n_terms, p) inner products of the terms with (n, p) values."""
        return (self._basis @ np.ascontiguousarray(values, complex).view(float)).view(complex)

    def solve(self, moments: Array) -> Array:
        """(n_terms, p) coefficients of the fit to the values that have these ``moments``."""
        return linalg.cho_solve(self._factor, moments, check_finite=False)

    def values(self, coefficients: Array) -> Array:
        """(n, p) the series with (n_terms, p) coefficients."""
        return (self._basis.T @ np.ascontiguousarray(coefficients).view(float)).view(complex)

    def gradients(self, coefficients: Array) -> Array:
        """(n, 3, p) the series' derivatives along k."""
        derived = np.pad(coefficients, ((0, 1), (0, 0)))[_RAISED.T] * np.sqrt(np.add(_POWERS, 1))[..., None]
        of_series = self.values(derived.reshape(len(_POWERS), -1)).reshape(-1, *derived.shape[1:])
        of_envelope = -self._scaled[..., None] * self.values(coefficients)[:, None]
        return (2 * np.pi * _BODY) * (of_series + of_envelope)

    def run_moments(self, values: Array) -> Array:
        """(n_runs, n_terms, p) the moments of (n_runs, n / n_runs, p) values, run by run."""
        by_run = self._basis.reshape(len(_POWERS), len(values), -1).transpose(1, 0, 2)
        return (by_run @ np.ascontiguousarray(values).view(float)).view(complex)
