"""The navigators of a patient whose position is known: as in training, or as at the last update."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from gpmotion.core.arrays import Array, Unit


@dataclass(frozen=True, eq=False)
class Baseline:
    """Pose and drift are measured from here."""

    pose: Annotated[Array, Unit("mm, deg")]
    """(6,) the coefficients of the shifts and the turns."""
    features: Annotated[Array, Unit("1")]
    """(n_features,) how far the scaled features lay from those of training, with the shift undone."""
    directions: Annotated[Array, Unit("1")]
    """(2, n_features) orthonormal or zero: how they varied beyond what training explains. The first follows
    the depth of breathing; along the second lies the signal of a new way of breathing."""
    new_scale: float
    """Brings that signal to unit variance."""

    @classmethod
    def of_training(cls, n_features: int) -> Self:
        return cls(np.zeros(6), np.zeros(n_features), np.zeros((2, n_features)), 0.0)

    @classmethod
    def of_offset(cls, pose: Array, offset: Array) -> Self:
        """For runs of spokes: the ``features`` are the real and imaginary parts of ``RunSignal.offset``."""
        return cls(pose, offset.astype(np.complex64).view(np.float32).ravel(), np.zeros((2, 0)), 0.0)
