"""The navigators' half of an update: a new baseline, and each dynamic's coefficients under it."""

from typing import NamedTuple

import numpy as np

from gpmotion.artifacts.model import Model
from gpmotion.core.arrays import Array
from gpmotion.core.reasons import Reason
from gpmotion.core.scan import Dynamics
from gpmotion.navigators.baseline import Baseline
from gpmotion.tracking.tracker import Tracker


class Rebased(NamedTuple):
    """The fault-free dynamics since the patient last moved."""

    baseline: Baseline
    time_s: Array
    """(n,)"""
    mean: Array
    """(n, rank) under the new baseline. The drift's are zero: the ``UPDATE`` modes must take its place."""
    usual: Array
    """(n,) false in a cough, and wherever else the coefficients cannot be trusted."""
    before: Array
    """(n, rank) as the model gave them before."""


def rebase(model: Model, dynamics: Dynamics) -> Rebased:
    """Take a later scan's navigators as the new normal."""
    assert model.baseline
    sound, tracker = dynamics.fault == Reason.OK, Tracker(model)
    time_s = dynamics.time_s[sound]
    mean = np.array(
        [tracker.update(*each).mean for each in zip(time_s, dynamics.samples[sound], strict=True)]
    )
    return Rebased(model.baseline, time_s, mean, np.ones(len(mean), bool), mean)
