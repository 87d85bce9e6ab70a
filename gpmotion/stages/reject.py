"""Motion estimates to verdicts."""

import logging
from pathlib import Path

from gpmotion.artifacts.model import load_model
from gpmotion.artifacts.motion import Motion, Verdicts, load_motion, save_motion
from gpmotion.files.atomic import check_output
from gpmotion.files.tables import read_points
from gpmotion.stages.track import check_inside
from gpmotion.tracking.gate import Gate

_log = logging.getLogger(__name__)


def reject(
    model: str | Path,
    motion: str | Path,
    output: str | Path,
    *,
    alpha: float | None = None,
    tolerance_mm: float | None = None,
    points: str | Path | None = None,
) -> Motion:
    """Judge every dynamic of ``motion``, and write it with its verdicts to ``output``.

    ``alpha`` selects the paper's criterion. ``tolerance_mm`` bounds the error over the moving tissue, or
    at each of the ``points`` in a CSV file. With neither, the model's configuration decides.
    """
    check_output(Path(output), [Path(model), Path(motion), Path(points) if points else None])
    trained = load_model(model)
    inferred = load_motion(motion, trained)
    points_mm = None
    if points:
        targets = read_points(Path(points))
        check_inside(Path(points), trained.motion.grid, targets.positions_mm, targets.names)
        points_mm = targets.positions_mm
    gate = Gate(trained, alpha, tolerance_mm, points_mm, inferred.estimates.horizon_s)
    verdicts = Verdicts.collect(map(gate.update, inferred.estimates), gate.criterion, gate.threshold)
    if verdicts.retrain.any():
        _log.warning(
            "most dynamics were rejected for %g s, first at %.1f s: check the patient's position and retrain",
            trained.config.gate.retrain_after_s,
            inferred.estimates.time_s[verdicts.retrain.argmax()],
        )
    inputs = inferred.provenance.inputs | {"motion": inferred.provenance.identity}
    return save_motion(Path(output), trained, inputs, inferred.estimates, verdicts)
