"""Pose, drift and changes of brightness, from the mean of some navigators.

With the shift undone in the readouts, the mean features z differ from the baseline's by

    z = J (pose - baseline) + D d + P g + pose error + breathing + white

Each term is Gaussian. The variance of each part of the pose, of the drift d as a whole, of each pocket's
weight g and of the white rest is the one that makes z likeliest (MacKay's fixed point). So a few pockets of
gas take what is local, and whatever did not change adds no uncertainty.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from gpmotion.artifacts.model import Model
from gpmotion.core.arrays import Array
from gpmotion.navigators.encoder import levelled
from gpmotion.navigators.slow_changes import SlowChanges
from gpmotion.numerics.whitening import whitened_squares, whitening
from gpmotion.tracking.lever import LEVER_MM

_FIRST_POSE = np.array(
    [5.0, 5, 5, 1, 1, 2]
)  # mm and degrees: the standard deviations that a search starts from
_FIRST_MOVE_MM, _FIRST_WHITE = 3.0, 10.0
_LEAST_POSE, _LEAST_DRIFT_MM, _LEAST_WHITE = 0.03, 0.05, 0.55  # standard deviations that can still grow
_ANYWHERE = 0.02  # of the pockets' variance is spread evenly, so that a new one can appear
_ALIKE = 13  # power of the cosine between two pockets: how much evidence they share
_FIRST_ERROR = 3.0  # times the response's usual error, which is also the least
_ROUGH_ERROR = 0.005
"""Of the computed response in any one direction, as a misfit for each mm. The image is off by a percent here
and there, and the fit must not lean on such detail."""
_MOST_POCKETS = 12.0  # summed variance of their weights, of which 1 empties one; more would take up a drift


class Solution(NamedTuple):
    """The patient's slow state."""

    pose: Array
    """(6,) mm and degrees."""
    drift_mm: Array
    """(n_modes,)"""
    doubt_mm: Array
    """(5,) the coefficients of ``DOUBT``."""
    offset: Array
    """(n_features,) of the scaled features, with the shift undone: all but what comes and goes."""
    leftover: float
    """As a misfit: the part of that offset which nothing explains."""


@dataclass
class Variances:
    """What a fit carries from one step to the next."""

    pose: Array
    pockets: Array
    drift: float = 1.0
    white: float = _FIRST_WHITE**2
    error: float = _FIRST_ERROR**2
    """Of the computed response, over the usual."""
    move: float = _FIRST_MOVE_MM**2
    """Of a movement that the pose does not hold yet."""


@lru_cache(maxsize=1)  # every connection to a server begins by asking for it
def _alike(changes: SlowChanges) -> Array:
    """(n_pockets, n_pockets) float32."""
    pockets = changes.pockets / (np.linalg.norm(changes.pockets, axis=1, keepdims=True) + 1e-9)
    cosines = np.maximum(pockets @ pockets.T, 0.25)  # the floor keeps clear of subnormal numbers
    return np.exp(_ALIKE * np.log(cosines))  # both are vectorised, and a power is not


class SlowFit:
    """Steps toward the :class:`Solution`, each of a few milliseconds."""

    def __init__(self, model: Model) -> None:
        assert model.slow_changes and model.baseline and model.encoder
        self.baseline, self._changes, self._encoder = model.baseline, model.slow_changes, model.encoder
        self._limits = model.limits
        self._k = model.setup.navigator_k @ model.setup.grid.direction.T
        self._readout = model.encoder.readout[: model.encoder.n_inputs] @ self._changes.axes.T
        self._drift = self._changes.drift.T @ self._changes.drift
        self._alike = _alike(self._changes)

    def first_variances(self) -> Variances:
        """Those of a patient who may have moved anywhere."""
        return Variances(_FIRST_POSE**2, np.full(len(self._alike), 1 / len(self._alike)))

    def phasors(self, pose: Array) -> Array:
        """(3, 1, n_samples) factors that undo the pose's shift in a triplet."""
        return np.exp(2j * np.pi * self._k @ pose[:3]).astype(np.complex64)[:, None]

    def scaled(self, samples: Array, pose: Array) -> Array:
        """(n, n_features) of (n, 3, n_coils, n_samples) triplets, with the shift undone."""
        encoder = self._encoder
        used, matrices = encoder.short_transform
        rows = samples[..., used].swapaxes(0, 1)  # so that each navigator takes one long product
        products = rows.reshape(len(rows), -1, rows.shape[3]) @ (self.phasors(pose)[..., used].mT * matrices)
        projections = np.abs(products).reshape(*rows.shape[:3], -1).swapaxes(0, 1)
        return (levelled(projections, encoder.level) - encoder.mean) * encoder.scale

    def step(self, samples: Array, pose: Array, variances: Variances, *, final: bool = True) -> Solution:
        """Improve on ``pose``, and in place on ``variances``, for (n, 3, n_coils, n_samples) triplets.

        Only a ``final`` solution has its ``doubt_mm``.
        """
        solution, learn = self.solve(samples, pose, variances, final=final)
        learn()
        return solution

    def solve(
        self, samples: Array, pose: Array, variances: Variances, *, final: bool = True
    ) -> tuple[Solution, Callable[[], None]]:
        """The first half of a :meth:`step`, and the second, which improves the ``variances``."""
        changes, base = self._changes, self.baseline
        residual = self.scaled(samples, pose).mean(axis=0) - base.features
        residual -= base.directions @ residual @ base.directions
        measured = (changes.axes @ residual.astype(np.float32)).astype(float)
        outside = residual - measured.astype(np.float32) @ changes.axes
        moved, (sag, bend) = pose - base.pose, np.split(changes.bend, [-3])
        slopes = changes.pose + np.r_[changes.slide, 2 * moved[3:, None] * bend]
        # The slab's ends move only because the shift is undone, so they say nothing of the patient.
        linearised = moved[:3] @ changes.slide + moved[3:] ** 2 @ bend - moved[2] ** 2 * sag.sum(axis=0)

        weighted = changes.pockets * np.sqrt(variances.pockets, dtype=np.float32)[:, None]
        lasting = (slopes.T * variances.pose) @ slopes
        lasting += weighted.T @ weighted
        lasting += variances.drift * self._drift
        squares = (LEVER_MM * moved) ** 2
        sizes = variances.error * (variances.move + np.array([squares.sum(), squares[2:5].sum()]))
        error = np.tensordot(sizes, changes.pose_error, 1)
        lasting += error
        rough = squares.sum() * (_ROUGH_ERROR / self._encoder.misfit_scale) ** 2
        lasting.flat[:: len(lasting) + 1] += variances.white + rough
        total = lasting + changes.quick
        total.flat[:: len(total) + 1] += 1 / len(samples)
        whitener = whitening(total)
        pull = whitener @ (measured + linearised) @ whitener

        found = base.pose + variances.pose * (slopes @ pull)
        drift = variances.drift * (changes.drift @ pull)
        doubt_mm = np.empty(0)
        if final:
            doubt_mm = self._doubt_mm(lasting, whitener, slopes, variances, drift, found - base.pose)
        offset = lasting @ pull - linearised - (found - pose)[:3] @ changes.slide
        unexplained = outside @ outside - len(outside) / len(samples) + variances.white**2 * (pull @ pull)
        solution = Solution(
            found,
            drift[: len(changes.drift_mm)] * changes.drift_mm,
            doubt_mm,
            base.features + outside + offset.astype(np.float32) @ changes.axes,
            self._encoder.misfit_scale * max(unexplained, 0) ** 0.5,
        )
        return solution, partial(self._learn, variances, pull, whitener, slopes, error)

    def _learn(self, variances: Variances, pull: Array, whitener: Array, slopes: Array, error: Array) -> None:
        """Each variance grows by the ratio of the pull on its term to the pull that it expects."""
        changes = self._changes

        def pulls(rows: Array) -> tuple[Array, Array]:
            return (rows @ pull.astype(rows.dtype)) ** 2, whitened_squares(rows, whitener) + 1e-12

        variances.pose = np.maximum(variances.pose * np.divide(*pulls(slopes)), _LEAST_POSE**2)
        found, expected = pulls(changes.drift)
        variances.drift = max(variances.drift * found.sum() / expected.sum(), _LEAST_DRIFT_MM**2)
        variances.white = max(variances.white * (pull @ pull) / np.vdot(whitener, whitener), _LEAST_WHITE**2)
        if not variances.move:  # until then, the unknown movement would pass for pockets
            # These terms cancel, and in single precision their sum could fail toward less doubt.
            ratio = pull @ error @ pull / (np.vdot(whitener.T @ whitener, error) + 1e-12)
            variances.error = min(max(variances.error * ratio, 1.0), _FIRST_ERROR**4)
            found, expected = (
                self._alike @ (variances.pockets * each).astype("f4") for each in pulls(changes.pockets)
            )
            pockets = variances.pockets * found / (expected + 1e-30)
            pockets *= _MOST_POCKETS / max(pockets.sum(), _MOST_POCKETS)
            variances.pockets = pockets + _ANYWHERE * (max(pockets.mean(), 1e-3 / len(pockets)) - pockets)
        variances.move = 0.0

    def _doubt_mm(
        self, lasting: Array, whitener: Array, slopes: Array, variances: Variances, drift: Array, moved: Array
    ) -> Array:
        """From the joint posterior of the pose, the drift and what both leave in the fields' coefficients."""
        changes, n_fields = self._changes, len(self._readout)
        prior = np.r_[variances.pose, np.full(len(drift), variances.drift)]
        cross = np.r_[-self._readout @ lasting, prior[:, None] * np.r_[slopes, changes.drift]]
        covariance = np.diag(np.r_[np.zeros(n_fields), prior])
        covariance[:, :n_fields] = -cross @ self._readout.T
        covariance[:n_fields] = covariance[:, :n_fields].T
        whitened = cross @ whitener.T
        covariance -= whitened @ whitened.T
        unfollowed = np.r_[np.zeros(n_fields + 6 + len(changes.drift_mm)), drift[len(changes.drift_mm) :]]
        squares = np.tensordot(changes.spread, covariance + np.outer(unfollowed, unfollowed), 2)
        squares += self._limits.pose_bias**2 * np.sum((LEVER_MM * moved) ** 2)
        squares[:3] += self._limits.hidden_drift**2 * variances.drift
        height = self._limits.height_margin**2 * covariance[n_fields + 2, n_fields + 2]
        return np.sqrt(np.maximum(np.r_[squares, height], 0))
