"""A run follower's slow state as coefficients of the model's slow modes."""

import numpy as np

from gpmotion.artifacts.model import Model
from gpmotion.core.arrays import Array
from gpmotion.motion.slow import DOUBT, DRIFT, SHIFT, TURN, TURNED, UPDATE
from gpmotion.tracking.run_follower import RunFollower


class RunModes(RunFollower):
    """To the tracker, it is what a ``Follower`` is for triplets."""

    def __init__(self, model: Model) -> None:
        assert model.runs
        super().__init__(model.runs, model.setup, model.limits, model.baseline)
        self._columns = model.motion.columns(*SHIFT, *TURN, DRIFT, *DOUBT, *TURNED, *UPDATE[:2])
        self._rank = model.motion.rank

    def adopt(self, model: Model) -> None:
        """Go on from another baseline."""
        assert model.baseline
        self.rebase(model.baseline)

    def complete(
        self, mean: Array, variance: Array, shift_mm: Array, misfit: float
    ) -> tuple[Array, Array, Array]:
        """The fields' (n_fields,) posterior with the slow modes' after it, and the whole shift."""
        whole, spread = np.zeros((2, self._rank))
        whole[: len(mean)], spread[: len(mean)] = mean, variance
        pose, first = self.followed, mean[0]
        products = pose[5] ** 2, pose[5] * first, 1, first
        whole[self._columns] = np.r_[pose, self.drifted.drift_mm, self.doubt_mm(), products]
        return whole, spread, shift_mm + pose[:3]
