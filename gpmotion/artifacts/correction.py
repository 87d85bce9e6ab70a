"""All that an update changes in a model. A later one replaces an earlier one."""

from dataclasses import dataclass, replace

from gpmotion.artifacts.model import Model
from gpmotion.core.brief import brief
from gpmotion.motion.slow import SlowModes
from gpmotion.navigators.baseline import Baseline


@dataclass(frozen=True, eq=False)
class Correction:
    """What the navigators look like now, and where the tissue is when they do."""

    baseline: Baseline
    modes: SlowModes
    """Those that ``motion.slow.UPDATE`` names."""


@dataclass(frozen=True, eq=False)
class Refresh:
    """A correction that was learnt while tracking."""

    dynamic: int
    """The first for which it was in force."""
    start_s: float
    stop_s: float
    """It was learnt from the readouts between these times."""
    correction: Correction

    __repr__ = brief


def corrected(model: Model, correction: Correction) -> Model:
    """``model`` with the correction in force. Its provenance stays, and its large arrays are shared."""
    assert model.motion.slow
    motion = replace(model.motion, slow=model.motion.slow.replaced(correction.modes))
    return replace(model, motion=motion, baseline=correction.baseline)
