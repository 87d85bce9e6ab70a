"""Directions that come back far more often than the rest, as a navigator's does."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.sequences.radial import PARALLEL

_LEAST_REPEATS = 3
_SEARCHED = 512  # the last readouts; a navigator that is rarer cannot follow breathing
_OVER_USUAL = 2.5  # times as often as the usual direction, which a short cycle of spokes repeats too
_LEAST_SPREAD = 0.05  # of the readouts, from its first to its last; a spiral lingers at its pole for less


def recurring(directions: Array) -> list[Array]:
    """The rows of each direction among (n, 3) unit vectors that keeps coming back, in either polarity."""
    latest = directions[-_SEARCHED:]
    alike = np.abs(latest @ directions.T) > PARALLEL
    counts = alike.sum(axis=1)
    # Each direction counts once toward the usual, however many readouts it has.
    firsts = np.unique(alike.argmax(axis=1), return_index=True)[1]
    least = max(_OVER_USUAL * np.median(counts[firsts]), _LEAST_REPEATS) if len(firsts) else 0
    found = (np.flatnonzero(alike[row]) for row in firsts if counts[row] >= least)
    return [rows for rows in found if np.ptp(rows) > _LEAST_SPREAD * len(directions)]
