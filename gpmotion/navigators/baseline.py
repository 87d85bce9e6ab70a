"""The readouts of a patient whose position is known: as in training, or as at the last update."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from gpmotion.core.arrays import Array, Unit, since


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
    image: Annotated[Array, Unit("1")] = since(3, np.empty(0, np.complex64))
    """(2, *shape) complex64 ``RunSignal.offset``; empty if that is zero."""

    @classmethod
    def of_training(cls, n_features: int) -> Self:
        """A sequence without triplets has no features."""
        return cls(np.zeros(6), np.zeros(n_features), np.zeros((2, n_features)), 0.0)

    def offset(self, shape: tuple[int, ...]) -> Array:
        """``image`` in full. Format 2 kept its real and imaginary parts in place of the features."""
        if self.features.size > self.directions.shape[1]:
            return self.features.astype(np.float32).view(np.complex64).reshape(2, *shape)
        return self.image if self.image.size else np.zeros((2, *shape), np.complex64)
