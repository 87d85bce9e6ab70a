"""Track: the positions and standard deviations of points, or of a contoured target, over time."""

import logging
from pathlib import Path

import numpy as np

from gpmotion.artifacts.model import load_model
from gpmotion.artifacts.motion import Motion, load_motion
from gpmotion.core.errors import InputError
from gpmotion.exporting.tracks import write_tracks
from gpmotion.files.atomic import check_output
from gpmotion.targets.contour import check_margin
from gpmotion.targets.read import load_contour, load_points, target_file

log = logging.getLogger(__name__)

DEFAULT_MARGIN_MM = 3.0


def track(
    model: str | Path,
    motion: str | Path,
    output: str | Path,
    *,
    points: str | Path | None = None,
    mask: str | Path | None = None,
    structure: str | None = None,
    margin_mm: float | None = None,
) -> None:
    """Write the tracks of ``points``, or of the centroid of ``mask`` with its overlap, as CSV."""
    if (source := target_file(points, mask, structure)) is None:
        raise InputError("--points, --mask", "track needs exactly one of them", "Give points or a mask")
    if margin_mm is not None and points:
        raise InputError("--margin-mm", "points have no margin", "Leave it out, or give --mask")
    margin_mm = DEFAULT_MARGIN_MM if margin_mm is None else margin_mm
    check_margin(margin_mm)
    output = Path(output)
    check_output(output, [Path(model), Path(motion), source])
    trained = load_model(model)
    moved = load_motion(motion, trained)
    fields = moved.fields(trained)

    if points:
        table = load_points(source, trained, structure)
        write_tracks(output, table.names, fields.at(table.positions_mm), moved)
    else:
        contour = load_contour(source, trained, structure)
        overlap = contour.overlap(fields, moved.estimates.mean, margin_mm)
        write_tracks(output, [contour.name], contour.centroid(fields), moved, overlap)
    _remark_on(moved)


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
