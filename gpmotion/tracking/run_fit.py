"""The breathing coefficients and the pose that explain one run best.

Gauss-Newton steps minimise Σ w |s - g p(x)|² and a Gaussian prior on x. p is the prediction. Each coil has a
free complex gain g for each direction, so neither the spokes' angle nor the receiver matters. The weights w
are those of the training scan's residuals, which leaves little to the bright centre of k-space.
"""

from typing import NamedTuple

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.navigators.run_model import RunModel
from gpmotion.tracking.run_signal import RunSignal, Samples, View

_MOST_STEPS = 6
_LINEAR = 0.8  # mm or degrees: a smaller step needs no other after it
_LONGEST_STEP_MM = 8.0  # a quarter of the shortest wave
_ROUGH = 0.03  # of any sample is not predicted, however bright it is
_ANY_AMPLITUDE, _WIDER = 10.0, 1.5  # the priors' standard deviations, over the spreads
_SPEED_MM_S = 20.0  # standard deviation of the amplitude's change within the run


class Fitted(NamedTuple):
    """The unknowns are the (n_fields,) state of ``RunSignal.images``, its speed, and the (6,) pose."""

    mean: Array
    covariance: Array
    curvature: Array
    """What the run alone says, as an inverse covariance."""
    pull: Array
    """And the slope of its log likelihood at ``mean``."""
    scatter: float
    """The mean weighted squared residual."""
    per_mm: float
    """What one unit of the amplitude would add to that."""
    gains: Array
    """(n_coils,) magnitudes, against the median coil's."""
    residual: Array
    """(n, n_coils) on the prediction's scale."""
    view: View


def prior_of(model: RunModel, spread: Array, pose: Array, pose_covariance: Array) -> tuple[Array, Array]:
    """The mean and the precision of all unknowns, for breathing like that of this (n_fields,) ``spread``."""
    sd = np.r_[_ANY_AMPLITUDE * model.spread[0], _WIDER * spread[1:]]
    precision = np.diag(np.r_[sd**-2.0, _SPEED_MM_S**-2, np.zeros(6)])
    precision[-6:, -6:] = np.linalg.inv(pose_covariance)
    return np.r_[model.middle_mm, np.zeros(len(spread)), pose], precision


def fit_run(signal: RunSignal, samples: Samples, start: Array, prior: Array, precision: Array) -> Fitted:
    """From the unknowns ``start``."""
    x, noise = start.copy(), signal.model.noise
    model, view, viewed, slopes = signal.model, signal.view(samples.k, x[-6:]), x[-6:].copy(), None
    for _ in range(_MOST_STEPS):
        if np.abs(x[-6:] - viewed).max() > _LINEAR:
            view, viewed, slopes = signal.view(samples.k, x[-6:]), x[-6:].copy(), None
        images = signal.images(x[:-7], viewed[2])
        if slopes is None:  # the weaker slopes hardly change with a step
            slopes = view.forward(np.concatenate([images[2:], model.slab[:1], model.turns]))
        predicted, jacobian = _linearised(view, samples, images[:2], slopes, x[-7], x[-6:] - viewed)
        root, gains = _weights_and_gains(signal, samples, predicted)
        shape = predicted * root
        residual = (samples.values / gains - predicted) * root
        jacobian *= root
        jacobian -= shape * _group_share(samples, shape, jacobian)
        rows = jacobian.reshape(len(x), -1).view(np.float32)
        curvature = (rows @ rows.T).astype(float) * (2 / noise.redundancy)
        pull = (rows @ residual.ravel().view(np.float32)).astype(float) * (2 / noise.redundancy)
        covariance = np.linalg.inv(curvature + precision)
        step = covariance @ (pull + precision @ (prior - x))
        size = max(
            abs(step[0]) * signal.model.tissue_mm,
            np.abs(step[-6:]).max(),
            np.abs(step[1:-7]).max(initial=0) / 2,
        )
        step *= min(1, _LONGEST_STEP_MM / (size + 1e-9))
        x += step
        if size < _LINEAR:
            break
    residual -= (step.astype(np.float32) @ rows).view(np.complex64).reshape(residual.shape)
    level = np.sqrt(np.mean(np.abs(gains[samples.starts]) ** 2, axis=0))
    return Fitted(
        x,
        covariance,
        curvature,
        pull - curvature @ step,
        float(np.vdot(residual, residual).real) / residual.size,
        float(curvature[0, 0]) * noise.redundancy / 2 / residual.size,
        level / np.median(level),
        residual / root,
        view,
    )


def likeliest_node(signal: RunSignal, samples: Samples, pose: Array) -> float:
    """The amplitude to start from when nothing is known of it."""
    model, errors = signal.model, []
    for predicted in signal.view(samples.k, pose).forward(model.states + signal.offset[0]):
        root, gains = _weights_and_gains(signal, samples, predicted)
        errors.append(np.sum(np.log1p(np.abs((samples.values / gains - predicted) * root) ** 2)))
    return float(model.path[np.argmin(errors), 0])


def _linearised(
    view: View, samples: Samples, images: Array, slopes: Array, speed: float, moved: Array
) -> tuple[Array, Array]:
    """The (n, n_coils) prediction and its (n_unknowns, n, n_coils) slopes, ``moved`` from the view's pose.

    ``slopes`` are those for the other fields, the slab and the turns.
    """
    predicted, breath = view.forward(images)
    shifts = -1j * view.waves[..., None] * predicted
    shifts[2] += slopes[-4]
    jacobian = np.concatenate(
        [[breath], slopes[:-4], [breath * samples.offset_s[:, None]], shifts, slopes[-3:]]
    )
    return predicted + np.tensordot(np.array([speed, *moved], np.float32), jacobian[-7:], 1), jacobian


def _weights_and_gains(signal: RunSignal, samples: Samples, predicted: Array) -> tuple[Array, Array]:
    """(n, n_coils) each: the root of the weight, and the gain."""
    variance = signal.model.noise.variance[:, *samples.shells].T + (_ROUGH * np.abs(predicted)) ** 2
    root = (1 / np.sqrt(variance)).astype(np.float32)
    gains = _group_share(samples, predicted * root, samples.values * root)
    return root, np.where(gains == 0, np.finfo(np.float32).tiny, gains)


def _group_share(samples: Samples, shape: Array, values: Array) -> Array:
    """(..., n, n_coils) the multiple of ``shape`` that is nearest to ``values``, in each group and coil."""
    products = np.add.reduceat(shape.conj() * values, samples.starts, axis=-2)
    powers = np.add.reduceat(shape.real**2 + shape.imag**2, samples.starts, axis=0)
    return np.repeat(products / (powers + 1e-30), np.diff(samples.starts, append=len(shape)), axis=-2)
