"""What to do when most dynamics have been rejected for long."""

from collections import Counter
from collections.abc import Iterable

from gpmotion.artifacts.model import Model
from gpmotion.artifacts.motion import Motion
from gpmotion.core.reasons import Reason

_MENDED = {Reason.UNCERTAIN, Reason.UNEXPLAINED, Reason.BULK_SHIFT, Reason.SETTLING}
"""An update mends neither faulty readouts, nor a coil, nor a position beyond the range."""


def update_is_enough(model: Model, reasons: Iterable[int]) -> bool:
    """Whether an update can mend what rejected most of these dynamics."""
    counts = Counter(reason for reason in reasons if reason != Reason.OK)
    return model.baseline is not None and 2 * sum(counts[each] for each in _MENDED) > counts.total()


def remedy(model: Model, reasons: Iterable[int]) -> str:
    """The advice, as the end of a sentence."""
    if update_is_enough(model, reasons):
        return "run gpmotion update on a new interleaved scan"
    return "check the patient's position and retrain"


def refreshed_since(motion: Motion) -> bool:
    """Whether the last long rejection ended after a refresh that came during it."""
    assert motion.verdicts
    retrain = motion.verdicts.retrain
    last = len(retrain) - 1 - retrain[::-1].argmax()
    first = last - retrain[last::-1].argmin()
    return not retrain[-1] and any(first <= each.dynamic <= last for each in motion.refreshes)
