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
    """(n_features,) how far the scaled features then lay from those of training."""

    @classmethod
    def of_training(cls, n_features: int) -> Self:
        return cls(np.zeros(6), np.zeros(n_features))
