"""What the samples at the centre of k-space tell: the approach to steady state, and negated readouts."""

import numpy as np

from gpmotion.core.arrays import Array

_LONGEST_APPROACH_S = 10.0  # several T1 of any tissue
_COMPARED_S = 30.0  # several breaths, and too short for drift
_LEAST_COMPARED = 8  # dynamics, for a range to mean anything
_RANGE_QUANTILES = (0.01, 0.99)  # of the steady level, without its outliers
_RANGE_MARGIN = 0.5  # of that range, for a deeper breath
_LEVEL_MARGIN = 0.01  # of the level, where breathing hardly changes it
_PHASE_WINDOW = 101  # readouts: half a second, over which the receiver's phase holds
_CLEAR_COSINE = 0.7  # a phase within 45° of 0 or 180° is a clear sign
_UNCLEAR_SHARE = 0.1  # of readouts; with more, the phases are not two signs


def steady_from_s(time_s: Array, level: Array) -> float:
    """When the (n,) magnitude at k = 0 has settled into the range that breathing gives it later."""
    split_s = time_s[0] + min(_LONGEST_APPROACH_S, (time_s[-1] - time_s[0]) / 3)
    later = level[(time_s >= split_s) & (time_s < split_s + _COMPARED_S)]
    if len(later) < _LEAST_COMPARED:
        return -np.inf
    low, high = np.quantile(later, _RANGE_QUANTILES)
    margin = max(_RANGE_MARGIN * (high - low), _LEVEL_MARGIN * high)
    settled = (level >= low - margin) & (level <= high + margin)
    if settled[0]:
        return -np.inf
    # The approach is exponential, so its tail goes on under the breathing for about as long again.
    return float(min(2 * time_s[settled.argmax()] - time_s[0], split_s))


def negated(centres: Array) -> Array:
    """(n,) marks the readouts whose (n, n_coils) samples at k = 0 have the other sign than the first's.

    Philips negates every second readout. The receiver's phase may drift meanwhile.
    """
    centres = centres.astype(complex)
    pattern = np.linalg.eigh(centres.T @ centres.conj())[1][:, -1]
    echo = centres @ pattern.conj()
    window = np.ones(min(_PHASE_WINDOW, len(echo)))
    drift = np.unwrap(np.angle(np.convolve(echo**2, window, "same"))) / 2
    cosine = np.cos(np.angle(echo) - drift)
    if np.quantile(np.abs(cosine), _UNCLEAR_SHARE) < _CLEAR_COSINE:
        return np.zeros(len(echo), bool)
    return cosine * cosine[0] < 0
