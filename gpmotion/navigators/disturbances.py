"""How things that move no tissue would change the features, computed from each coil's image.

A small change δI of a coil's image changes its projection P = Σ I by δP, and the magnitude by
Re(δP · P* / |P|). So the training scan need not have shown a disturbance for the encoder to know it.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, sparse

from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid
from gpmotion.core.scan import Setup
from gpmotion.navigators.features import BLUR_MM
from gpmotion.navigators.projections import navigator_directions, projection_positions_mm

_N_POCKETS = 1500
_RADIUS_MM = (8.0, 22.0)  # of a pocket of gas or fluid
_ROUNDNESS = 0.15  # a pocket's three radii differ by about this share
_EDDY_CYCLES_PER_MM = 2e-4  # three times the offset in k-space that an earlier readout leaves at 1.5 T
_SOLID = 0.3  # of the typical brightness
_SHADING_MM = 15.0  # a coil's share of the signal is smooth on this scale


class Disturbances(NamedTuple):
    """Each is (n, n_features): changes of the features, before ``scale``."""

    eddy: Array
    """One navigator passes beside the centre of k-space, which the readout before it decides."""
    pockets: Array
    """The signal vanishes from one small region, anywhere in the body."""


class _Projector:
    """The navigators of (n_coils, *grid.shape) images, linearised about them."""

    def __init__(self, setup: Setup, grid: Grid, coil_images: Array) -> None:
        offsets_mm = (grid.positions_mm().reshape(-1, 3) - setup.grid.centre_mm) @ setup.grid.direction
        self.along_mm = navigator_directions(setup) @ offsets_mm.T
        """(3, n_voxels)"""
        self.positions_mm = projection_positions_mm(setup, BLUR_MM)
        width_mm = max(BLUR_MM, 0.6 * grid.spacing_mm.max())  # no narrower, or voxels would show as ripples
        self._steps = []
        for along_mm in self.along_mm:
            slices_mm, owners = np.unique(np.round(along_mm), return_inverse=True)
            sums = sparse.csr_array((np.ones(len(owners), np.float32), (owners, np.arange(len(owners)))))
            self._steps.append((sums, _gaussian(self.positions_mm - slices_mm[:, None], width_mm)))
        resting = self.project(_by_voxel(coil_images))
        level = np.abs(resting).mean(axis=-1, keepdims=True) + 1e-30
        self._features, self._phasor = np.abs(resting) / level, np.exp(-1j * np.angle(resting)) / level

    def project(self, images: Array) -> Array:
        """(3, n_coils, n_positions) of (n_voxels, n_coils) images."""
        return np.array([(sums @ images).T @ blur for sums, blur in self._steps])

    def as_features(self, changes: Array) -> Array:
        """(n, n_features) for (n, 3, n_coils, n_positions) changes of the complex projections."""
        first = (changes * self._phasor.astype(changes.dtype)).real
        first -= self._features * first.mean(axis=-1, keepdims=True)
        return first.reshape(len(first), -1)


def model_disturbances(setup: Setup, grid: Grid, coil_images: Array) -> Disturbances:
    """From (n_coils, *grid.shape) complex images."""
    projector, values = _Projector(setup, grid, coil_images), _by_voxel(coil_images)
    eddy = []
    for navigator, turn in np.ndindex(3, 2):
        phase = 2j * np.pi * _EDDY_CYCLES_PER_MM * projector.along_mm[(navigator + 1 + turn) % 3]
        only = np.eye(3)[navigator, :, None, None]
        eddy.append(only * projector.project(values * phase[:, None].astype(np.complex64)))

    brightness = np.linalg.norm(coil_images, axis=0)
    smooth = _by_voxel(ndimage.gaussian_filter(coil_images, (0, *(_SHADING_MM / grid.spacing_mm))))
    shares = smooth / (np.linalg.norm(smooth, axis=1, keepdims=True) + 1e-30)
    pockets = _pockets(projector, grid, brightness.ravel(), shares)
    return Disturbances(*(projector.as_features(np.asarray(each)) for each in (eddy, pockets)))


def _pockets(projector: _Projector, grid: Grid, brightness: Array, shares: Array) -> Array:
    """(n, 3, n_coils, n_positions) projections of ellipsoids, each as bright as the tissue at its centre."""
    rng = np.random.default_rng(0)
    typical = np.median(brightness[brightness > 0.2 * np.percentile(brightness, 99)])
    voxels = rng.choice(np.flatnonzero(brightness > _SOLID * typical), _N_POCKETS)
    centres_mm = projector.along_mm[:, voxels].T + rng.uniform(-0.5, 0.5, (_N_POCKETS, 3)) * grid.spacing_mm
    radii_mm = rng.uniform(*_RADIUS_MM, (_N_POCKETS, 1)) * rng.lognormal(0, _ROUNDNESS, (_N_POCKETS, 3))
    heights = np.linspace(-1, 1, 16, endpoint=False) + 1 / 16
    volumes = np.pi * radii_mm.prod(axis=1)[:, None] * (1 - heights**2) * (heights[1] - heights[0])
    offsets_mm = projector.positions_mm - (centres_mm[..., None] + radii_mm[..., None] * heights)[..., None]
    profiles = np.einsum("ns,nasp->nap", volumes / grid.spacing_mm.prod(), _gaussian(offsets_mm, BLUR_MM))
    signal = brightness[voxels, None] * shares[voxels]
    return signal[:, None, :, None] * profiles[:, :, None].astype(np.float32)


def _by_voxel(coil_images: Array) -> Array:
    return np.ascontiguousarray(coil_images.reshape(len(coil_images), -1).T)


def _gaussian(offset_mm: Array, width_mm: float) -> Array:
    return np.exp(-((offset_mm / width_mm) ** 2) / 2) / (np.sqrt(2 * np.pi) * width_mm)
