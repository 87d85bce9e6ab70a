"""What the server says: MRD text messages holding strict JSON, always with the same keys."""

import json

import numpy as np

from gpmotion import __version__
from gpmotion.core.estimate import Estimate, Verdict
from gpmotion.core.reasons import Reason
from gpmotion.motion.model import PointModel
from gpmotion.mrd.io.stream import Query, response_message, text_message

_encode = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode


def _message(
    time_s: float | None, reason: str, detail: str, positions_mm: list, sd_mm: list, retrain: bool = False
) -> bytes:
    reply = {
        "time_s": time_s,
        "accepted": reason == "ok",
        "reason": reason,
        "positions_mm": positions_mm,
        "sd_mm": sd_mm,
        "retrain": retrain,
        "detail": detail,
    }
    return text_message(_encode(reply))


def _unknown(points: PointModel) -> list[list[None]]:
    return [[None] * 3] * len(points.reference_mm)


def answer(points: PointModel, estimate: Estimate, verdict: Verdict) -> bytes:
    """The reply to one dynamic. Positions that do not exist are null, and never accepted."""
    reason = verdict.reason
    positions_mm, sd_mm = points.positions_mm(estimate.mean), points.sd_mm(estimate.mean, estimate.variance)
    if np.isfinite(sd_mm).all():  # it depends on both mean and variance
        figures = positions_mm.tolist(), sd_mm.tolist()
    else:
        figures, reason = (_unknown(points), _unknown(points)), reason or Reason.NON_FINITE
    return _message(estimate.time_s, reason.label, reason.explanation, *figures, bool(verdict.retrain))


def information(query: Query) -> bytes:
    """The answer to any of Gadgetron's queries. They all ask about Gadgetron, so say what is here instead."""
    return response_message(query, f"gpmotion {__version__}")


def alarm(points: PointModel, reason: str, detail: str) -> bytes:
    """A rejection that answers no dynamic, and so has no time: a stall, or the end of the connection."""
    return _message(None, reason, detail, _unknown(points), _unknown(points))
