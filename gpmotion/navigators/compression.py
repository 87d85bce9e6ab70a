"""Fitting the encoder: the paper's PCA of the bins' navigators, or a supervised compression."""

import numpy as np
from scipy import ndimage

from gpmotion.arrays import Array
from gpmotion.config.schema import NavigatorOptions
from gpmotion.navigators.bins import Bins
from gpmotion.navigators.encoder import Encoder
from gpmotion.navigators.projections import cardiac_mask, projection_matrix, projection_positions_mm
from gpmotion.navigators.surrogate import Surrogates
from gpmotion.raw.scan import Setup

Q = dict(blur=4.0, m=24, eps=0.05, nuis=1.0, ridge=1e-3, limit=1.0, hp=25.0)


def principal_encoder(
    setup: Setup, samples: Array, time_s: Array, bins: Bins, rank: int, options: NavigatorOptions
) -> Encoder:
    """The paper's: mask the heartbeat, then keep max(4, rank + 1) principal components of the bins."""
    transform = _unit_gain(projection_matrix(setup), samples)
    projections = np.abs(samples @ transform).astype(float)
    calm = cardiac_mask(time_s, projections, options.cardiac_band_hz, options.cardiac_fraction).ravel()
    level = calm / calm.sum()
    features = _features(projections, level)
    mean = features.mean(axis=0)
    n_inputs = max(4, rank + 1)
    binned = bins.averaging @ (features - mean) * calm
    components = np.linalg.svd(binned, full_matrices=False)[2][:n_inputs]
    readout = np.r_[components / np.std(binned @ components[0]), np.zeros((3, len(mean)))]
    return Encoder(transform, level, mean, calm.astype(float), readout, len(components), 0.0)


def _unit_gain(transform: Array, samples: Array) -> Array:
    return (transform / np.abs(samples[0]).max()).astype(np.complex64)


def _features(projections: Array, level: Array) -> Array:
    flat = projections.reshape(len(projections), -1)
    return flat / (flat @ level)[:, None]


def supervised_encoder(setup: Setup, samples: Array, surrogates: Surrogates, bins: Bins, coefficients: Array) -> Encoder:
    transform = _unit_gain(projection_matrix(setup, Q["blur"]), samples)
    projections = np.abs(samples @ transform).astype(float)
    level = np.full(projections[0].size, 1 / projections[0].size)
    features = _features(projections, level)
    mean = features.mean(axis=0)
    centred = features - mean
    m = min(Q["m"], len(centred) // 8)
    axes = np.linalg.eigh(centred.T @ centred)[1][:, ::-1][:, :m]
    noise = np.var(centred - centred @ axes @ axes.T, axis=0)
    scale = 1 / np.sqrt(np.maximum(noise, np.median(noise)) + Q["eps"] ** 2 * centred.var(axis=0))
    scaled = centred * scale
    axes = np.linalg.eigh(scaled.T @ scaled)[1][:, ::-1][:, :m]
    scores = scaled @ axes

    s = surrogates.values
    poly = np.stack([s[:, 0] ** i * s[:, 1] ** j for i in range(6) for j in range(3) if i + 2 * j <= 5], axis=1)
    nuisance = scores - poly @ np.linalg.lstsq(poly, scores)[0]
    penalty = Q["nuis"] * nuisance.T @ nuisance / len(scores) + Q["ridge"] * np.eye(m)
    share = bins.sizes / bins.sizes.sum()
    binned = bins.averaging @ scores
    binned -= share @ binned
    weights = np.linalg.solve(binned.T @ (share[:, None] * binned) + penalty, binned.T @ (share[:, None] * coefficients))
    inputs = (axes @ weights).T

    positions_mm = projection_positions_mm(setup, Q["blur"])
    profile = mean.reshape(projections.shape[1:])
    templates = np.zeros((3, *profile.shape))
    inside = np.ones(profile.shape)
    total = profile[0].sum(axis=0)
    inside[0] = ndimage.binary_erosion(total > 0.3 * total.max(), iterations=3)
    for navigator, axis in enumerate((2, 1, 0)):
        templates[axis, navigator] = -np.gradient(profile[navigator], positions_mm, axis=-1)
    sigma = Q["hp"] / (positions_mm[1] - positions_mm[0])
    probes = (templates - ndimage.gaussian_filter1d(templates, sigma, axis=-1)) * inside
    templates = templates.reshape(3, -1) * scale
    probes = probes.reshape(3, -1) * scale
    probes -= probes @ axes @ axes.T
    shift = probes / np.vecdot(probes, templates)[:, None] * Q.get("on", np.array([1, 1, 0]))[:, None]
    distance = np.linalg.norm(scaled - scores @ axes.T, axis=1)
    Q["info"] = (np.median(distance), distance.max(), np.sqrt(np.mean(np.sum(scaled**2, 1))))
    return Encoder(transform, level, mean, scale, np.r_[inputs, shift, axes.T], len(inputs), 1 / (3 * np.median(distance)))
