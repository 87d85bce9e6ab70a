"""Drift, from what the runs of the last seconds leave unexplained.

Together those runs fill the centre of k-space, so their residuals make a coarse image of all that has changed
since the baseline. It is explained as breathing, pose, drift and shading under Gaussian priors. Places that
none of these fits, such as a new pocket of gas, lose their weight.
"""

import copy
from typing import NamedTuple, Self

import numpy as np
from scipy import fft, ndimage

from gpmotion.core.arrays import Array
from gpmotion.core.limits import Limits
from gpmotion.core.scan import RUN_REACH
from gpmotion.navigators.run_model import RunModel
from gpmotion.numerics.scales import gradient

_BODY = 0.15  # of tissue's brightness
_POSE = np.array([0.3, 0.3, 0.3, 0.15, 0.15, 0.15])  # mm and degrees, that the runs' own fit may be off
_SHADING = 0.02  # of the brightness, for each polynomial
_ENDS_MM = 1.0  # that the image's ends may have moved
_LOCAL_MM = 14.0  # Gaussian: the size of a place that loses its weight
_LEAST_NOISE = 0.002  # of tissue's brightness
_SHARING_MM = 24.0  # the side of a cube whose voxels share their error
_FIRST_DRIFT_MM = 1.0
_LEAST_DRIFT_MM = 0.05  # a standard deviation that can still grow
_N_PASSES = 3
_TAPERED = 0.4  # of the reach: the offset fills outer k-space slowly, and a sharp edge there would ring
# What is left unexplained, as the breathing that would change the typical place as much:
_USUAL_MM, _MOST_MM = 1.1, 3.0  # by noise alone, and for a misfit of 1


class Drifted(NamedTuple):
    """The slow state that a change of the image shows."""

    drift_mm: Array
    """(n_modes,)"""
    squares: Array
    """(4,) mm² of doubt: of the organs along L, P and S, and of the body wall."""
    absorbed: Array
    """(*shape) the part of the change that is breathing or pose, and so for the runs' own fit to find."""
    misfit: float


class DriftFit:
    """Carries the drift's variance from one image to the next, and nothing else."""

    def __init__(self, model: RunModel, limits: Limits) -> None:
        self._model, self._hidden = model, limits.hidden_drift
        nodes, weights = model.node_weights(model.middle_mm)
        image, breath = np.tensordot(weights, model.states[nodes].real, 1)
        others = np.tensordot(weights[0], model.slopes[nodes].astype(np.float32), 1)
        shifts = -gradient(model.grid, image)
        shifts[2] += model.slab[0].sum(axis=0)
        x, y, z = np.meshgrid(*(np.linspace(-1, 1, n, dtype="f4") for n in image.shape), indexing="ij")
        shading = image * np.array([x**0, x, y, z, x * x, y * y, z * z, x * y, x * z, y * z])
        shading = np.r_[shading, _ENDS_MM / _SHADING * model.slab[0]]
        self._body = ndimage.binary_dilation(image > _BODY)
        rows = np.concatenate([breath[None], others, shifts, model.turns, model.drift, shading], dtype="f4")
        waves = np.meshgrid(*map(fft.fftfreq, image.shape, model.grid.spacing_mm), indexing="ij")
        radius = np.linalg.norm(waves, axis=0)[..., : image.shape[2] // 2 + 1] / RUN_REACH
        self._taper = np.clip((1 - radius) / _TAPERED, 0, 1).astype(np.float32)
        self._whole_quick = rows[: len(model.spread) + len(_POSE)]
        self._rows = np.ascontiguousarray(self._within_reach(rows))
        self._n_quick = len(model.spread) + len(_POSE)
        self._drifts = slice(self._n_quick, self._n_quick + len(model.drift))
        self._prior = (
            np.r_[model.spread, _POSE, np.ones(len(model.drift)), np.full(len(shading), _SHADING)] ** 2
        )
        self._sharing = max(_SHARING_MM**3 / np.prod(model.grid.spacing_mm), 1)
        self._per_mm = float(np.sqrt(np.median(self._local(self._rows[0] ** 2)))) / model.tissue_mm
        self._variance = _FIRST_DRIFT_MM**2

    def fresh(self) -> Self:
        """One that has seen no image, and shares this one's tables."""
        other = copy.copy(self)
        other._variance = _FIRST_DRIFT_MM**2
        return other

    def __call__(self, change: Array, shown: float) -> Drifted:
        """For a real (*shape) ``change``, which has had the time to show this share of any drift."""
        rows, values, drifts = self._rows, self._within_reach(change), self._drifts
        left = values
        for _ in range(_N_PASSES):
            local = self._local(left**2)
            usual = float(np.median(local))
            weighted = rows / (self._sharing * (local + usual + _LEAST_NOISE**2) / 2).astype(np.float32)
            prior = self._prior.copy()
            prior[drifts] = self._variance
            covariance = np.linalg.inv(weighted @ rows.T + np.diag(1 / prior))
            found = covariance @ (weighted @ values)
            left = values - found.astype(np.float32) @ rows
            known = np.sum(1 - np.diag(covariance)[drifts] / self._variance)
            self._variance = max(found[drifts] @ found[drifts] / max(known, 1e-6), _LEAST_DRIFT_MM**2)

        model, n_modes = self._model, len(self._model.drift_mm)
        unfollowed = np.r_[np.zeros(self._n_quick + n_modes), found[drifts][n_modes:]]
        errors = covariance[: drifts.stop, : drifts.stop] + np.outer(unfollowed, unfollowed)
        squares = np.tensordot(model.drift_spread, errors, 2)
        unexplained_mm2 = max(usual / self._per_mm**2 - _USUAL_MM**2, 0)
        squares[:3] += (self._hidden / shown) ** 2 * (self._variance + unexplained_mm2)
        absorbed = np.tensordot(found[: self._n_quick].astype(np.float32), self._whole_quick, 1)
        misfit = unexplained_mm2**0.5 / _MOST_MM
        return Drifted(found[drifts][:n_modes] * model.drift_mm, squares, absorbed, misfit)

    def _within_reach(self, images: Array) -> Array:
        """(..., n_body) what the runs show of (..., *shape) images."""
        spectra = fft.rfftn(images, axes=(-3, -2, -1)) * self._taper
        return fft.irfftn(spectra, self._body.shape, axes=(-3, -2, -1))[..., self._body]

    def _local(self, squares: Array) -> Array:
        volume = np.zeros(self._body.shape, np.float32)
        volume[self._body] = squares
        return ndimage.gaussian_filter(volume, _LOCAL_MM / self._model.grid.spacing_mm, truncate=2)[
            self._body
        ]
