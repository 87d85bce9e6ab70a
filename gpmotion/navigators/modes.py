"""Signals in the navigators that the two surrogates leave out: the heartbeat, and further ways of moving.

They are only candidates. The spokes decide whether any tissue moves with them.
"""

from typing import NamedTuple

import numpy as np
from scipy import interpolate

from gpmotion.core.arrays import Array
from gpmotion.navigators.features import Features
from gpmotion.navigators.surrogate import Surrogates, principal_axes, without_heartbeat

HEARTBEAT, OTHER = "heartbeat", "other"
_PER_BAND = 3
_MOSTLY = 0.3  # of a heartbeat component's variance lies in the cardiac band, at the least
_CLEAR = 2.0  # times the variance that the strongest direction of pure noise would have


class Signals(NamedTuple):
    """Uncorrelated with each other and with the breathing state."""

    names: list[str]
    time_s: Array
    """(n,)"""
    values: Array
    """(n, len(names)) of unit variance."""

    def at(self, time_s: Array) -> Array:
        """(m, len(names)) between the dynamics; a cubic spline, since a heartbeat spans only six of them."""
        if not self.names:
            return np.empty((len(time_s), 0))
        inside = np.clip(time_s, self.time_s[0], self.time_s[-1])
        values = interpolate.make_interp_spline(self.time_s, self.values)(inside)
        return np.clip(values, 1.2 * self.values.min(axis=0), 1.2 * self.values.max(axis=0))


def find_signals(features: Features, surrogates: Surrogates, lowest_heart_hz: float) -> Signals:
    """The principal components that stand clear of the noise, above and below ``lowest_heart_hz``."""
    usual, time_s = features.usual, surrogates.time_s
    rest = np.zeros_like(features.scaled)
    rest[usual] = surrogates.unexplained(features.scaled[usual], usual)
    # What the surrogates miss of breathing itself is no new mode: the breathing coefficients will read it.
    tangents, apart = np.linalg.qr(surrogates.tangents(features.scaled[usual], usual))[0], rest.copy()
    apart[usual] -= (tangents @ (rest[usual][:, None] @ tangents).mT)[..., 0]
    slower = without_heartbeat(time_s, apart, lowest_heart_hz)
    least = _CLEAR * (1 + np.sqrt(rest.shape[1] / usual.sum())) ** 2  # the edge of Marchenko and Pastur's law

    names, known = [], np.ones((len(time_s), 1))
    for name, band in ((HEARTBEAT, apart - slower), (OTHER, slower)):
        for axis in principal_axes(band, _PER_BAND).T:
            whole = rest @ axis
            slow = without_heartbeat(time_s, whole, lowest_heart_hz)
            signal = whole - slow if name == HEARTBEAT else slow
            # The quick part of a slower motion is no heartbeat, and that motion has a component of its own.
            if name == HEARTBEAT and signal.var() < _MOSTLY * whole.var():
                continue
            if name == OTHER:  # the axis is one of motion, so a slow change along it is motion too
                signal[usual] += surrogates.unexplained(features.slow[usual] @ axis, usual)
            signal = signal - known @ (known.T @ signal) / len(signal)
            if min(signal.var(), np.var(band @ axis)) > least:
                names.append(name)
                known = np.c_[known, signal / signal.std()]
    return Signals(names, time_s, known[:, 1:])
