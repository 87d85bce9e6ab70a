"""What an exported file says about itself: above all, whether the gate accepted its dynamic."""

from dataclasses import dataclass
from typing import Literal

from gpmotion.artifacts.motion import Motion
from gpmotion.core.reasons import Reason

Content = Literal["field", "inverse", "uncertainty", "warped", "reference"]

MEANINGS: dict[Content, str] = {
    "field": "LPS mm on the reference: tissue at x has moved to x + d(x)",
    "inverse": "LPS mm on the dynamic: tissue at x came from x + d(x)",
    "uncertainty": "standard deviation of the field along L, P and S in mm",
    "warped": "the reference image moved to the dynamic",
    "reference": "the end-exhale image that fields start from",
}


@dataclass(frozen=True)
class Label:
    """One dynamic and the gate's verdict on it."""

    dynamic: int
    time_s: float
    horizon_s: float
    reason: Reason | None
    """``None`` before ``reject``, unless the readouts themselves were faulty."""

    @classmethod
    def of(cls, motion: Motion, dynamic: int) -> "Label":
        estimates, verdicts = motion.estimates, motion.verdicts
        reason = Reason(verdicts.reason[dynamic]) if verdicts else Reason(estimates.fault[dynamic]) or None
        return cls(dynamic, float(estimates.time_s[dynamic]), estimates.horizon_s, reason)

    @property
    def verdict(self) -> str:
        """``ACCEPTED``, ``REJECTED`` or ``NOT_GATED``."""
        if self.reason is None:
            return "NOT_GATED"
        return "REJECTED" if self.reason else "ACCEPTED"

    def headline(self, content: Content) -> str:
        """One line that starts with the verdict; the shortest header field that holds it has 64 bytes."""
        why = f" ({self.reason.label})" if self.reason else ""
        ahead = f"+{self.horizon_s:g}" if self.horizon_s else ""
        return f"{self.verdict}{why} {content}, dynamic {self.dynamic}, {self.time_s:.3f}{ahead} s"
