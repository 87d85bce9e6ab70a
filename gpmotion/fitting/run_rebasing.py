"""As ``rebasing.py``, for runs of spokes: the new baseline is the offset that they leave."""

from dataclasses import replace

import numpy as np

from gpmotion.artifacts.model import Model
from gpmotion.core.arrays import Array
from gpmotion.core.scan import Dynamics, Run
from gpmotion.fitting.rebasing import MOVED, Rebased, is_usual
from gpmotion.motion.slow import DRIFT, SHIFT, TURN
from gpmotion.navigators.baseline import Baseline
from gpmotion.tracking.tracker import Tracker

_LASTING_S = 2.5  # another pose that holds for this long is a movement, and not a cough
_SETTLING_S = 0.5  # after it
_LAST_S = 5.0  # gives the final pose
_SIDEWAYS_MM = 0.6  # of a shift that is not followed yet


def rebase_runs(model: Model, dynamics: Dynamics) -> Rebased:
    """Take a later scan's runs as the new normal."""
    assert model.baseline
    sound = np.flatnonzero(dynamics.fault == 0)
    time_s, runs = dynamics.time_s[sound], [dynamics.runs[row] for row in sound]
    rows, _, offset = _tracked(model, time_s, runs)
    known = np.isfinite(rows[:, 0])
    if known.sum() < 2:
        return Rebased(model.baseline, time_s[:0], rows[:0], known[:0], rows[:0])
    poses, drifts = (rows[known][:, model.motion.columns(*each)] for each in (SHIFT + TURN, [DRIFT]))
    last = time_s[known] >= time_s[known][-1] - _LAST_S
    pose = np.median(poses[last], axis=0)
    since = time_s > _last_moved_s(time_s[known], np.linalg.norm(poses - pose, axis=1) > MOVED)

    baseline, time_s = Baseline.of_offset(pose, offset), time_s[since]
    mean, usual, _ = _tracked(replace(model, baseline=baseline), time_s, runs[len(runs) - len(time_s) :])
    known = np.isfinite(mean[:, 0])
    mean, before = mean[known], mean[known]
    mean[:, model.motion.columns(DRIFT)] = 0
    before[:, model.motion.columns(DRIFT)] = drifts[last].mean(axis=0)
    return Rebased(baseline, time_s[known], mean, usual[known], before)


def _tracked(model: Model, time_s: Array, runs: list[Run]) -> tuple[Array, Array, Array]:
    """The (n, rank) coefficients; (n,) whether each can be trusted; and the offset at the end."""
    tracker, nothing = Tracker(model), np.empty(0)
    estimates = [tracker.update(each, nothing, run=run) for each, run in zip(time_s, runs, strict=True)]
    assert tracker.runs
    mean = np.reshape([each.mean for each in estimates], (len(runs), model.motion.rank))
    misfits = np.nan_to_num([each.misfit for each in estimates], nan=np.inf)
    shifts_mm = (
        np.reshape([each.shift_mm for each in estimates], (-1, 3)) - mean[:, model.motion.columns(*SHIFT)]
    )
    usual = is_usual(misfits, 1) & (np.linalg.norm(shifts_mm, axis=1) <= _SIDEWAYS_MM) if runs else misfits
    return mean, usual, tracker.runs.signal.offset


def _last_moved_s(time_s: Array, elsewhere: Array) -> float:
    """When the last lasting stretch of (n,) dynamics ``elsewhere`` was over."""
    edges = np.flatnonzero(np.diff(np.r_[False, elsewhere, False])).reshape(-1, 2)
    ends_s = [
        time_s[stop - 1]
        for start, stop in edges
        if not start or time_s[stop - 1] - time_s[start] > _LASTING_S
    ]
    return float(max(ends_s, default=-np.inf) + _SETTLING_S)
