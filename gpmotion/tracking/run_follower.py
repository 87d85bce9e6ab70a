"""Follows a patient from run to run: breathing afresh in each, the pose by a Kalman filter, and the drift.

A run need not see every direction, as one angle of a stack of stars does not. When a run shows that the pose
has changed, all of it is in doubt again, until later runs have seen the rest.
"""

import math

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.limits import Limits
from gpmotion.core.reasons import Reason
from gpmotion.core.scan import Run, Setup
from gpmotion.navigators.baseline import Baseline
from gpmotion.navigators.encoder import MISFIT_MM, Encoding
from gpmotion.navigators.run_model import RunModel
from gpmotion.tracking.lever import LEVER_MM
from gpmotion.tracking.run_drift import Drifted, DriftFit
from gpmotion.tracking.run_fit import (
    HEIGHT,
    MOVEMENT,
    PLACE,
    POSE,
    SPEED,
    Fitted,
    evidence,
    fit_run,
    likeliest_node,
    prior_of,
)
from gpmotion.tracking.run_signal import RunSignal, Samples, samples_of

_CREEP = np.diag((0.015 / np.r_[1, 1, LEVER_MM]) ** 2)  # of the place, for each second of lying still
_SURPRISE = 4.0  # log of how much likelier a run must be after a movement than without
_STILL_S = 0.4  # without a movement, before the new pose is followed
_UNSEEN_S = 1.2  # without a sound run, after which the patient may lie anywhere
_FARTHEST = np.array([25.0, 25, 25, 25, 25, 8, 8, 8])  # mm and degrees; a fit that goes further is lost
_HABIT_S = 15.0  # over this time the priors widen to a new way of breathing
_FRESH_S = 0.25  # an older amplitude is no start for a fit
_MEMORY_S = 4.0  # of the offset
_LEAST_SHOWN = 0.3  # of a drift that precedes the scan, in the offset of its first runs
_FADING_S = 40.0  # in which what no run renews of it returns to the baseline
_POSE_SCATTER = 0.04  # root of what each mm of a move adds to the scatter, since the coils are known roughly
_DRIFT_EVERY_S = 1.0


class RunFollower:
    """Call :meth:`encode` for each sound run, and :meth:`work` before the next."""

    fitted: Fitted
    """Of the latest run that gave coefficients."""

    def __init__(
        self,
        model: RunModel,
        setup: Setup,
        limits: Limits,
        baseline: Baseline | None = None,
        parts: tuple[RunSignal, DriftFit] | None = None,
    ) -> None:
        """``parts`` are this follower's own, if they are made already."""
        self._model, self._limits = model, limits
        self.signal, self._drift_fit = parts or (RunSignal(model, setup), DriftFit(model, limits))
        self._squares = model.spread**2
        self._time_s = self._moved_at_s = self._drift_due_s = -math.inf
        self._pending: tuple[Samples, float] | None = None
        self._base = np.zeros_like(self.signal.offset)
        self.followed = self._base_pose = baseline.pose if baseline else np.zeros(6)
        """(6,) the pose in which the patient last lay still."""
        self._place, self._covariance = np.r_[[self.followed[2] / 2] * 2, self.followed], MOVEMENT
        self.drifted = Drifted(np.zeros(len(model.drift_mm)), np.zeros(4), self._base[0].real, 0.0)
        self._unabsorbed_mm2 = self._watched_s = 0.0
        if baseline:
            self.rebase(baseline)
            self.signal.offset[:] = self._base

    def rebase(self, baseline: Baseline) -> None:
        """Measure the drift from another baseline."""
        self.work()
        self._base = baseline.features.astype(np.float32).view(np.complex64).reshape(self._base.shape)
        self._base_pose = baseline.pose
        if math.isfinite(self._time_s):
            self._fit_drift()

    def encode(self, time_s: float, run: Run) -> Encoding | Reason:
        """The coefficients that this run shows, or its fault. The shift is the part not followed yet."""
        model, samples = self._model, samples_of(run, self._model.delays_samples)
        samples = samples._replace(values=samples.values / np.abs(samples.values).max())
        if np.any(~samples.values.any(axis=0) & (model.noise.gains[0] > 0)):
            return Reason.COIL_FAILURE
        gap_s = min(time_s - self._time_s, _UNSEEN_S)
        floor = model.noise.floor + _POSE_SCATTER**2 * np.sum((LEVER_MM * self.followed) ** 2)
        try:
            fitted, moved = self._fit(samples, gap_s, floor)
        except np.linalg.LinAlgError:
            return Reason.NON_FINITE
        if not np.isfinite(fitted.mean).all():
            return Reason.NON_FINITE
        if np.any(np.abs(fitted.mean[PLACE]) > _FARTHEST):
            return Reason.OUT_OF_RANGE
        low, high = model.noise.gains * np.reshape(self._limits.coil_gains, (2, 1))
        if np.any((fitted.gains < low) | (fitted.gains > high)):
            return Reason.COIL_FAILURE

        excess_mm2 = max(fitted.scatter - floor, 0) / fitted.per_mm * model.tissue_mm**2
        if moved and math.isfinite(self._time_s):
            self._moved_at_s = time_s
        self.fitted, self._time_s = fitted, time_s
        self._place, self._covariance = fitted.mean[PLACE], fitted.covariance[PLACE, PLACE]
        if time_s - self._moved_at_s >= _STILL_S:
            self.followed = fitted.mean[POSE]
            self._pending = samples, gap_s if gap_s < _UNSEEN_S else _FRESH_S
            share = 2 * gap_s / _MEMORY_S if gap_s < _UNSEEN_S else 1
            self._unabsorbed_mm2 += share * (excess_mm2 - self._unabsorbed_mm2)
        if excess_mm2 <= MISFIT_MM**2:
            squares = fitted.mean[:SPEED] ** 2 + np.diag(fitted.covariance)[:SPEED]
            self._squares = self._squares + gap_s / _HABIT_S * (squares - self._squares)
        return self._encoding(excess_mm2**0.5 / MISFIT_MM)

    def work(self) -> None:
        """Add the latest run's residual to the offset, and now and then explain that."""
        if not self._pending:
            return
        (samples, span_s), fitted, self._pending = self._pending, self.fitted, None
        self._watched_s += span_s
        self.signal.offset += np.float32(span_s / _FADING_S) * (self._base - self.signal.offset)
        n_runs = min(_MEMORY_S, (_MEMORY_S + self._watched_s) / 3) / span_s  # quicker at first
        self.signal.absorb(fitted.view, samples, fitted.residual, fitted.mean[0], n_runs)
        if self._time_s >= self._drift_due_s:
            self._drift_due_s = self._time_s + _DRIFT_EVERY_S
            self._fit_drift()

    def doubt_mm(self) -> Array:
        """(5,) the coefficients of ``DOUBT``. What the offset has yet to take in may be drift too."""
        limits, pose = self._limits, np.diag(self._covariance)[POSE] * LEVER_MM**2
        squares = self.drifted.squares + np.r_[pose[:2], 0, pose[:2].mean()] + pose[3:].sum() / 3
        squares += limits.pose_bias**2 * np.sum((LEVER_MM * (self.followed - self._base_pose)) ** 2)
        squares[:3] += limits.hidden_drift**2 * self._unabsorbed_mm2
        return np.sqrt(np.r_[squares, limits.height_margin**2 * pose[2]])

    def _fit(self, samples: Samples, gap_s: float, floor: float) -> tuple[Fitted, bool]:
        """The fit, and whether it took a movement."""
        spread = np.sqrt(np.maximum(self._squares, self._model.spread**2))
        lying = self._covariance + (gap_s * _CREEP if gap_s < _UNSEEN_S else MOVEMENT)
        (prior, still), (_, moving) = (
            prior_of(self._model, spread, self._place, each) for each in (lying, self._covariance + MOVEMENT)
        )
        if gap_s > _FRESH_S:
            start = np.r_[likeliest_node(self.signal, samples, self._place[POSE]), prior[1:]]
        else:
            start = self.fitted.mean.copy()
            start[0] += gap_s * start[SPEED]
        fitted = fit_run(self.signal, samples, start, prior, still, floor)
        if not evidence(fitted, prior, moving) - evidence(fitted, prior, still) > _SURPRISE:
            return fitted, False
        return fit_run(self.signal, samples, fitted.mean, prior, moving, floor), True

    def _encoding(self, misfit: float) -> Encoding:
        model, state, covariance = self._model, self.fitted.mean[:SPEED], self.fitted.covariance
        unfollowed = LEVER_MM * (self._place[POSE] - self.followed)
        misfit = max(misfit, self.drifted.misfit, float(np.linalg.norm(unfollowed[3:])) / MISFIT_MM)
        nodes, weights = model.node_weights(state[0])
        coefficients = np.r_[state[0], state[1:] + weights[0] @ model.path[nodes, 1:], 1]
        # What goes with an error of the height is in the doubt about that.
        variance = (np.diag(covariance) - covariance[HEIGHT] ** 2 / covariance[HEIGHT, HEIGHT])[:SPEED]
        inputs, variance = model.readout @ coefficients, model.readout[:, :-1] ** 2 @ variance
        return Encoding(inputs, unfollowed[:3], misfit, variance)

    def _fit_drift(self) -> None:
        shown = max(-math.expm1(-2 * self._watched_s / _MEMORY_S), _LEAST_SHOWN)
        self.drifted = self._drift_fit((self.signal.offset[0] - self._base[0]).real, shown)
        self.signal.offset[0] -= self.drifted.absorbed
