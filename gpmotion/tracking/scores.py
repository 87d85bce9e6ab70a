"""A posterior's uncertainty as one number."""

import math

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.limits import Limits
from gpmotion.motion.model import MotionModel


def weighted_variance(motion: MotionModel, variance: Array) -> Array:
    """(...,) the paper's score: (..., rank) variances weighted by the squared singular values."""
    return variance[..., : len(motion.fields)] @ motion.field_sizes**2


def expected_error_mm(motion: MotionModel, limits: Limits, mean: Array, variance: Array) -> Array:
    """(...,) predicted mean error over the moving tissue, for (..., rank) coefficients."""
    spread, own, floor = _error_terms(motion, limits, None)
    return np.sqrt(variance @ spread + mean**2 @ own + floor)[..., 0]


class ErrorBound:
    """The error that one estimate may have, over the moving tissue or at the worst of some points."""

    def __init__(self, motion: MotionModel, limits: Limits, points_mm: Array | None) -> None:
        self._margin = limits.tissue_margin if points_mm is None else limits.point_margin
        self._shift_margin, leverage = limits.shift_margin, np.full(1, limits.misfit_margin)
        if points_mm is not None:
            # A feet-head shift is tracked as breathing, so a point that breathes little keeps all of it.
            follows = motion.at(points_mm).basis[0, :, 2] / motion.fields[0, motion.moving, 2].mean()
            leverage = np.maximum(leverage, limits.shift_per_misfit * np.abs(1 - follows))
        self._terms = np.vstack(
            [*_error_terms(motion, limits, points_mm), (leverage / self._margin) ** 2]
        ).T.copy()

    def __call__(self, mean: Array, variance: Array, shift_mm: float, misfit_mm: float) -> float:
        squares = self._terms.dot(np.concatenate((variance, mean * mean, (1.0, misfit_mm**2))))
        return math.hypot(self._margin * max(squares.tolist()) ** 0.5, self._shift_margin * shift_mm)


def _error_terms(motion: MotionModel, limits: Limits, points_mm: Array | None) -> tuple[Array, Array, Array]:
    """The three terms of the squared error, summed over axes: (rank, n), (rank, n) and (n,)."""
    if points_mm is not None:
        points = motion.at(points_mm)
        return (points.basis**2).sum(-1), points.basis_variance.sum(-1), points.floor_variance.sum(-1)
    terms = (motion.tissue.basis**2, motion.tissue.basis_variance, motion.tissue.floor_variance)
    spread, own, floor = (
        _typical(np.sqrt(term.sum(-1, dtype=float)), limits.typical_share) ** 2 for term in terms
    )
    return spread, own, floor


def _typical(sd: Array, share: float) -> Array:
    """The mean over the last axis, with those above the quantile ``share`` cut down.

    Those voxels lie on the sliding surface. They are seldom but then far wrong, so their standard
    deviation much exceeds their mean error.
    """
    return np.minimum(sd, np.quantile(sd, share, axis=-1, keepdims=True)).mean(-1, keepdims=True)
