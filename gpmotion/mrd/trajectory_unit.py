"""The unit of a stored trajectory, which ISMRMRD leaves open."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.config.scan import ScanOptions
from gpmotion.core.errors import InputError
from gpmotion.core.geometry import Grid
from gpmotion.mrd.header import Header
from gpmotion.mrd.placement import SAME_FOV

_USUAL = ("cycles/voxel", "cycles/fov", "rad/voxel", "1/m", "rad/m")
# How far spokes reach, as shares of the way to the edge of k-space.
_EXACT_REACH = (0.99, 1.02)  # rounding; they may also stop one step short
_ROUGH_REACH = (0.85, 1.1)  # ramps and measured trajectories; no two usual units are this close
_STATED_REACH = (0.55, 1.8)  # a finer or coarser matrix than was acquired, but not a wrong factor of two
_CONFIGURED_REACH = 2.1  # a configured matrix may halve the resolution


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
        if not np.allclose(header.encoded_fov_mm, header.encoded_fov_mm[0]):  # every spoke is a readout
            usual["cycles per encoded readout"] = np.full(3, 1 / header.encoded_fov_mm[0])
    return usual


def settle_unit(
    source: str, extent: Array, grid: Grid, header: Header, options: ScanOptions, uncut: float = 1.0
) -> tuple[str, Array]:
    """The one unit in which spokes of (3,) largest coordinates ``extent`` end at the edge of k-space.

    With their discarded samples, spokes would reach ``uncut`` times as far.
    """
    stated = options.trajectory_unit
    scales = unit_scales(grid, header, stated)
    reaches = {name: extent * scale * 2 * grid.spacing_mm for name, scale in scales.items()}
    reach = {name: np.median(shares) for name, shares in reaches.items()}
    exact = _EXACT_REACH[0] - 2 / min(grid.shape), _EXACT_REACH[1]
    rough = _ROUGH_REACH[0] / uncut, _ROUGH_REACH[1]
    wide = _STATED_REACH[0], _CONFIGURED_REACH if options.matrix else _STATED_REACH[1]
    for low, high in [wide] if stated else [exact, rough]:
        if fitting := [name for name, share in reach.items() if low <= share <= high]:
            # Units that differ along one axis, as where only the read axis is oversampled, are told by it.
            whole = [name for name in fitting if low <= reaches[name].min() <= reaches[name].max() <= high]
            fitting = whole or fitting
            break
    if fitting and all(np.allclose(scales[name], scales[fitting[0]], rtol=SAME_FOV) for name in fitting):
        return fitting[0], scales[fitting[0]]
    readings = ", ".join(f"{reach[name]:.0%} of k-space in {name}" for name in fitting or reach)
    verdict = "does not fit the matrix" if stated else "is ambiguous"
    cause = f"the trajectory's unit {verdict}: its largest value is {extent.max():.4g}"
    remedy = "Set scan.trajectory_unit, and check scan.fov_mm and scan.matrix"
    raise InputError(source, f"{cause}, so it covers {readings}", remedy)
