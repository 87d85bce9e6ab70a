"""A run follower's slow state as coefficients of the model's slow modes."""

from weakref import WeakKeyDictionary

import numpy as np

from gpmotion.artifacts.model import Model
from gpmotion.core.arrays import Array
from gpmotion.motion.slow import DOUBT, DRIFT, SHIFT, TURN, TURNED, UPDATE
from gpmotion.tracking.run_drift import DriftFit
from gpmotion.tracking.run_follower import RunFollower
from gpmotion.tracking.run_signal import RunSignal

_PARTS: WeakKeyDictionary[Model, tuple[RunSignal, DriftFit]] = WeakKeyDictionary()
"""Made once for a model, or each connection's first reply would wait for them."""


class RunModes(RunFollower):
    """To the tracker, it is what a ``Follower`` is for triplets."""

    def __init__(self, model: Model) -> None:
        assert model.runs
        if model not in _PARTS:
            _PARTS[model] = RunSignal(model.runs, model.setup), DriftFit(model.runs, model.limits)
        signal, fit = _PARTS[model]
        super().__init__(model.runs, model.setup, model.limits, model.baseline, (signal.fresh(), fit.fresh()))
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
