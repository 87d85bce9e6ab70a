"""The acquired matrix. It sets every distance where spokes are golden means or given per voxel.

A header may hold a zero-filled matrix instead, as Philips' does. So its matrix counts only where the readouts
bear it out: by their oversampling, and by the size that it gives the body.
"""

import logging
from collections.abc import Sequence

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.config.scan import ScanOptions
from gpmotion.core.errors import InputError
from gpmotion.core.geometry import Grid
from gpmotion.core.scan import Setup, Spokes
from gpmotion.mrd.io.header import Header
from gpmotion.mrd.io.placement import SAME_FOV, listed

_USUAL_OVERSAMPLING = (1.0, 2.0, 4.0)
_ROUNDING_SAMPLES = 2.001  # by which a readout may be longer or shorter: an odd length, an echo off centre
_ROUNDING_SHARE = 0.02  # the same for long readouts, and for matrices that were rounded
_LEAST_ENCODED_SHARE = 0.25  # of reconSpace's matrix; no image is interpolated further
_LEAST_FINER_OVERSAMPLING = 1.5  # below it, a finer encodedSpace may just be the readout's length
_PLATEAU = 0.75  # the quantile of a readout's steps that is clear of the gradient's ramps
_BODY_SHARES = (0.55, 1.4)  # of the field of view; a torso fills 0.7 to 1, and a wrong guess half or twice
_BODY_SPOKES = 64
_BODY_LEVEL = 0.1  # of a projection's peak, above which there is body
_LEAST_REACH = 6.0  # cycles per field of view on both sides of k = 0; with less, blur hides the body's size
_SET_MATRIX = "Set scan.matrix to the matrix that was acquired, not the zero-filled one"

log = logging.getLogger(__name__)


def stated_oversampling(header: Header) -> float | None:
    """That of the readout, by the two fields of view. Equal ones say nothing: many writers copy them."""
    if not (header.encoded_fov_mm and header.fov_mm):
        return None
    ratio = header.encoded_fov_mm[0] / header.fov_mm[0]
    return ratio if ratio > 1 + _ROUNDING_SHARE else None


def _agree(oversampling: float, expected: float, n_voxels: int) -> bool:
    return abs(oversampling - expected) <= max(_ROUNDING_SAMPLES / n_voxels, _ROUNDING_SHARE * expected)


def acquired_grid(grid: Grid, header: Header, n_samples: int) -> Grid:
    """The grid to whose edge the spokes reach.

    A configured matrix corrects the header's, unless only the header's fits the readout's length: then it
    asks for another resolution than was acquired.
    """
    if not header.matrix or min(header.matrix) < 2:
        return grid
    shape = tuple(round(count * _encoded_share(header, n_samples)) for count in header.matrix)
    stated = stated_oversampling(header)

    def fits(n_voxels: int) -> bool:
        return _agree(n_samples / n_voxels, stated, n_voxels) if stated else not n_samples % n_voxels

    is_configured = grid.shape != tuple(map(round, header.matrix))
    if is_configured and (fits(max(grid.shape)) or not fits(max(shape))):
        return grid
    return Grid(shape, grid.fov_mm / shape, grid.centre_mm, grid.direction)


def _encoded_share(header: Header, n_samples: int) -> float:
    """The acquired matrix over ``reconSpace``'s, which may ask for an interpolated or a coarser image.

    Many writers put the samples or the spokes into ``encodedSpace``. So it counts only where phase and slice
    agree, over the same field of view, and a finer one only where it is not the readout's own length.
    """
    if not (header.matrix and header.encoded_matrix and header.fov_mm and header.encoded_fov_mm):
        return 1.0
    phase, across = np.divide(header.encoded_matrix, header.matrix)[1:]
    same_fov = np.allclose(header.encoded_fov_mm[1:], header.fov_mm[1:], rtol=SAME_FOV)
    fits_readout = phase < 1 or n_samples >= _LEAST_FINER_OVERSAMPLING * phase * max(header.matrix)
    is_matrix = phase > _LEAST_ENCODED_SHARE and abs(across / phase - 1) < _ROUNDING_SHARE
    return float(phase) if same_fov and is_matrix and fits_readout else 1.0


def settle_oversampling(
    source: str, implied: Sequence[float], acquired: Grid, header: Header, options: ScanOptions
) -> float:
    """The readout's oversampling, of which ``implied`` are the readings that the matrix allows.

    Unless the matrix is configured, one must be the header's own or, if it has none, a usual one.
    """
    n_voxels, stated = max(acquired.shape), stated_oversampling(header)

    def among(expected: Sequence[float]) -> float | None:
        return next((each for each in expected for ours in implied if _agree(ours, each, n_voxels)), None)

    if found := among([stated] if stated else _USUAL_OVERSAMPLING):
        return found
    matrix = listed(acquired.shape, "×")
    conflict = f"where its encodedSpace says {stated:.3g}" if stated else "which is unusual"
    cause = f"with a matrix of {matrix} its readouts are oversampled {implied[0]:.3g} times, {conflict}"
    if not options.matrix:
        likely = round(n_voxels * implied[0] / (stated or 2))
        hint = f"{likely} by its encodedSpace" if stated else f"{likely} if oversampled twice"
        raise InputError(source, f"{cause}, so distances may be wrong", f"{_SET_MATRIX}: {hint}")
    if stated:
        log.warning("%s: %s. If that is not the acquired matrix, all distances are wrong", source, cause)
    return among(_USUAL_OVERSAMPLING) or implied[0]


def sample_steps(k: Array) -> Array:
    """(n,) the distance between neighbouring samples of (n, n_samples, 3) spokes."""
    return np.quantile(np.linalg.norm(np.diff(k, axis=1), axis=-1), _PLATEAU, axis=1)


def check_trajectory_scale(
    source: str, k: Array, unit: str, acquired: Grid, header: Header, options: ScanOptions
) -> None:
    """Refuse (n, n_samples, 3) spokes in cycles/mm whose ``unit`` took a doubtful matrix on trust."""
    implied = float(np.median(1 / sample_steps(k * acquired.fov_mm)))
    stated = stated_oversampling(header)
    if is_per_voxel(unit):
        along_longest = float(np.median(1 / sample_steps(k * acquired.spacing_mm))) / max(acquired.shape)
        settle_oversampling(source, [along_longest, implied], acquired, header, options)
    elif (
        unit == "cycles/fov"
        and stated
        and not (options.trajectory_unit or options.matrix)
        and abs(implied - 1) < _ROUNDING_SHARE
    ):
        cause = (
            "its samples are one cycle per field of view apart, where its encodedSpace says "
            f"{1 / stated:.3g}, so distances may be wrong"
        )
        raise InputError(source, cause, f"{_SET_MATRIX}, or set scan.trajectory_unit")


def is_per_voxel(unit: str) -> bool:
    return unit.endswith("/voxel")


def body_share(k: Array, samples: Array, fov_mm: Array) -> float | None:
    """How much of the field of view the body fills: the median over (n, n_samples, 3) spokes' projections."""
    radius = np.linalg.norm(k * fov_mm, axis=-1)
    reach = radius[:, [0, -1]].min(axis=1, keepdims=True)
    if reach.min() < _LEAST_REACH:
        return None
    window = np.cos(np.pi / 2 * np.minimum(radius / reach, 1))
    n_points = 4 * radius.shape[1]
    projections = np.fft.fftshift(np.fft.ifft(samples * window[:, None], n_points), axes=-1)
    profiles = np.linalg.norm(projections, axis=1)
    widths = [np.ptp(np.flatnonzero(each >= _BODY_LEVEL * each.max())) / n_points for each in profiles]
    return float(np.median(widths / sample_steps(k * fov_mm)))


def check_body_size(source: str, setup: Setup, spokes: Spokes, header: Header, options: ScanOptions) -> None:
    """Refuse a scale that rests on the header's matrix alone, if it makes the body far too small or large.

    A matrix that is zero-filled twice over passes for a readout that is not oversampled. Triplets show the
    body's size, or else some of the ``spokes``, which pass through k = 0.
    """
    assert setup.signature is not None
    some = slice(None, None, len(spokes.k) // _BODY_SPOKES + 1)
    lines = (
        (spokes.k[some], spokes.samples[some]) if setup.layout else (setup.navigator_k, setup.signature.mean)
    )
    if (
        options.matrix
        or stated_oversampling(header)
        or (share := body_share(*lines, setup.grid.fov_mm)) is None
    ):
        return
    if not _BODY_SHARES[0] <= share <= _BODY_SHARES[1]:
        cause = f"with the header's matrix the body fills {share:.0%} of the field of view"
        raise InputError(source, f"{cause}, so distances may be wrong", _SET_MATRIX)
