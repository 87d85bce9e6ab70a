"""The navigators' half of an update: a new baseline, and each dynamic's coefficients under it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpmotion.artifacts.model import Model
from gpmotion.core.arrays import Array
from gpmotion.core.reasons import Reason
from gpmotion.core.scan import Dynamics
from gpmotion.motion.slow import DRIFT, UPDATE
from gpmotion.navigators.baseline import Baseline
from gpmotion.navigators.coefficients import Coefficients
from gpmotion.numerics.principal import principal_axes
from gpmotion.tracking.follower import Follower
from gpmotion.tracking.slow_fit import SlowFit, Solution

_STRETCH_S = 5.0  # gives one pose; a change that holds for half of this is a movement, and not a cough
MOVED = 1.5  # mm or degrees between two such poses
_SIDEWAYS_MM = 0.6  # in a single dynamic
_UNUSUAL = 2.5  # times the median dynamic's
_N_STEPS, _MOST_DYNAMICS = 10, 96
_WORTH_A_MODE = 0.2  # RMS misfit along a new direction
_CLEAR = 2.0  # times the variance that the strongest direction of pure noise would have
_LONGEST_COUGH = 0.15  # of the dynamics: a direction that fewer of them show is no way of breathing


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
    """(n, rank) for the model as it is, with the drift that the navigators show."""


def rebase(model: Model, dynamics: Dynamics) -> Rebased:
    """Take a later scan's navigators as the new normal."""
    sound, fit = dynamics.fault == Reason.OK, SlowFit(model)
    time_s, samples = dynamics.time_s[sound], dynamics.samples[sound]
    if len(time_s) < 2:
        nothing = np.empty((0, model.motion.rank))
        return Rebased(fit.baseline, time_s[:0], nothing, sound[:0], nothing)
    calm = _calm(model, fit, time_s, samples)
    since = time_s > _last_moved_s(fit, time_s[calm], samples[calm])
    time_s, samples, calm = time_s[since], samples[since], calm[since]

    solution = _solved(fit, samples[calm])
    baseline = Baseline(
        solution.pose, solution.offset, *_new_directions(model, _varying(fit, samples, solution))
    )
    follower, posterior = (
        Follower(replace(model, baseline=baseline)),
        Coefficients(model.gp, len(model.motion.fields)),
    )
    rows, misfits, shifts_mm = [], [], []
    for triplet in samples:
        inputs, shift_mm, misfit, _ = follower.encode(follower.projections(triplet))
        rows.append(follower.complete(*posterior(inputs), shift_mm, 0.0)[0])
        misfits.append(misfit)
        shifts_mm.append(np.linalg.norm(shift_mm))
    mean, usual = np.array(rows), is_usual(np.array(misfits), 1) & is_usual(np.array(shifts_mm), _SIDEWAYS_MM)
    before = mean.copy()
    before[:, model.motion.columns(DRIFT)], before[:, model.motion.columns(UPDATE[2])] = solution.drift_mm, 0
    return Rebased(baseline, time_s, mean, usual, before)


def _solved(fit: SlowFit, samples: Array) -> Solution:
    samples, variances = samples[:: -(-len(samples) // _MOST_DYNAMICS)], fit.first_variances()
    solution = fit.step(samples, fit.baseline.pose, variances)
    for _ in range(_N_STEPS - 1):
        solution = fit.step(samples, solution.pose, variances)
    return solution


def _varying(fit: SlowFit, samples: Array, solution: Solution) -> Array:
    """(n, n_features) what the slow state leaves of the scaled features."""
    return fit.scaled(samples, solution.pose) - solution.offset


def _calm(model: Model, fit: SlowFit, time_s: Array, samples: Array) -> Array:
    """(n,) false where the trunk briefly leaves its place, as in a cough."""
    assert model.encoder
    scaled = fit.scaled(samples, fit.baseline.pose)
    shift_mm = np.array([model.encoder.encode_scaled(each).shift_mm for each in scaled])
    width = 2 * round(_STRETCH_S / 2 / np.median(np.diff(time_s))) + 1
    return is_usual(
        np.linalg.norm(shift_mm - ndimage.median_filter(shift_mm, (width, 1)), axis=1), _SIDEWAYS_MM
    )


def is_usual(sizes: Array, limit: float) -> Array:
    """(n,) true for at least half. Where all exceed the ``limit``, the images must tell why."""
    return sizes <= max(limit, _UNUSUAL * np.median(sizes))


def _last_moved_s(fit: SlowFit, time_s: Array, samples: Array) -> float:
    """By when the patient had come to lie as at the end.

    Only the pose tells: gas and new breathing change the navigators as much as a movement does.
    """
    stretches = (time_s[-1] - time_s) // _STRETCH_S
    last = _solved(fit, samples[stretches == 0]).pose
    for number in np.unique(stretches)[1:]:
        if np.linalg.norm(_solved(fit, samples[stretches == number]).pose - last) > MOVED:
            return time_s[-1] - (number - 0.5) * _STRETCH_S  # it may have ended early in the next stretch
    return -np.inf


def _new_directions(model: Model, scaled: Array) -> tuple[Array, float]:
    """``Baseline.directions`` and ``new_scale``, from what the encoder leaves unexplained."""
    encoder = model.encoder
    assert encoder
    known = np.linalg.qr(encoder.readout.T.astype(float))[0]
    rest = scaled - scaled @ known @ known.T
    depth = scaled @ encoder.readout[0]
    slope = np.polyfit(depth, rest, 1)[0] if np.ptp(depth) else np.zeros(rest.shape[1])
    directions = np.array([slope / (np.linalg.norm(slope) + 1e-30), 0 * slope])
    rest -= np.outer(rest @ directions[0], directions[0])
    axis = principal_axes(rest - rest.mean(axis=0), 1)[:, 0]
    low, high = np.quantile(rest @ axis, (_LONGEST_COUGH, 1 - _LONGEST_COUGH))
    spread, noise = (high - low) / 2, 1 + np.sqrt(rest.shape[1] / len(rest))
    if spread * encoder.misfit_scale < _WORTH_A_MODE or spread**2 < _CLEAR * noise**2:
        return directions, 0.0
    directions[1] = axis
    return directions, float(1 / spread)
