"""The default encoder: linear estimates of the motion coefficients that ignore what moves nothing.

With x the features in units of their noise, a coefficient y in mm is read as w·x, where w minimises

    Σ_b share_b (w·x_b - y_b)² + wᵀ (N + D) w

x_b and y_b are the means of bin b, and share_b is its share of the spokes.
N is the covariance of what varies between dynamics of one breathing state, such as noise and the heartbeat.
D is that of disturbances which training need not have shown: eddy currents, off-resonance and small shifts.
A mode that the bins average away is regressed over the dynamics instead, under D alone.

The tolerant readout is the same fit once the features are whitened against pockets of changed brightness.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpmotion.core.arrays import Array
from gpmotion.core.config.schema import NavigatorOptions
from gpmotion.core.scan import Setup
from gpmotion.navigators.encoder import MISFIT_MM, Encoder, Tolerant
from gpmotion.navigators.examples import EncoderFit, Examples, Targets
from gpmotion.navigators.features import BLUR_MM, Features
from gpmotion.navigators.projections import navigator_directions, projection_positions_mm
from gpmotion.numerics.principal import principal_axes

_SHADING_MM = 25.0  # a shift's effect is smooth beyond this only because the coils stay where they are
_SHIFT_MM = 0.3  # a sideways shift of about this size should not change the coefficients
_OFF_RESONANCE_MM = 0.1  # nor should 20 Hz at 600 Hz a pixel, which moves every projection along itself
_POCKETS_AT_ONCE = 2.0  # how many the tolerant readout expects
_POCKET_DIRECTIONS = 250  # at most; each costs time in every dynamic
_MOTION_KEEPS = 3.0  # times a pocket's share of the misfit: the least among simulated drifts of the organs
_HELD_OUT = 200  # pockets that measure the leaks, and take no part in the fit
_RIDGE = 0.1  # of the noise, for directions in which training showed nothing
_FLOOR_QUANTILE = 0.9  # of the training dynamics' squared distances: noise alone seldom gives a misfit
_ONE_SIGMA = (0.16, 0.84)  # quantiles of a normal distribution
_MOST_LEFTOVER = 0.5  # of the plain squared misfit: no more is ever put down to a pocket's remains


class _Fit(NamedTuple):
    """Rows for the inputs and the shift; what is explained; and the misfit's floor and scale."""

    rows: Array
    explained: Array
    floor: float
    scale: float
    spread: float
    """How much noise makes the squared distance vary."""

    def misfits(self, changes: Array) -> Array:
        """(n,) of (n, n_features) changes without noise."""
        explained = np.sum((changes @ self.explained.T) ** 2, axis=1)
        return self.scale * np.sqrt(np.maximum(np.sum(changes**2, axis=1) - explained, 0))


def supervised_encoder(examples: Examples, options: NavigatorOptions) -> EncoderFit:
    """Both readouts."""
    setup, features = examples.setup, examples.features
    shifts = _shift_templates(setup, features) * features.scale
    eddy, pockets = (each * features.scale for each in examples.disturbances)
    directions = setup.grid.direction @ navigator_directions(setup)[1:].T
    trial, pockets = pockets[:_HELD_OUT].copy(), pockets[_HELD_OUT:]
    axes = principal_axes(pockets, min(_POCKET_DIRECTIONS, pockets.shape[1] // 2))
    power = _POCKETS_AT_ONCE * np.mean((pockets @ axes) ** 2, axis=0)

    def whitened(rows: Array) -> Array:
        return rows - rows @ axes * (1 - 1 / np.sqrt(1 + power)) @ axes.T

    as_seen, scaled = (features.scaled, features.axes, eddy, shifts), whitened(features.scaled)
    main = principal_axes(scaled[features.usual], features.n_components)

    def encoder(targets: Targets) -> Encoder:
        plain = _fit(examples, targets, *as_seen, directions)
        fit = _fit(examples, targets, scaled, main, whitened(eddy), whitened(shifts), directions)
        explained = np.r_[whitened(fit.explained), (axes * np.sqrt(power / (1 + power))).T]
        return _encoder(features, plain, fit._replace(rows=whitened(fit.rows), explained=explained), trial)

    return encoder


def _encoder(features: Features, plain: _Fit, tolerant: _Fit, trial: Array) -> Encoder:
    """The held-out pockets of the ``trial`` show how far each readout can be led astray."""
    n_inputs = len(plain.rows) - 3
    size = _rms(plain.misfits(trial)) + 1e-9
    # Of the plain squared misfit, the tolerant readout keeps `leftover` for a pocket and more for motion.
    leftover = float(_rms(tolerant.misfits(trial)) / size) ** 2
    margin = max(min(_MOTION_KEEPS * leftover, 1) - leftover, 1e-6)
    difference = features.scaled[features.usual] @ (tolerant.rows - plain.rows)[:n_inputs].T
    return Encoder(
        features.transform, features.level, features.mean, features.scale,
        np.r_[plain.rows, plain.explained], n_inputs, plain.floor, plain.scale, features.coil_signal,
        leak=_rms(trial @ plain.rows[:n_inputs].T) / size,
        tolerant=Tolerant(
            np.r_[tolerant.rows, tolerant.explained].astype(np.float32), tolerant.floor,
            misfit_scale=tolerant.scale / margin**0.5,
            leftover=(min(leftover, _MOST_LEFTOVER) / margin) ** 0.5,
            resolution=tolerant.scale * (tolerant.spread / margin) ** 0.5,
            leak=_rms(trial @ tolerant.rows[:n_inputs].T) / size,
            scatter=_rms(difference) + 1e-9,
        ),
    )  # fmt: skip


def _fit(
    examples: Examples,
    targets: Targets,
    scaled: Array,
    main: Array,
    eddy: Array,
    shifts: Array,
    directions: Array,
) -> _Fit:
    """One readout of (n, n_features) ``scaled``, whose principal axes are ``main``.

    ``directions`` (3, 2) are the sideways ones in LPS.
    """
    features, surrogates, bins = examples.features, examples.surrogates, examples.bins
    usual, (templates, probes) = features.usual, shifts
    known = np.linalg.qr(np.c_[main, eddy.T])[0]
    probes = probes[1:] - probes[1:] @ known @ known.T
    shift = directions @ np.linalg.solve(probes @ templates[1:].T, probes)
    # The feet-head template comes last and is not counted as explained: such a shift must show as misfit.
    axes = np.linalg.qr(np.c_[known, templates[::-1].T])[0]
    scores, explained = scaled @ axes, axes[:, :-1].T

    sizes_mm = np.array([[_OFF_RESONANCE_MM], [_SHIFT_MM], [_SHIFT_MM]])
    disturbances = np.r_[sizes_mm * templates, eddy] @ axes
    prior = disturbances.T @ disturbances + _RIDGE * np.eye(axes.shape[1])
    within = surrogates.unexplained(scores[usual], usual)
    share = bins.sizes / bins.sizes.sum()
    binned = bins.averaging @ scores
    binned -= share @ binned
    penalty = within.T @ within / len(within) + prior
    weights = np.linalg.solve(binned.T * share @ binned + penalty, binned.T * share @ targets.binned)
    design, quick = scores[usual], targets.direct - surrogates.slow_part(targets.direct, usual)
    direct = np.linalg.solve(design.T @ design + len(design) * prior, design.T @ quick[usual])

    # The training dynamics helped to choose the axes, so later ones lie a little farther from them.
    squared = np.sum(scaled[usual] ** 2, axis=1) - np.sum(design[:, :-1] ** 2, axis=1)
    floor = float(np.quantile(squared, _FLOOR_QUANTILE) * (1 + 2 * features.n_components / len(design)))
    per_mm = float(np.sqrt(share @ np.sum(binned**2, axis=1)) / targets.motion_mm)
    rows, spread = (
        np.r_[(axes @ np.c_[weights, direct]).T, shift],
        float(np.ptp(np.quantile(squared, _ONE_SIGMA)) / 2),
    )
    return _Fit(rows, explained, floor, 1 / (per_mm * MISFIT_MM), spread)


def _shift_templates(setup: Setup, features: Features) -> Array:
    """(2, 3, n_features): how 1 mm along each navigator changes them, and that less its smooth part."""
    positions_mm = projection_positions_mm(setup, BLUR_MM)
    profiles = features.mean.reshape(3, -1, len(positions_mm))
    slopes = np.gradient(-profiles, positions_mm, axis=-1)
    templates = np.eye(3)[..., None, None] * slopes
    smooth = ndimage.gaussian_filter1d(templates, _SHADING_MM / (positions_mm[1] - positions_mm[0]), axis=-1)
    return np.array([templates, templates - smooth]).reshape(2, 3, -1)


def _rms(values: Array) -> Array:
    return np.sqrt(np.mean(values**2, axis=0))
