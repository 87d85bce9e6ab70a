"""ESPIRiT coil maps (Uecker et al. 2014) from radial data."""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, ndimage

from gpmotion.core.arrays import Array
from gpmotion.numerics.threads import parallel_map
from gpmotion.recon.engine import KSpace
from gpmotion.recon.kspace import low_resolution
from gpmotion.recon.sense import gridded_coils

_CALIBRATION = 22  # k-space cells across
_KERNEL = 4
_THRESHOLD = 4e-4  # of the largest eigenvalue of the calibration matrix's Gram matrix
_COARSE = 32  # the maps are smooth: solved on this many voxels across, then interpolated
_ENLARGED = 1.2  # of the field of view: maps are periodic in it, and a body that fills it is not


def _eigenvectors(spectrum: Array) -> Array:
    """(n_coils, 32, 32, 32) maps from centred Cartesian k-space of that shape."""
    n_coils = len(spectrum)
    centre = slice((_COARSE - _CALIBRATION) // 2, (_COARSE + _CALIBRATION) // 2)
    windows = sliding_window_view(spectrum[:, centre, centre, centre], (_KERNEL,) * 3, axis=(1, 2, 3))
    patches = np.moveaxis(windows, 0, -1).reshape(-1, _KERNEL**3 * n_coils)
    values, vectors = linalg.eigh(patches.T @ patches.conj(), driver="evd")
    signal = vectors[:, values > _THRESHOLD * values[-1]]

    # The projector onto the signal space is a convolution in k-space, and so a matrix per voxel.
    projector = (signal @ signal.conj().T).reshape((_KERNEL,) * 3 + (n_coils,) + (_KERNEL,) * 3 + (n_coils,))
    lags = np.zeros((2 * _KERNEL - 1,) * 3 + (n_coils, n_coils), np.complex64)
    for i, j, k in np.ndindex((_KERNEL,) * 3):
        window = tuple(slice(_KERNEL - 1 - n, 2 * _KERNEL - 1 - n) for n in (i, j, k))
        lags[window] += projector[:, :, :, :, i, j, k]
    position = (np.arange(_COARSE) - _COARSE // 2) / _COARSE
    waves = np.exp(2j * np.pi * np.outer(position, np.arange(1 - _KERNEL, _KERNEL))).astype(np.complex64)
    matrices = np.einsum("xi,yj,zk,ijkab->xyzab", waves, waves, waves, lags, optimize=True)
    leading = parallel_map(lambda plane: np.linalg.eigh(plane)[1][..., -1], matrices)
    return np.moveaxis(np.array(leading), -1, 0)


def calibration_images(data: KSpace) -> Array:
    """(n_coils, 32, 32, 32) coarse image of each coil."""
    step = _coarse_step(data.shape)
    images = gridded_coils(low_resolution(data, step, (_COARSE,) * 3))
    if data.fold:  # the body's repeat would need maps that jump
        axis, period = data.fold
        beyond = np.abs(np.arange(_COARSE) - _COARSE // 2) * step[axis] > period / 2
        np.moveaxis(images, axis + 1, 0)[beyond] = 0
    return images


def _coarse_step(shape: tuple[int, ...]) -> Array:
    return np.maximum(_ENLARGED * np.array(shape) / _COARSE, 1.0)


def espirit_maps(
    images: Array, shape: tuple[int, ...], calibrate: Callable[[Array], Array] = _eigenvectors
) -> Array:
    """(n_coils, *shape) maps of unit norm that carry the object's smooth phase. No voxel is masked.

    ``images`` are the :func:`calibration_images`. The engines differ only in ``calibrate``.
    """
    step = _coarse_step(shape)
    spectrum = fft.fftshift(fft.fftn(fft.ifftshift(images, axes=(1, 2, 3)), axes=(1, 2, 3)), axes=(1, 2, 3))
    maps = calibrate(spectrum)
    blurred = ndimage.gaussian_filter(images, (0, 1.5, 1.5, 1.5))
    maps = maps * np.exp(1j * np.angle(np.sum(maps.conj() * blurred, axis=0)))
    for axis, size in enumerate(shape, start=1):
        index = (np.arange(size) - size // 2) / step[axis - 1] + _COARSE // 2
        splines = [ndimage.map_coordinates(unit, [index], mode="nearest") for unit in np.eye(_COARSE)]
        maps = np.moveaxis(np.tensordot(maps, np.array(splines, np.complex64), (axis, 0)), -1, axis)
    return np.ascontiguousarray(maps / np.maximum(np.linalg.norm(maps, axis=0), 1e-6), np.complex64)
