"""The covariance function: Matérn-3/2 with one length scale per input, plus an optional linear term.

k(x, x') = amplitude² (1 + √3 r) exp(-√3 r) + slope² (1 + x·x'),    r = ‖(x - x') / length_scales‖₂
"""

import numpy as np

from gpmotion.core.arrays import Array


def matern(scaled: Array, variance: float = 1.0) -> tuple[Array, Array]:
    """The Matérn term at ``scaled`` = √3 r, and its factor variance · exp(-√3 r), which derivatives need."""
    decay = variance * np.exp(-scaled)
    return (1.0 + scaled) * decay, decay


def covariance(inputs: Array, length_scales: Array, amplitude: float, slope: float) -> tuple[Array, Array]:
    """The (n, n) covariance of (n, d) inputs, and its (d + 1, n, n) derivatives.

    The derivatives are with respect to the logarithms of the length scales and then of the amplitude.
    """
    squares = np.moveaxis(((inputs[:, None] - inputs) / length_scales) ** 2, -1, 0)
    term, decay = matern(np.sqrt(3 * squares.sum(axis=0)), amplitude**2)
    return term + slope**2 * (1 + inputs @ inputs.T), np.concatenate([3 * decay * squares, [2 * term]])
