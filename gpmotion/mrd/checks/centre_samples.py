"""What the samples at the centre of k-space tell: the approach to steady state, and negated readouts."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.scan import Layout
from gpmotion.sequences.radial import PARALLEL

_LONGEST_APPROACH_S = 10.0  # several T1 of any tissue
_COMPARED_S = 30.0  # several breaths, and too short for drift
_LEAST_COMPARED = 8  # dynamics, for a range to mean anything
_RANGE_QUANTILES = (0.01, 0.99)  # of the steady level, without its outliers
_RANGE_MARGIN = 0.5  # of that range, for a deeper breath
_LEVEL_MARGIN = 0.01  # of the level, where breathing hardly changes it
_PHASE_WINDOW = 101  # readouts: half a second, over which the receiver's phase holds
_CLEAR_COSINE = 0.7  # a phase within 45° of 0 or 180° is a clear sign
_UNCLEAR_SHARE = 0.1  # of readouts; with more, the phases are not two signs
_CLEARLY_OPPOSED = -0.3  # the correlation of neighbouring partitions; a slab that is filled evenly gives 0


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


def partitions_alternate(centres: Array, partition: Array) -> bool:
    """Whether a stack's (n, n_coils) samples on its axis change sign from one partition to the next.

    That moves the image by half the slab, so that its middle is darker than its edges.
    """
    pairs = np.flatnonzero(np.abs(np.diff(partition)) == 1)
    first, second = centres[pairs].astype(complex), centres[pairs + 1].astype(complex)
    scale = np.linalg.norm(first) * np.linalg.norm(second)
    return bool(np.vdot(first, second).real < _CLEARLY_OPPOSED * scale)


def negated_in_stacks(centres: Array, spans: Array, partition: Array, layout: Layout) -> Array:
    """As ``negated``, where readouts of (n, 3) ``spans`` take their sign from their stack's central one."""
    assert layout.partitions is not None
    middle = np.abs(layout.partitions).argmin()
    is_odd = layout.negates_partitions & ((partition - middle) % 2 == 1)
    if not (central := np.flatnonzero(partition == middle)).size:
        return is_odd
    directions = spans / np.linalg.norm(spans, axis=1, keepdims=True)
    stack = np.cumsum(np.r_[0, np.abs(np.vecdot(directions[1:], directions[:-1])) < PARALLEL])
    of_stack = np.zeros(stack[-1] + 1, bool)
    of_stack[stack[central]] = negated(centres[central])
    return is_odd ^ of_stack[stack]
