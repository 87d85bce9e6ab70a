"""The unit of a stored trajectory, which ISMRMRD leaves open."""

import numpy as np

from gpmotion.arrays import Array
from gpmotion.config.scan import ScanOptions
from gpmotion.errors import InputError
from gpmotion.geometry import Grid
from gpmotion.raw.header import Header

_USUAL = ("cycles/voxel", "cycles/fov", "rad/voxel", "1/m")


def unit_scales(grid: Grid, header: Header, stated: str | None) -> dict[str, Array]:
    """The (3,) factors to cycles/mm of the ``stated`` unit, or else of each that a file may be in."""
    scales = {
        "cycles/voxel": 1 / grid.spacing_mm,
        "cycles/fov": 1 / grid.fov_mm,
        "rad/voxel": 1 / (2 * np.pi * grid.spacing_mm),
        "1/m": np.full(3, 1e-3),
        "rad/m": np.full(3, 1e-3 / (2 * np.pi)),
        "1/mm": np.ones(3),
    }
    if stated:
        return {stated: scales[stated]}
    usual = {name: scales[name] for name in _USUAL}
    if header.encoded_fov_mm and not np.allclose(header.encoded_fov_mm, grid.fov_mm):
        usual["cycles per encoded field of view"] = 1 / np.array(header.encoded_fov_mm)
    return usual


def settle_unit(
    source: str, extent: Array, grid: Grid, header: Header, options: ScanOptions
) -> tuple[str, Array]:
    """The one unit in which spokes of (3,) largest coordinates ``extent`` end at the edge of k-space."""
    stated = options.trajectory_unit
    scales = unit_scales(grid, header, stated)
    reach = {name: extent * scale * 2 * grid.spacing_mm for name, scale in scales.items()}
    # A stated unit may go with a finer or coarser matrix than was acquired, but not with a wrong factor.
    bands = (
        [(0.55, 2.1 if options.matrix else 1.8)]
        if stated
        else [(0.99 - 2 / min(grid.shape), 1.02), (0.85, 1.1)]
    )
    fitting: list[str] = []
    for low, high in bands:
        fitting = [name for name, share in reach.items() if low <= np.median(share) <= high]
        if fitting and all(np.allclose(scales[name], scales[fitting[0]], rtol=1e-3) for name in fitting):
            return fitting[0], scales[fitting[0]]
        if fitting:
            break
    readings = ", ".join(f"{np.median(reach[name]):.0%} of k-space in {name}" for name in fitting or reach)
    verdict = "does not fit the matrix" if stated else "is ambiguous"
    cause = f"the trajectory's unit {verdict}: it reaches {extent.max():.4g}, and so covers " + readings
    raise InputError(source, cause, "Set scan.trajectory_unit, and check scan.fov_mm and scan.matrix")


def delayed(k: Array, options: ScanOptions) -> Array:
    """(..., n_samples, 3) where samples lie when each axis's gradient is late by the configured delay."""
    if not options.gradient_delays_samples:
        return k
    return k - (np.gradient(k, axis=-2) * options.gradient_delays_samples).astype(k.dtype)
