"""A causal forecast of the motion coefficients, to cover a linac's latency.

Each coefficient's change over the horizon is a robust ridge regression on its own recent changes, fitted to
the training scan's breathing. The past is read at fixed lags in seconds, so one fit serves every dynamic
rate. Each change enters twice, as it is and saturated, which lets breathing carry on and a jerk die down.
Coefficients do not predict one another: their coupling is what a new breathing pattern breaks.

The forecast's standard deviation is the training error, scaled by how wrong the latest forecasts proved.
"""

import math
from collections import deque
from typing import TYPE_CHECKING

import numpy as np

from gpmotion.core.arrays import Array

if TYPE_CHECKING:
    from gpmotion.artifacts.model import Breathing

_STEP_S = 0.15  # rounded to whole training dynamics, so that the fit sees no interpolated past
_LAGS = np.array([0, 1, 2, 3, 4, 5, 6, 7, 8, 10, 14, 20, 30, 40])  # steps
_FEWEST_LAGS = 2
_LONGEST_GAP = 2.5  # steps; a longer silence starts the history afresh
_RIDGE = np.array([0.3, 0.6])  # on the plain and the saturated changes, in dynamics' worth of evidence
_MEMORY_S = 1.0  # of the forecasts' errors
_RECENT_SHARE = 0.7  # of the standard deviation follows those errors; the rest stays as in training
_SD_PER_MEAN_ERROR = 1.35  # 1.25 for a Gaussian; breathing has heavier tails
_MARGIN_PER_S = 0.2  # of horizon: a far forecast learns late that it was wrong
_CAPACITY = 2048  # dynamics


def _features(past: Array, saturation: Array) -> Array:
    """(..., rank, n_lags, 2) regressors from (..., rank, n_lags + 1) values, the newest first."""
    features = np.empty((*past.shape[:-1], past.shape[-1] - 1, 2))
    features[..., 0] = change = (past[..., :-1] - past[..., 1:]) / saturation
    features[..., 1] = np.tanh(change)
    return features


def _robust_ridge(features: Array, target: Array) -> tuple[Array, float]:
    """Weights for (n, n_lags, 2) features under a pseudo-Huber loss, and their mean absolute error."""
    design = features.reshape(len(target), -1)
    ridge = np.diag(np.tile(_RIDGE, features.shape[1]))
    trust = np.ones(len(target))
    for _ in range(3):
        weighted = design.T * trust
        weights = np.linalg.solve(weighted @ design + ridge, weighted @ target)
        error = np.abs(target - design @ weights)
        trust = 1 / np.hypot(1, error / (np.median(error) + 1e-9))
    optimism = (len(target) + weights.size) / (len(target) - weights.size)
    return weights.reshape(-1, 2), float(error.mean()) * math.sqrt(optimism)


class Forecaster:
    """Turns the estimates of one scan, in order, into estimates of the state ``horizon_s`` later."""

    def __init__(self, breathing: "Breathing", horizon_s: float) -> None:
        usable = np.isfinite(breathing.mean).all(axis=1)
        time_s, mean = breathing.time_s[usable], breathing.mean[usable].astype(float)
        rank = mean.shape[1]
        period_s = float(np.median(np.diff(time_s)))
        self._horizon_s = horizon_s
        self._step_s = period_s * max(1, round(_STEP_S / period_s))
        self._lags_s = _LAGS * self._step_s
        self._sd_per_error = _SD_PER_MEAN_ERROR * (1 + _MARGIN_PER_S * horizon_s)
        self._blind_variance = 2 * mean.var(axis=0)  # of the difference of two unrelated states
        self._fit(time_s, mean)

        self._times_s, self._means = np.empty(_CAPACITY), np.empty((rank, _CAPACITY))
        self._count = 0
        self._pending: deque[tuple[float, Array, Array]] = deque()
        self._surprise = np.ones(rank)  # recent errors over those of training

    def _fit(self, time_s: Array, mean: Array) -> None:
        """Fit one regression for each length of history, so that forecasts start soon after a gap."""
        rank = mean.shape[1]
        stretch = np.r_[0, np.cumsum(np.diff(time_s) > _LONGEST_GAP * self._step_s)]
        history_s = time_s - time_s[np.searchsorted(stretch, stretch)]
        future_s = time_s[np.searchsorted(stretch, stretch, "right") - 1] - time_s
        queries_s = time_s[:, None] + np.r_[self._horizon_s, -self._lags_s]
        values = np.stack([np.interp(queries_s, time_s, column) for column in mean.T], axis=1)
        self._saturation = np.std(values[..., 1] - values[..., 2], axis=0)[:, None] + 1e-9
        features, target = _features(values[..., 1:], self._saturation), values[..., 0] - values[..., 1]

        self._fits: list[tuple[Array, Array] | None] = [None] * len(_LAGS)
        for n_lags in range(_FEWEST_LAGS, len(_LAGS)):
            rows = (history_s >= self._lags_s[n_lags]) & (future_s >= self._horizon_s)
            if rows.sum() < 20 * n_lags:
                self._fits[n_lags] = self._fits[n_lags - 1]
                continue
            weights, error = np.zeros(features.shape[1:]), np.empty(rank)
            for j in range(rank):
                weights[j, :n_lags], error[j] = _robust_ridge(features[rows, j, :n_lags], target[rows, j])
            self._fits[n_lags] = weights, error + 1e-9

    def update(self, time_s: float, mean: Array, variance: Array) -> tuple[Array, Array]:
        """The (rank,) mean in mm and variance in mm² at ``time_s + horizon_s``, given those at ``time_s``.

        For the first 0.3 s, and again after a gap, the mean is held and its variance is that of a guess.
        """
        self._remember(time_s, mean)
        times_s, means = self._times_s[: self._count], self._means[:, : self._count]
        fit = self._fits[self._lags_s.searchsorted(time_s - times_s[0] + 1e-3, "right") - 1]
        if fit is None:
            return mean, variance + self._blind_variance
        weights, error = fit
        queries_s = time_s - self._lags_s
        past = np.array([np.interp(queries_s, times_s, row) for row in means])
        forecast = mean + np.einsum("ijk,ijk->i", weights, _features(past, self._saturation))
        self._pending.append((time_s + self._horizon_s, forecast.copy(), error))
        sd = self._sd_per_error * error * (1 - _RECENT_SHARE + _RECENT_SHARE * self._surprise)
        return forecast, variance + sd * sd

    def _remember(self, time_s: float, mean: Array) -> None:
        """Add a dynamic to the history, and score the forecasts that have come due."""
        gap_s = time_s - float(self._times_s[self._count - 1]) if self._count else math.inf
        if not 0 < gap_s <= _LONGEST_GAP * self._step_s:
            self._count = 0
            self._pending.clear()
        elif self._pending and self._pending[0][0] <= time_s:
            while self._pending and self._pending[0][0] <= time_s:
                due_s, forecast, error = self._pending.popleft()
            observed = mean + (self._means[:, self._count - 1] - mean) * ((time_s - due_s) / gap_s)
            gain = -math.expm1(-gap_s / _MEMORY_S)
            self._surprise += (np.abs(observed - forecast) / error - self._surprise) * gain
        if self._count == _CAPACITY:
            self._count = half = _CAPACITY // 2
            self._times_s[:half], self._means[:, :half] = self._times_s[half:], self._means[:, half:]
        self._times_s[self._count], self._means[:, self._count] = time_s, mean
        self._count += 1
