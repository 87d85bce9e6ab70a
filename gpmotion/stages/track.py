"""Track: the positions and standard deviations of points, or of a contoured target, over time."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpmotion.artifacts.model import load_model
from gpmotion.artifacts.motion import Motion, load_motion
from gpmotion.core.arrays import Array
from gpmotion.core.errors import InputError
from gpmotion.core.geometry import Grid
from gpmotion.export.tracks import write_tracks
from gpmotion.files.atomic import check_output
from gpmotion.files.tables import read_points

log = logging.getLogger(__name__)

DEFAULT_MARGIN_MM = 3.0
_MAX_MARGIN_MM = 50.0


def track(
    model: str | Path,
    motion: str | Path,
    output: str | Path,
    *,
    points: str | Path | None = None,
    mask: str | Path | None = None,
    margin_mm: float | None = None,
) -> None:
    """Write the tracks of ``points``, or of the centroid of ``mask`` with its overlap, as CSV."""
    if (source := points or mask) is None or (points and mask):
        raise InputError("--points, --mask", "track needs exactly one of them", "Give points or a mask")
    if margin_mm is not None and points:
        raise InputError("--margin-mm", "points have no margin", "Leave it out, or give --mask")
    margin_mm = DEFAULT_MARGIN_MM if margin_mm is None else margin_mm
    if not 0 <= margin_mm <= _MAX_MARGIN_MM:
        raise InputError("--margin-mm", f"{margin_mm:g} is no margin", f"Give 0 to {_MAX_MARGIN_MM:g} mm")
    source, output = Path(source), Path(output)
    check_output(output, [Path(model), Path(motion), source])
    trained = load_model(model)
    moved, fields = load_motion(motion, trained), trained.motion

    if points:
        table = read_points(source)
        check_inside(source, fields.grid, table.positions_mm, table.names)
        write_tracks(output, table.names, fields.at(table.positions_mm), moved)
    else:
        from gpmotion.export.target import read_target  # points need neither SimpleITK nor SciPy

        target = read_target(source)
        check_inside(source, fields.grid, target.grid.to_patient(target.voxels))
        overlap = target.overlap(fields, moved.estimates.mean, margin_mm)
        name = Path(source.name.removesuffix(".gz")).stem
        write_tracks(output, [name], target.centroid(fields), moved, overlap)
    _remark_on(moved)


def check_inside(source: Path, grid: Grid, positions_mm: Array, names: Sequence[str] = ()) -> None:
    """Refuse (n, 3) positions outside ``grid``: points with ``names``, or else the voxels of a mask."""
    outside = np.flatnonzero(~grid.contains(positions_mm))
    if len(outside):
        what = (
            f"point {names[outside[0]]!r}"
            if names
            else f"{len(outside) / len(positions_mm):.1%} of the mask, as"
        )
        where, centre = (", ".join(f"{x:.1f}" for x in p) for p in (positions_mm[outside[0]], grid.centre_mm))
        size = " x ".join(f"{x:.0f}" for x in grid.fov_mm)
        cause = f"{what} at ({where}) mm lies outside the model's field of view, {size} mm around ({centre})"
        raise InputError(source, cause, "Give patient LPS millimetres on the model's reference image")


def _remark_on(motion: Motion) -> None:
    estimates = motion.estimates
    if motion.verdicts is None:
        log.info("The motion is not gated yet, so the accepted column is empty; gpmotion reject fills it.")
    if missing := np.isnan(estimates.mean).any(axis=1).sum():
        log.warning(
            "%d of %d dynamics have faulty navigators; their positions are nan.", missing, len(estimates)
        )
    if estimates.horizon_s:
        log.info("Positions are forecasts for %.0f ms after time_s.", 1000 * estimates.horizon_s)
