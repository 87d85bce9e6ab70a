"""The test that a model explains the navigators."""

from collections import deque

from gpmotion.core.limits import Limits


class Alarm:
    """Breathing changes the misfit slowly. A sudden rise is a movement even if it stays under 1.

    The limit then drops to halfway up that rise, until it is reset.
    """

    def __init__(self, limits: Limits) -> None:
        self._sudden, self._within_s = limits.sudden_misfit, limits.sudden_s
        self._limit, self._lowest = 1.0, limits.lowest_alarm * limits.sudden_misfit
        self._earlier: deque[tuple[float, float]] = deque()  # times and misfits

    def sounds(self, time_s: float, misfit: float) -> bool:
        """Whether the next dynamic's misfit is a violation."""
        while len(self._earlier) > 1 and self._earlier[0][0] < time_s - self._within_s:
            self._earlier.popleft()
        if misfit > self._sudden and self._earlier:
            before = min(each for _, each in self._earlier)
            if misfit - before > self._sudden:
                self._limit = min(self._limit, max((misfit + before) / 2, self._lowest))
        self._earlier.append((time_s, misfit))
        return not misfit <= self._limit

    def reset(self) -> None:
        """The patient is back, or the new position is known."""
        self._limit = 1.0
