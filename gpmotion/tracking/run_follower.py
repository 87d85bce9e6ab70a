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
from gpmotion.tracking.run_drift import Drifted, DriftFit
from gpmotion.tracking.run_fit import Fitted, fit_run, likeliest_node, prior_of
from gpmotion.tracking.run_signal import RunSignal, Samples, samples_of

LEVER_MM = np.array([1.0, 1, 1, 2, 2, 2])
"""How far a millimetre and a degree move typical tissue."""
_JUMP = np.diag(np.array([5.0, 5, 5, 1, 1, 2]) ** 2)  # mm² and degrees² of a movement
_CREEP = np.diag((0.03 / LEVER_MM) ** 2)  # the same for each second of lying still
_SURPRISE = 4.0  # log of how much likelier a run must be after a movement than without
_STILL_S = 0.4  # without a movement, before the new pose is followed
_HABIT_S = 15.0  # over this time the priors widen to a new way of breathing
_FRESH_S = 0.25  # an older amplitude is no start for a fit
_MEMORY_S = 4.0  # of the offset
_FADING_S = 40.0  # in which what no run renews of it returns to the baseline
_POSE_SCATTER = 0.04  # root of what each mm of a move adds to the scatter, since the coils are known roughly
_DRIFT_EVERY_S = 1.0
_LEAK = 0.3  # mm of the amplitude's tissue for each unit of misfit


class RunFollower:
    """Call :meth:`encode` for each sound run, and :meth:`work` before the next."""

    fitted: Fitted
    """Of the latest run that gave coefficients."""

    def __init__(
        self, model: RunModel, setup: Setup, limits: Limits, baseline: Baseline | None = None
    ) -> None:
        self._model, self._limits = model, limits
        self.signal, self._drift_fit = RunSignal(model, setup), DriftFit(model, limits)
        self._state = np.r_[model.middle_mm, np.zeros(len(model.spread) - 1)]
        self._squares = model.spread**2
        self._time_s = self._moved_at_s = self._drift_due_s = -math.inf
        self._pending: tuple[Samples, Fitted, float] | None = None
        self._base = np.zeros_like(self.signal.offset)
        self.pose = self.followed = self._base_pose = baseline.pose if baseline else np.zeros(6)
        """(6,) as the latest run has it, and as it was when the patient last lay still."""
        self._covariance = _JUMP
        self.drifted = Drifted(np.zeros(len(model.drift_mm)), np.zeros(4), self._base[0].real, 0.0)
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
        gap_s = min(time_s - self._time_s, _HABIT_S)
        fitted, moved = self._fit(samples, gap_s)
        if not np.isfinite(fitted.mean).all():
            return Reason.NON_FINITE
        low, high = model.noise.gains * np.reshape(self._limits.coil_gains, (2, 1))
        if np.any((fitted.gains < low) | (fitted.gains > high)):
            return Reason.COIL_FAILURE

        n, self.fitted = len(self._state), fitted
        floor = model.noise.floor + _POSE_SCATTER**2 * np.sum((LEVER_MM * self.followed) ** 2)
        excess = max(fitted.scatter - floor, 0) / fitted.per_mm
        misfit = excess**0.5 * model.tissue_mm / MISFIT_MM
        self._state, self.pose, self._covariance = (
            fitted.mean[:n],
            fitted.mean[-6:],
            fitted.covariance[-6:, -6:],
        )
        if moved and math.isfinite(self._time_s):
            self._moved_at_s = time_s
        if time_s - self._moved_at_s >= _STILL_S:
            self.followed = self.pose
            self._pending = samples, fitted, min(gap_s, 1.0) / max(misfit, 1) ** 2
        if misfit <= 1:
            share = min(gap_s, 1.0) / _HABIT_S
            self._squares = self._squares + share * (
                self._state**2 + np.diag(fitted.covariance)[:n] - self._squares
            )
        self._time_s = time_s

        unfollowed = self.pose - self.followed
        misfit = max(
            misfit, self.drifted.misfit, float(np.linalg.norm((LEVER_MM * unfollowed)[3:])) / MISFIT_MM
        )
        nodes, weights = model.node_weights(self._state[0])
        coefficients = self._state + np.r_[0, weights[0] @ model.path[nodes, 1:]]
        # What goes with an error of the height is in the doubt about that.
        variance = np.diag(fitted.covariance)[:n] - fitted.covariance[:n, -4] ** 2 / fitted.covariance[-4, -4]
        coefficients, variance = model.readout @ np.r_[coefficients, 1], model.readout[:, :-1] ** 2 @ variance
        variance[0] += (_LEAK * misfit / model.tissue_mm) ** 2
        return Encoding(coefficients, unfollowed[:3], misfit, variance)

    def work(self) -> None:
        """Add the latest run's residual to the offset, and now and then explain that."""
        if not self._pending:
            return
        (samples, fitted, span_s), self._pending = self._pending, None
        self.signal.offset += np.float32(span_s / _FADING_S) * (self._base - self.signal.offset)
        self.signal.absorb(fitted.view, samples, fitted.residual, fitted.mean[0], _MEMORY_S / span_s)
        if self._time_s >= self._drift_due_s:
            self._drift_due_s = self._time_s + _DRIFT_EVERY_S
            self._fit_drift()

    def doubt_mm(self) -> Array:
        """(5,) the coefficients of ``DOUBT``."""
        limits, pose = self._limits, np.diag(self._covariance) * LEVER_MM**2
        squares = self.drifted.squares + np.r_[pose[:2], 0, pose[:2].mean()] + pose[3:].sum() / 3
        squares += limits.pose_bias**2 * np.sum((LEVER_MM * (self.followed - self._base_pose)) ** 2)
        return np.sqrt(np.r_[squares, limits.height_margin**2 * pose[2]])

    def _fit_drift(self) -> None:
        self.drifted = self._drift_fit((self.signal.offset[0] - self._base[0]).real)
        self.signal.offset[0] -= self.drifted.absorbed

    def _fit(self, samples: Samples, gap_s: float) -> tuple[Fitted, bool]:
        """The fit, and whether it took a movement."""
        model, start = self._model, np.r_[self._state, 0, self.pose]
        if gap_s > _FRESH_S:
            start[: len(self._state)] = 0
            start[0] = likeliest_node(self.signal, samples, self.pose)
        else:
            start[-7] = self.fitted.mean[-7]
            start[0] += gap_s * start[-7]
        spread = np.sqrt(np.maximum(self._squares, model.spread**2))
        (prior, still), (_, moving) = (
            prior_of(model, spread, self.pose, self._covariance + each) for each in (gap_s * _CREEP, _JUMP)
        )
        fitted = fit_run(self.signal, samples, start, prior, still)
        self.surprise = _evidence(fitted, prior, moving) - _evidence(fitted, prior, still)
        if not self.surprise > _SURPRISE:
            return fitted, False
        return fit_run(self.signal, samples, fitted.mean, prior, moving), True


def _evidence(fitted: Fitted, prior: Array, precision: Array) -> float:
    """The log likelihood of the run under this prior, but for a constant."""
    pull, total = fitted.pull + fitted.curvature @ (fitted.mean - prior), fitted.curvature + precision
    return (
        float(
            pull @ np.linalg.solve(total, pull)
            + np.linalg.slogdet(precision)[1]
            - np.linalg.slogdet(total)[1]
        )
        / 2
    )
