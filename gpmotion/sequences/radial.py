"""Straight spokes through the centre of k-space: where they point, and how densely they sample it."""

import math

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.config.scan import ScanOptions

PARALLEL = math.cos(math.radians(0.1))
"""Readouts closer in direction than this are the same navigator."""
SENSELESS_K = 1e9  # no trajectory reaches this in any unit
_GOLDEN_MEANS = (0.465571231876768, 0.6823278038280193)  # x² and x, where x³ + x = 1 (Chan et al., 2009)


def golden_means_direction(index: int) -> Array:
    """(3,) along read, phase and slice."""
    height, turn = (index * mean % 1 for mean in _GOLDEN_MEANS)
    radius = math.sqrt(1 - height**2)
    return np.array([radius * math.cos(math.tau * turn), radius * math.sin(math.tau * turn), height])


def spoke_directions(k: Array) -> Array:
    """(n, 3) unit vectors from the first to the last sample of (n, n_samples, 3) spokes."""
    span = k[:, -1] - k[:, 0]
    return span / np.linalg.norm(span, axis=1, keepdims=True)


def radial_density(k: Array) -> Array:
    """(n_spokes, n_samples) volume of k-space per sample, for spokes of evenly spread directions.

    A shell's volume is shared among the spokes, and between a spoke's two halves where both reach it, so
    asymmetric echoes, centre-out spokes and ramp sampling need no special case.
    """
    along = np.vecdot(k, spoke_directions(k)[:, None])
    step = np.abs(np.gradient(along, axis=1))
    shorter_half = np.minimum(-along[:, :1], along[:, -1:])
    both = np.abs(along) < shorter_half + step / 2
    return 4 * np.pi / len(k) * np.vecdot(k, k) * step * np.where(both, np.float32(0.5), np.float32(1))


def delayed(k: Array, options: ScanOptions) -> Array:
    """(..., n_samples, 3) where samples lie when each axis's gradient is late by the configured delay."""
    if not options.gradient_delays_samples:
        return k
    return k - (np.gradient(k, axis=-2) * options.gradient_delays_samples).astype(k.dtype)
