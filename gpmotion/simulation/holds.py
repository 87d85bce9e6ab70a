"""Breath-holds: what ``--hold`` does to the two breathing waveforms."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.simulation.movements import ease

EASE_S = 2.0
"""To reach the depth, and again to go back to breathing."""
_SAG, _SAG_PER_DEPTH, _SAG_S = 0.05, 0.1, 20.0  # breaths lost in the end, and the time constant


class Hold(NamedTuple):
    """From ``start_s`` the patient breathes to ``depth``, in usual breaths, and then keeps it for a while."""

    start_s: float
    duration_s: float
    depth: float = 1.0

    @property
    def stop_s(self) -> float:
        """When breathing is as usual again."""
        return self.start_s + self.duration_s + 2 * EASE_S


def holding(holds: Iterable[Hold], time_s: Array, waveforms: Array) -> Array:
    """(n, 2) abdomen and chest at (n,) times, where without the holds they would be ``waveforms``."""
    for hold in holds:
        share = ease((time_s - hold.start_s) / EASE_S) * ease((hold.stop_s - time_s) / EASE_S)
        held_s = np.maximum(time_s - hold.start_s - EASE_S, 0)
        level = hold.depth + (_SAG + _SAG_PER_DEPTH * hold.depth) * np.expm1(-held_s / _SAG_S)
        waveforms = waveforms + share[:, None] * (level[:, None] - waveforms)
    return waveforms
