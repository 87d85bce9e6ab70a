"""The breathing coefficients and the pose that explain one run best.

Gauss-Newton steps minimise Σ w |s - g p(x)|² and a Gaussian prior on x. p is the prediction. Each coil has a
free complex gain g for each direction, so neither the spokes' angle nor the receiver matters. The weights w
are those of the training scan's residuals, which leaves little to the bright centre of k-space.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from gpmotion.core.arrays import Array
from gpmotion.navigators.run_model import RunModel
from gpmotion.tracking.run_signal import RunSignal, Samples, View

SPEED, PLACE, POSE, HEIGHT = -9, slice(-8, None), slice(-6, None), -4
"""The unknowns are the (n_fields,) state of ``RunSignal.images``, the amplitude's speed, and the place.

That is how far the image's two ends have stayed behind, and then the pose. They stay if they are a slab's,
and follow if they are the body's own.
"""
MOVEMENT = np.diag(np.array([4.0, 4, 5, 5, 5, 1, 1, 2]) ** 2)
"""(8, 8) covariance of a change of place, in mm² and degrees²."""
MOVEMENT[:2, 4] = MOVEMENT[4, :2] = 0.5 * MOVEMENT[4, 4]

_COHERENT = 0.02  # of what a run leaves unexplained may look like any one unknown
_MOST_STEPS = 6
_LINEAR = 0.8  # mm or degrees: a smaller step needs no other after it
_LONGEST_STEP_MM = 8.0  # a quarter of the shortest wave
_ROUGH = 0.03  # of any sample is not predicted, however bright it is
_ANY_AMPLITUDE, _WIDER = 10.0, 1.5  # the priors' standard deviations, over the spreads
_SPEED_MM_S = 20.0  # standard deviation of the amplitude's change within the run


class Fitted(NamedTuple):
    """The posterior of the unknowns, and what the run leaves."""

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


def prior_of(model: RunModel, spread: Array, place: Array, covariance: Array) -> tuple[Array, Array]:
    """The mean and the precision of all unknowns.

    Breathing has the (n_fields,) ``spread``, and the (8,) ``place`` has this ``covariance``.
    """
    sd = np.r_[_ANY_AMPLITUDE * model.spread[0], _WIDER * spread[1:], _SPEED_MM_S]
    precision = linalg.block_diag(np.diag(sd**-2.0), np.linalg.inv(covariance))
    return np.r_[model.middle_mm, np.zeros(len(spread)), place], precision


def fit_run(
    signal: RunSignal, samples: Samples, start: Array, prior: Array, precision: Array, floor: float = np.inf
) -> Fitted:
    """From the unknowns ``start``. A scatter above ``floor`` that no movement explains weakens the run."""
    x, model = start.copy(), signal.model
    view, viewed, slopes = signal.view(samples.k, x[POSE]), x[PLACE].copy(), None
    loose = linalg.block_diag(precision[:SPEED, :SPEED], precision[SPEED, SPEED], np.linalg.inv(MOVEMENT))
    for _ in range(_MOST_STEPS):
        if np.abs(x[PLACE] - viewed).max() > _LINEAR:
            view, viewed, slopes = signal.view(samples.k, x[POSE]), x[PLACE].copy(), None
        images = signal.images(x[:SPEED], viewed[:2])
        if slopes is None:  # the weaker slopes hardly change with a step
            slopes = view.forward(np.concatenate([images[2:], model.slab[0], model.turns]))
        predicted, jacobian = _linearised(view, samples, images[:2], slopes, x[SPEED], x[PLACE] - viewed)
        root, gains = _weights_and_gains(signal, samples, predicted)
        shape = predicted * root
        residual = ((samples.values / gains - predicted) * root).ravel().view(np.float32)
        jacobian *= root
        jacobian -= shape * _group_share(samples, shape, jacobian)
        rows = jacobian.reshape(len(x), -1).view(np.float32)
        products, pull = (rows @ rows.T).astype(float), (rows @ residual).astype(float)

        trust = 2 / model.noise.redundancy
        left = residual @ residual - pull @ np.linalg.solve(products + loose / trust, pull)
        trust /= 1 + _COHERENT * trust * max(left - floor * root.size, 0)
        covariance = np.linalg.inv(trust * products + precision)
        step = covariance @ (trust * pull + precision @ (prior - x))
        step[0] = np.clip(x[0] + step[0], *model.path[[0, -1], 0]) - x[0]
        size = np.abs(np.r_[step[0] * model.tissue_mm, step[1:SPEED] / 2, step[PLACE]]).max()
        step *= _LONGEST_STEP_MM / max(size, _LONGEST_STEP_MM)
        x += step
        if not size >= _LINEAR:
            break
    residual -= step.astype(np.float32) @ rows
    level = np.sqrt(np.mean(np.abs(gains[samples.starts]) ** 2, axis=0))
    return Fitted(
        mean=x,
        covariance=covariance,
        curvature=trust * products,
        pull=trust * (pull - products @ step),
        scatter=float(residual @ residual) / root.size,
        per_mm=float(products[0, 0]) / root.size,
        gains=level / np.median(level),
        residual=residual.view(np.complex64).reshape(root.shape) / root,
        view=view,
    )


def evidence(fitted: Fitted, prior: Array, precision: Array) -> float:
    """The log likelihood of the run under this prior, but for a constant."""
    pull, total = fitted.pull + fitted.curvature @ (fitted.mean - prior), fitted.curvature + precision
    narrowing = np.linalg.slogdet(total)[1] - np.linalg.slogdet(precision)[1]
    return float(pull @ np.linalg.solve(total, pull) - narrowing) / 2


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
    """The (n, n_coils) prediction and its (n_unknowns, n, n_coils) slopes, ``moved`` from the view's place.

    ``slopes`` are those for the other fields, the slab's ends and the turns.
    """
    predicted, breath = view.forward(images)
    others, ends, turns = np.split(slopes, [-5, -3])
    shifts = -1j * view.waves[..., None] * predicted
    jacobian = np.concatenate([[breath], others, [breath * samples.offset_s[:, None]], ends, shifts, turns])
    return predicted + np.tensordot(np.array([speed, *moved], np.float32), jacobian[SPEED:], 1), jacobian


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
