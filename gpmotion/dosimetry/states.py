"""A few hundred weighted states that stand for tens of thousands of dynamics.

The dynamics are split into clusters, each time cutting the one that scatters most across its longest axis.
A cluster's mean alone would lose its scatter, and so leave the dose too sharp. It becomes two states,

    mean ± Σ_a s_a √λ_a u_a,

with the eigenvalues λ and eigenvectors u of its covariance and random signs s. The pair has the cluster's
mean and its variance along each u, so the dose is right to second order, but for mixed terms whose signs
differ from cluster to cluster. The cost does not grow with the number of dynamics, nor much with the rank.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.motion.model import MotionModel
from gpmotion.motion.slow import SlowModes

N_STATES = 256
_NEGLIGIBLE_MM = 0.02  # RMS of motion about its mean, which blurs no dose


class States(NamedTuple):
    """Coefficients of the motion model, and the time spent at each."""

    mean: Array
    """(n, rank) mm."""
    sd: Array
    """(n, rank) mm."""
    share: Array
    """(n,) sums to 1."""


def summarise(mean: Array, variance: Array, metric: Array) -> States:
    """States for (n, rank) estimates. With the (rank, rank) ``metric`` M, yᵀMy is in mm² of motion."""
    sd = np.sqrt(variance)
    if len(mean) <= N_STATES:
        return States(mean, sd, np.full(len(mean), 1 / len(mean)))
    # A little of the plain metric keeps it invertible when a mode moves nothing that matters.
    to_mm = np.linalg.cholesky(metric + (1e-4 * np.trace(metric) + 1e-12) * np.eye(len(metric)))
    points = mean @ to_mm
    rng, rows = np.random.default_rng(0), []
    for members in _clusters(points, N_STATES // 2):
        variances, axes = _principal_axes(points[members])
        step = np.linalg.solve(to_mm.T, axes @ (rng.choice([-1, 1], len(axes)) * np.sqrt(variances)))
        middle, typical_sd = mean[members].mean(axis=0), sd[members].mean(axis=0)
        rows += [(middle + sign * step, typical_sd, len(members) / len(mean) / 2) for sign in (-1, 1)]
    return States(*map(np.array, zip(*rows, strict=True)))


def condense(model: MotionModel, states: States) -> tuple[MotionModel, Array]:
    """A model with few slow modes, and the states' coefficients in it. It knows nothing of their errors.

    The first mode is the mean of the slow motion, and the others are its principal components.
    """
    if not model.slow:
        return model, states.mean
    dense, slow = np.split(states.mean, [len(model.fields)], axis=1)
    layers, root = model.slow.layers.reshape(slow.shape[1], -1), np.sqrt(states.share)[:, None]
    middle = states.share @ slow
    scatter = root * (slow - middle)
    products = (layers @ layers.T).astype(float) / (layers.shape[1] / 3)
    variances, loadings = np.linalg.eigh(scatter @ products @ scatter.T)
    loadings = loadings[:, np.cumsum(variances) > _NEGLIGIBLE_MM**2]
    mixed = np.vstack([middle, loadings.T @ scatter]).astype(np.float32) @ layers
    mixed = mixed.reshape(-1, *model.slow.layers.shape[1:])
    condensed = replace(model, slow=SlowModes(["mixed"] * len(mixed), mixed, np.zeros_like(mixed)))
    return condensed, np.c_[dense, np.ones(len(dense)), loadings / root]


def _clusters(points: Array, count: int) -> list[Array]:
    """The row numbers in each of at most ``count`` clusters."""

    def scatter(members: Array) -> float:
        return float(len(members) * points[members].var(axis=0).sum())

    clusters = [np.arange(len(points))]
    scatters = [scatter(clusters[0])]
    while len(clusters) < count and scatters[widest := int(np.argmax(scatters))] > 1e-9:
        members = clusters.pop(widest)
        along = points[members] @ _principal_axes(points[members])[1][:, -1]
        halves = [members[along > along.mean()], members[along <= along.mean()]]
        del scatters[widest]
        clusters += halves
        scatters += map(scatter, halves)
    return clusters


def _principal_axes(points: Array) -> tuple[Array, Array]:
    """Rising variances, and their directions as columns."""
    centred = points - points.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred / len(points))
    return np.maximum(variances, 0), axes
