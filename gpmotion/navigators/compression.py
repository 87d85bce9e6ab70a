"""Fitting the encoder: the paper's PCA of the bins' navigators, or a supervised compression."""

import numpy as np
from scipy import ndimage

from gpmotion.core.arrays import Array
from gpmotion.core.config.schema import NavigatorOptions
from gpmotion.core.scan import Setup
from gpmotion.navigators.bins import Bins
from gpmotion.navigators.encoder import MISFIT_MM, Encoder, levelled
from gpmotion.navigators.projections import cardiac_mask, projection_matrix, projection_positions_mm
from gpmotion.navigators.surrogate import Surrogates, principal_axes

_PRINCIPAL_BLUR_MM = 15.0  # else the sharp skin of the chest outweighs the diaphragm in the first component
_BLUR_MM = 4.0
_EXPLAINED = 24  # principal components that stand for all that the training scan showed
_NONLINEARITY = 0.05  # of a feature's variation is allowed on top of its noise, for states not trained on
_REACH = 0.3  # of the bins' range of a surrogate, and at least its standard deviation
_SHADING_MM = 25.0
_SHIFT_MM = 0.3  # a sideways shift of about this size should not change the coefficients


def principal_encoder(
    setup: Setup, samples: Array, time_s: Array, bins: Bins, rank: int, options: NavigatorOptions
) -> Encoder:
    """The paper's: mask the heartbeat, then keep max(4, rank + 1) principal components of the bins."""
    transform = _unit_gain(projection_matrix(setup, _PRINCIPAL_BLUR_MM), samples)
    projections = np.abs(samples @ transform).astype(float)
    calm = cardiac_mask(time_s, projections, options.cardiac_band_hz, options.cardiac_fraction).ravel()
    level = calm.reshape(3, -1) / calm.reshape(3, -1).sum(axis=1, keepdims=True)
    features = levelled(projections, level)
    mean = features.mean(axis=0)
    n_inputs = max(4, rank + 1)
    binned = bins.averaging @ (features - mean) * calm
    components = np.linalg.svd(binned, full_matrices=False)[2][:n_inputs]
    readout = np.r_[components / np.std(binned @ components[0]), np.zeros((3, len(mean)))]
    return Encoder(transform, level, mean, calm.astype(float), readout, len(components), 0.0, 0.0)


def supervised_encoder(
    setup: Setup, samples: Array, surrogates: Surrogates, bins: Bins, coefficients: Array, motion_mm: float
) -> Encoder:
    """Inputs that are linear estimates of the (n_bins, rank) ``coefficients``, and a test of the fit.

    The estimates are a ridge regression over the bins, penalised by all that varies between dynamics of
    one breathing state: that makes them blind to the heartbeat without masking anything. The misfit is
    put in millimetres at the rate at which breathing, of RMS ``motion_mm``, changes the same features.
    """
    transform = _unit_gain(projection_matrix(setup, _BLUR_MM), samples)
    projections = np.abs(samples @ transform).astype(float)
    level = np.full((3, projections[0, 0].size), 1 / projections[0, 0].size)
    features = levelled(projections, level)
    usual = _within_reach(surrogates.values, bins.states)
    mean = features[usual].mean(axis=0)
    centred = features[usual] - mean
    count = min(_EXPLAINED, len(centred) // 8)
    axes = principal_axes(centred, count)
    noise = np.var(centred - centred @ axes @ axes.T, axis=0)
    scale = 1 / np.sqrt(np.maximum(noise, np.median(noise)) + _NONLINEARITY**2 * centred.var(axis=0) + 1e-14)
    scaled = centred * scale
    axes = principal_axes(scaled, count)

    templates, probes = (
        each * scale for each in _shift_templates(setup, mean.reshape(projections.shape[1:]))
    )
    probes -= probes @ axes @ axes.T
    directions = setup.navigator_k[1:, -1] - setup.navigator_k[1:, 0]
    directions = setup.grid.direction @ (directions.T / np.linalg.norm(directions, axis=1))
    shift = directions @ np.linalg.solve(probes @ templates.T, probes)
    axes = np.linalg.qr(np.c_[axes, templates.T])[0]
    scores = scaled @ axes

    nuisance = surrogates.unexplained(scores, usual)
    shifted = _SHIFT_MM * templates @ axes
    penalty = nuisance.T @ nuisance / len(scores) + shifted.T @ shifted + 0.01 * np.eye(axes.shape[1])
    share = bins.sizes / bins.sizes.sum()
    binned = (bins.averaging @ features - mean) * scale @ axes
    binned -= share @ binned
    weights = np.linalg.solve(binned.T * share @ binned + penalty, binned.T * share @ coefficients)

    # The training dynamics helped to choose the axes, so later ones lie a little farther from them.
    squared = np.sum(scaled**2, axis=1) - np.sum(scores**2, axis=1)
    floor = float(np.quantile(squared, 0.9) * (1 + 2 * count / len(scaled)))
    per_mm = float(np.sqrt(share @ np.sum(binned**2, axis=1)) / motion_mm)
    readout = np.r_[(axes @ weights).T, shift, axes.T]
    return Encoder(transform, level, mean, scale, readout, weights.shape[1], floor, 1 / (per_mm * MISFIT_MM))


def _within_reach(states: Array, bin_states: Array) -> Array:
    """(n,) false for dynamics far beyond every bin, as in a laugh or a cough.

    No image shows such a state, so its coefficients are a guess. Were it counted as explained, the gate
    would accept that guess.
    """
    low, high = bin_states.min(axis=0), bin_states.max(axis=0)
    reach = np.maximum(_REACH * (high - low), 1.0)
    return np.all((states > low - reach) & (states < high + reach), axis=1)


def _shift_templates(setup: Setup, profiles: Array) -> tuple[Array, Array]:
    """How 1 mm along each sideways navigator changes the features, and the same without its smooth part.

    Both are (2, n_features). The coils stay where they are, which spoils the smooth part. A feet-head
    shift has no such template: it looks too much like breathing, and is left to the misfit.
    """
    positions_mm = projection_positions_mm(setup, _BLUR_MM)
    templates = np.zeros((2, *profiles.shape))
    for navigator in (1, 2):
        templates[navigator - 1, navigator] = -np.gradient(profiles[navigator], positions_mm, axis=-1)
    smooth = ndimage.gaussian_filter1d(templates, _SHADING_MM / (positions_mm[1] - positions_mm[0]), axis=-1)
    return templates.reshape(2, -1), (templates - smooth).reshape(2, -1)


def _unit_gain(transform: Array, samples: Array) -> Array:
    return (transform / np.abs(samples[0]).max()).astype(np.complex64)
