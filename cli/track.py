"""``gpmotion track``"""

from pathlib import Path
from typing import Annotated

import typer

from .options import ModelFile, MotionFile, Output, Threads


def command(
    model: ModelFile,
    motion: MotionFile,
    output: Output,
    points: Annotated[
        Path | None, typer.Option(metavar="CSV", help="Points on the reference image: name,x_mm,y_mm,z_mm.")
    ] = None,
    mask: Annotated[
        Path | None, typer.Option(metavar="IMAGE", help="A target contoured on the reference, on any grid.")
    ] = None,
    margin_mm: Annotated[
        float | None, typer.Option(help="The gating margin around the mask, for its overlap; 3 by default.")
    ] = None,
    threads: Threads = None,
) -> None:
    """Write the positions and standard deviations of points, or of a contoured target, over time.

    Example: gpmotion track model.h5 gated.h5 --points points.csv -o tracks.csv
    """
    from gpmotion.stages.track import track

    track(model, motion, output, points=points, mask=mask, margin_mm=margin_mm)
