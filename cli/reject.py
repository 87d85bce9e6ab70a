"""``gpmotion reject``."""

from pathlib import Path
from typing import Annotated

import typer

from .options import Alpha, ModelFile, MotionFile, Output, Threads, ToleranceMm
from .terminal import show_facts


def command(
    model: ModelFile,
    motion: MotionFile,
    output: Output,
    alpha: Alpha = None,
    tolerance_mm: ToleranceMm = None,
    points: Annotated[
        Path | None, typer.Option(help="Apply the tolerance at these points (CSV), not over moving tissue.")
    ] = None,
    threads: Threads = None,
) -> None:
    """Decide which estimates to trust, and say why not.

    Example: gpmotion reject model.h5 motion.h5 -o gated.h5 --tolerance-mm 2
    """
    from gpmotion.stages.reject import reject

    gated = reject(model, motion, output, alpha=alpha, tolerance_mm=tolerance_mm, points=points)
    verdicts = gated.verdicts
    assert verdicts is not None
    unit = "mm" if verdicts.criterion == "tolerance" else "mm^4"
    show_facts(
        [
            ("criterion", f"{verdicts.criterion}, threshold {verdicts.threshold:.3g} {unit}"),
            ("duty", f"{verdicts.duty:.1%} of {len(verdicts.accepted)} dynamics accepted"),
            ("longest hold", f"{verdicts.longest_hold_s(gated.estimates.time_s):.2f} s"),
            *(
                (why.label, f"{count} rejected: {why.explanation}")
                for why, count in verdicts.rejections().items()
            ),
        ]
    )
