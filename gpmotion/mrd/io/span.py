"""The part of a scan that ``--from`` and ``--to`` select."""

import math
from dataclasses import dataclass

from gpmotion.core.errors import InputError

_LONGEST_DYNAMIC_TRS = 6  # from its first navigator to its last, with other readouts between


@dataclass(frozen=True)
class Span:
    """From ``start_s`` up to, but without, ``stop_s``."""

    start_s: float = 0.0
    stop_s: float = math.inf

    @classmethod
    def of(cls, source: str, start_s: float | None, stop_s: float | None) -> "Span":
        span = cls(start_s or 0.0, math.inf if stop_s is None else stop_s)
        if not span.start_s < span.stop_s:
            cause = f"the range from {span.start_s:g} s to {span.stop_s:g} s is empty"
            raise InputError(source, cause, "Give a --to that is later than --from")
        return span

    def __contains__(self, time_s: float) -> bool:
        return self.start_s <= time_s < self.stop_s

    @property
    def length_s(self) -> float:
        return self.stop_s - self.start_s

    @property
    def qualifier(self) -> str:
        """Words for a message; none for the whole scan."""
        start = f" from {self.start_s:g} s" if self.start_s > 0 else ""
        return start + (f" up to {self.stop_s:g} s" if self.stop_s < math.inf else "")

    def is_over(self, time_s: float, tr_s: float) -> bool:
        """Whether no readout after one at ``time_s`` can complete a dynamic in the span."""
        return time_s > self.stop_s + _LONGEST_DYNAMIC_TRS * tr_s

    def empty(self, source: str, end_s: float) -> InputError:
        """The refusal of a span without dynamics, in a scan that was read up to ``end_s``."""
        ending = f"; the scan ends at {end_s:.1f} s" if end_s < self.stop_s else ""
        cause = f"it has no dynamics{self.qualifier}{ending}"
        return InputError(source, cause, "Check --from and --to; gpmotion inspect describes the scan")
