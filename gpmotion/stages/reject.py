"""Motion estimates to verdicts."""

import logging
from pathlib import Path

from gpmotion.artifacts.model import load_model
from gpmotion.artifacts.motion import Motion, Verdicts, load_motion, save_motion
from gpmotion.core.errors import InputError
from gpmotion.files.atomic import check_output
from gpmotion.refreshing.advice import refreshed_since, remedy
from gpmotion.refreshing.batch import as_recorded
from gpmotion.targets.read import load_contour, load_points, target_file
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
    mask: str | Path | None = None,
    structure: str | None = None,
) -> Motion:
    """Judge every dynamic of ``motion``, and write it with its verdicts to ``output``.

    ``alpha`` selects the paper's criterion. ``tolerance_mm`` bounds the error over the moving tissue, at each
    of the ``points``, or throughout ``mask``. With neither, the model's configuration decides.
    """
    target = target_file(points, mask, structure)
    if mask and alpha is not None:
        raise InputError("--alpha", "it selects another criterion than --mask", "Give one of them")
    check_output(Path(output), [Path(model), Path(motion), target])
    trained = load_model(model)
    inferred = load_motion(motion, trained)
    points_mm = None
    if points:
        points_mm = load_points(Path(points), trained, structure).positions_mm
    elif mask:
        points_mm = load_contour(Path(mask), trained, structure).gate_points_mm()
    gate = Gate(trained, alpha, tolerance_mm, points_mm, inferred.estimates.horizon_s)
    estimates, refreshes = inferred.as_tracked(trained), inferred.refreshes
    rows = map(gate.update, as_recorded(estimates, trained, refreshes, gate.adopt))
    verdicts = Verdicts.collect(rows, gate.criterion, gate.threshold)
    inputs = inferred.provenance.inputs | {"motion": inferred.provenance.identity}
    gated = save_motion(Path(output), trained, inputs, estimates, verdicts, refreshes)
    if verdicts.retrain.any():
        _log.warning(
            "most dynamics were rejected for %g s, first at %.1f s: %s",
            trained.config.gate.retrain_after_s,
            estimates.time_s[verdicts.retrain.argmax()],
            "a refresh has come since"
            if refreshed_since(gated)
            else remedy(trained, verdicts.reason[verdicts.retrain].tolist()),
        )
    return gated
