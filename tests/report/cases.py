"""Motion and evaluations made by hand for the analytic model."""

from dataclasses import replace

import numpy as np

from gpmotion.artifacts.evaluation import Accuracy, Errors, Evaluation, Projections, Summary
from gpmotion.artifacts.motion import Estimates, Motion, Verdicts
from gpmotion.core.estimate import Verdict
from gpmotion.core.reasons import Reason
from gpmotion.evaluation.errors import spread
from gpmotion.evaluation.invivo import make_series
from gpmotion.files.hdf5 import Provenance
from tests.analytic import make_model

MODEL, TRAINING = make_model()
EDGE_MM = 70.0


def make_motion(reasons=(Reason.OK,) * 200, *, gated=True, retrain=False, period_s=0.1):
    reasons = np.array(reasons, np.uint8)
    time_s = period_s * np.arange(len(reasons))
    fault = np.where(reasons == Reason.SPIKE, reasons, 0)
    mean = np.c_[8 * np.sin(np.pi * time_s / 4) ** 2, np.sin(np.pi * time_s / 2)]
    mean[fault > 0] = np.nan
    misfit = np.where(reasons == Reason.BULK_SHIFT, 30, 0.5)
    estimates = Estimates(time_s, mean, 0.01 + mean**2 / 500, misfit, np.zeros((len(mean), 3)), fault)
    rows = (Verdict(Reason(reason), 1.0, retrain and bool(reason)) for reason in reasons)
    verdicts = Verdicts.collect(rows, "tolerance", 2.0) if gated else None
    return Motion(Provenance("motion", {"scan": "test"}, MODEL.config), estimates, verdicts)


def make_evaluation(motion, *, epe_mm=0.5, coverage=0.95, **changes):
    """With truth and a scan, whose projections show an edge that rests at ``EDGE_MM``."""
    series, verdicts = make_series(MODEL.motion, MODEL.limits, motion), motion.verdicts
    true_mm = series.feet_head_mm
    epe_mm = epe_mm + 0 * true_mm
    errors = Errors(epe_mm, abs(true_mm), epe_mm, abs(true_mm), coverage + 0 * epe_mm, true_mm)
    spreads = [spread(each) for each in (epe_mm, epe_mm[series.accepted], abs(true_mm))]
    position_mm = np.arange(-20.0, 130, 2)
    image = 0.5 - 0.5 * np.tanh((position_mm - EDGE_MM - true_mm[:, None]) / 6)
    projections = Projections(
        position_mm, image.astype(np.float16), true_mm, np.outer(true_mm, [0, 0.1, 0.4])
    )
    summary = Summary(
        n_dynamics=len(true_mm),
        n_faulty=int(np.isnan(true_mm).sum()),
        duration_s=series.time_s[-1],
        horizon_s=0.0,
        gated=verdicts is not None,
        duty=verdicts.duty if verdicts else np.nan,
        longest_hold_s=verdicts.longest_hold_s(series.time_s) if verdicts else np.nan,
        rejections={},
        retrain=False,
        uncertainty_growth=1.0,
        projection_agreement=0.99,
        accuracy=Accuracy(*spreads, *spreads, 0.9, 0.9, coverage, 100),
        limits_missed=[],
    )
    return Evaluation(motion.provenance, replace(summary, **changes), series, errors, projections)
