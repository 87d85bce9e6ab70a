"""Calibrating the imaging spokes from their own data: gradient delays, eddy currents and the coils' drift."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.calibration import Calibration
from gpmotion.core.geometry import Grid
from gpmotion.core.scan import Spokes
from gpmotion.recon.centre import REACH
from gpmotion.recon.coil_drift import fit_drift
from gpmotion.recon.gradient_errors import LONGEST_DELAY, GradientErrors, Runs, fit_gradient_errors

_RUN = 32  # spokes: all directions, but hardly any breathing
_FEWEST_RUNS = 16  # for standard errors worth the name
_GRADIENT_RUNS = 64
_DRIFT_RUNS = 192
_BLOCK = 256  # spokes corrected at a time


def calibrate(spokes: Spokes, grid: Grid, whitener: Array | None = None) -> tuple[Spokes, Calibration]:
    """Estimate the scanner's errors and remove them from ``spokes``, in place.

    Gains belong to the physical coils, so give the (n_coils, n_coils) ``whitener`` that mixed them, if any.
    Spokes that show no error, or are too few to tell, stay as they are to the last bit.
    """
    n_spokes, n_coils, _ = spokes.samples.shape
    if n_spokes < _FEWEST_RUNS * _RUN:
        return spokes, Calibration.nothing(n_coils)
    whitener = np.eye(n_coils) if whitener is None else whitener.astype(complex)
    colouring = np.linalg.pinv(whitener)
    direction, previous = _directions(spokes)
    starts = np.linspace(0, n_spokes - _RUN, min(n_spokes // _RUN, _DRIFT_RUNS)).astype(int)
    rows = (starts[:, None] + np.arange(_RUN)).ravel()
    k, samples = _central(spokes, rows, float(grid.fov_mm.max()), colouring)
    runs = Runs(len(starts), k, samples, direction[rows], previous[rows])

    errors = fit_gradient_errors(runs.some(_GRADIENT_RUNS))
    by_direction = errors.log_gains(direction, previous)
    by_time = fit_drift(runs, spokes.time_s[starts + _RUN // 2], errors).log_gains(spokes.time_s)
    _move(spokes, errors, previous)
    _divide(spokes, by_direction + by_time, whitener, colouring)
    return spokes, Calibration(
        errors.delays_samples,
        np.degrees(errors.eddy_phase_rad),
        np.degrees(errors.previous_phase_rad),
        errors.previous_shift_samples,
        np.ptp(by_direction.real, axis=0),
        np.ptp(by_time.real, axis=0),
        np.degrees(np.ptp(by_time.imag, axis=0)),
    )


def _directions(spokes: Spokes) -> tuple[Array, Array]:
    """(n, 3) unit vectors of each spoke and of the readout before it; zero where that was no spoke."""
    span = (spokes.k[:, -1] - spokes.k[:, 0]).astype(float)
    direction = span / np.linalg.norm(span, axis=1, keepdims=True)
    gap_s = np.diff(spokes.time_s)
    follows = np.r_[False, gap_s < 1.5 * np.median(gap_s)]
    return direction, np.roll(direction, 1, axis=0) * follows[:, None]


def _central(spokes: Spokes, rows: Array, fov_mm: float, colouring: Array) -> tuple[Array, Array]:
    """The part of the spokes that a late echo may reach: k in cycles per field of view, and the samples."""
    radius = np.linalg.norm(spokes.k[rows[:: _RUN + 1]], axis=-1) * fov_mm
    near = np.flatnonzero(np.any(radius - radius.min(axis=1, keepdims=True) < 1.1 * REACH, axis=0))
    span = slice(max(near[0] - LONGEST_DELAY, 0), near[-1] + LONGEST_DELAY + 1)
    return spokes.k[rows, span] * fov_mm, spokes.samples[rows, :, span].mT @ colouring.T


def _move(spokes: Spokes, errors: GradientErrors, previous: Array) -> None:
    if errors.delays_samples.any() or errors.previous_shift_samples.any():
        for at in range(0, len(previous), _BLOCK):
            block = slice(at, at + _BLOCK)
            spokes.k[block] = errors.true_k(spokes.k[block], previous[block])


def _divide(spokes: Spokes, log_gains: Array, whitener: Array, colouring: Array) -> None:
    """Undo the physical coils' (n, n_coils) gains in whitened samples."""
    if log_gains.any():
        for at in range(0, len(log_gains), _BLOCK):
            block = slice(at, at + _BLOCK)
            mixing = (whitener * np.exp(-log_gains[block, None])) @ colouring
            spokes.samples[block] = mixing.astype(np.complex64) @ spokes.samples[block]
