"""The breathing coefficients and the pose that explain one run best.

Gauss-Newton steps minimise Σ w |s - g p(x)|² and a Gaussian prior on x. p is the prediction. Each coil has a
free complex gain g for each direction, so neither the spokes' angle nor the receiver matters. The weights w
are those of the training scan's residuals, which leaves little to the bright centre of k-space.
"""

from typing import NamedTuple

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.tracking.run_signal import RunSignal, Samples, View

_MOST_STEPS = 6
_LINEAR = 0.8  # mm or degrees: a smaller step needs no other after it
_LONGEST_STEP_MM = 8.0  # a quarter of the shortest wave
_ROUGH = 0.03  # of any sample is not predicted, however bright it is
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


def wide_prior(mean: Array, sd: Array, pose: Array, pose_covariance: Array) -> tuple[Array, Array]:
    """The mean and the precision of all unknowns, from the state's (n_fields,) and the pose's."""
    precision = np.diag(np.r_[sd**-2.0, _SPEED_MM_S**-2, np.zeros(6)])
    precision[-6:, -6:] = np.linalg.inv(pose_covariance)
    return np.r_[mean, 0, pose], precision


def fit_run(signal: RunSignal, samples: Samples, start: Array, prior: Array, precision: Array) -> Fitted:
    """From the unknowns ``start``."""
    x, noise = start.copy(), signal.model.noise
    for _ in range(_MOST_STEPS):
        view = signal.view(samples.k, x[-6:])
        predicted, jacobian = _linearised(signal, view, samples, x)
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


def _linearised(signal: RunSignal, view: View, samples: Samples, x: Array) -> tuple[Array, Array]:
    """The (n, n_coils) prediction, and its (len(x), n, n_coils) slopes."""
    model = signal.model
    seen = view.forward(np.concatenate([signal.images(x[:-7], x[-4]), model.slab[:1], model.turns]))
    speed = seen[1] * samples.offset_s[:, None]
    predicted = seen[0] + np.float32(x[-7]) * speed
    shifts = -1j * view.waves[..., None] * predicted
    shifts[2] += seen[-4]
    return predicted, np.concatenate([seen[1:-4], speed[None], shifts, seen[-3:]])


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
