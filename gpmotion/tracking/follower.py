"""Follows the patient's pose and the organs' drift in time, one step of the slow fit at a time.

While the navigators are explained, the fit is refined on the last ten seconds. Once they are not, it searches
afresh in the last half second, again and again, until one state explains all of that half second.
"""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace

import numpy as np

from gpmotion.artifacts.model import Model
from gpmotion.core.arrays import Array
from gpmotion.motion.slow import DOUBT, DRIFT, SHIFT, TURN, TURNED, UPDATE
from gpmotion.navigators.encoder import Encoding
from gpmotion.tracking.alarm import Alarm
from gpmotion.tracking.slow_fit import SlowFit, Solution, Variances

_STILL_S, _FEWEST, _MOST = 0.4, 3, 16  # a search looks this far back, at so many dynamics
_MEMORY_S, _STRIDE_S = 10.0, 0.25  # a refinement looks this far back, at dynamics this far apart
_SEARCH_STEPS = 8
_HEIGHTS_MM = (-8.0, 0.0, 8.0)  # from the baseline; a search finds its way only from within about 6 mm
_STEP_S = 0.014  # of scanning pays for one step
_REFINE_S = (0.25, 1.5)  # between refinements: right after a search, and later
_RETRY_S, _QUICK_TRIES = (0.3, 1.0), 12  # between searches: at first, and after so many
_PATIENCE_S = 4.0  # before this, only a change of pose may explain a sudden change: a cough is no drift
_MOVED_MM = 0.6  # a sideways shift that starts a search, and a change of pose that counts as one
_SETTLED_MISFIT, _SETTLED_MM = 0.6, 0.3  # that no dynamic of a search may exceed
_MOST_LEFTOVER = 0.6  # as a misfit; a movement that the response describes leaves up to 0.5
_STEADY_MM = 0.5  # refinements move a well-known height by less than this; any more is doubt
_NEW_VARIANCE = 2.0  # an update's new mode, of variance 1, has no forecast: it may go anywhere in its range
_GAIN_ERROR = np.array([0.003, 0.003, 0.005, 0.01, 0.003, 0.005])  # of breathing, for each mm and degree


class Follower:
    """Call :meth:`encode` for each sound triplet, and :meth:`work` before the next."""

    _directions: Array
    _job: Iterator[None] | None
    _lost: bool
    _found_at_s: float
    _found_mm: float
    _wavered_mm: float

    def __init__(self, model: Model, forecasting: bool = False) -> None:
        assert model.encoder
        self._fit, motion = SlowFit(model), model.motion
        # Projections have single precision. Keeping to it halves the memory that each triplet goes through.
        self._encoder = replace(model.encoder, readout=model.encoder.readout.astype(np.float32))
        self._n_coils = model.setup.n_coils
        self._columns = np.array(motion.columns(*SHIFT, *TURN, DRIFT, *DOUBT, TURNED[0], UPDATE[0]))
        self._quick_columns = motion.columns(TURNED[1], *UPDATE[1:])
        self._doubt_columns = motion.columns(*DOUBT[:3])
        self._rank, self._n_drifts = motion.rank, len(motion.columns(DRIFT))
        self._usual_mm = float(model.breathing.mean.mean(axis=0)[0])
        self._alarm, self._unknown_mm = Alarm(model.limits), model.limits.unknown_drift_mm
        self._recent: deque[tuple[float, Array]] = deque()
        self._memory: deque[tuple[float, Array]] = deque()
        self._variances = self._fit.first_variances()
        self._later: list[Callable[[], None]] = []  # halves of steps, whose results no estimate needs yet
        self._unpaid_s, self._period_s, self._new_variance = 0.0, math.inf, _NEW_VARIANCE * forecasting
        self._start()

    def adopt(self, model: Model) -> None:
        """Go on from another baseline."""
        assert model.baseline
        self.work()
        self._fit.baseline = model.baseline
        self._start()

    def projections(self, samples: Array) -> Array:
        """As the encoder's, with the shift undone."""
        return self._encoder.projections(samples * self._phasors)

    def encode(self, projections: Array) -> Encoding:
        """What the slow state leaves of a triplet's features. Its shift is the part not followed yet."""
        scaled = self._encoder.scaled_features(projections)
        scaled -= self._origin
        if self._updated:
            along = self._directions.dot(scaled)
            scaled -= along.dot(self._directions)
            self._new = along.item(1) * self._fit.baseline.new_scale
        return self._encoder.encode_scaled(scaled)

    def observe(self, time_s: float, samples: Array, encoding: Encoding) -> None:
        """Take note of a sound triplet."""
        recent, memory = self._recent, self._memory
        period_s = time_s - recent[-1][0] if recent else math.inf
        # The shorter of two periods, or the work that a pause paid for would delay the replies after it.
        self._unpaid_s, self._period_s = min(period_s, self._period_s) if recent else 0.0, period_s
        recent.append((time_s, samples := samples.copy()))  # else a view would keep its whole block
        while len(recent) > _FEWEST and recent[1][0] <= time_s - _STILL_S:
            recent.popleft()
        if self._alarm.sounds(time_s, encoding.misfit) or math.hypot(*encoding.shift_mm.tolist()) > _MOVED_MM:
            if not self._lost:
                self._job, self._lost, self._lost_at_s, self._due_s = None, True, time_s, time_s + _STILL_S
            self._calm_since_s = math.inf
        elif self._lost and self._found_at_s < time_s:
            self._calm_since_s = min(self._calm_since_s, time_s)
            if time_s - self._calm_since_s > _STILL_S:  # as before: it was a cough
                self._job, self._lost, self._n_failures = None, False, 0
                self._alarm.reset()
        elif not self._lost and time_s - memory[-1][0] >= _STRIDE_S:
            memory.append((time_s, samples))
            while memory[0][0] < time_s - _MEMORY_S:
                memory.popleft()

    def work(self) -> None:
        """Take the steps that the time since the last triplet pays for."""
        if not self._unpaid_s:
            return
        n_steps, self._unpaid_s = math.ceil(min(self._unpaid_s / _STEP_S - 0.5, _SEARCH_STEPS)), 0.0
        if n_steps > 0 and self._later:
            self._later.pop()()
        if n_steps > 0 and self._job is None and (time_s := self._recent[-1][0]) >= self._due_s:
            if not self._lost:
                self._refine(time_s)
            elif len(self._recent) >= _FEWEST and time_s - self._recent[0][0] >= _STILL_S / 2:
                self._job = self._search(time_s)
        for _ in range(n_steps):
            if self._job and next(self._job, True):
                self._job = None

    def complete(
        self, mean: Array, variance: Array, shift_mm: Array, misfit: float
    ) -> tuple[Array, Array, Array]:
        """The fields' (n_fields,) posterior with the slow modes' after it, and the whole shift."""
        whole, spread, first = self._slow.copy(), np.zeros(self._rank), mean.item(0)
        whole[: len(mean)], spread[: len(mean)] = mean, variance
        roll, amplitude, new = self._quick_columns
        whole[roll], whole[amplitude], whole[new] = self._roll_deg * first, first, self._new
        spread[new] = self._new_variance
        spread[0] = variance.item(0) + self._gain_variance * (first - self._usual_mm) ** 2
        if self._found_at_s == math.inf:
            whole[self._doubt_columns] = self._unknown_mm * misfit
        return whole, spread, shift_mm + self._shift_mm

    def _start(self) -> None:
        """Hold the baseline, until a search has shown how the patient lies."""
        base, self._wavered_mm = self._fit.baseline, 0.0
        self._hold(Solution(base.pose, np.zeros(self._n_drifts), np.zeros(len(DOUBT)), base.features, 0.0))
        self._updated, self._new = bool(base.directions.any()), 0.0
        self._directions, self._job = base.directions.astype(np.float32), None
        self._lost, self._lost_at_s, self._due_s = True, -math.inf, -math.inf
        self._found_at_s = self._calm_since_s = math.inf
        self._n_failures = 0

    def _hold(self, solution: Solution) -> None:
        self._solution, self._shift_mm, self._roll_deg = solution, solution.pose[:3], solution.pose.item(5)
        self._phasors = self._fit.phasors(solution.pose).repeat(self._n_coils, axis=1)
        self._origin = (self._encoder.mean * self._encoder.scale + solution.offset).astype(np.float32)
        self._slow = np.zeros(self._rank)
        self._slow[self._columns] = np.r_[*solution[:3], solution.pose[5] ** 2, 1]
        self._slow[self._doubt_columns[2]] = math.hypot(solution.doubt_mm[2], self._wavered_mm)
        self._gain_variance = float(np.sum((_GAIN_ERROR * (solution.pose - self._fit.baseline.pose)) ** 2))

    def _refine(self, time_s: float) -> None:
        just_found = time_s - self._found_at_s <= _PATIENCE_S
        self._due_s = time_s + _REFINE_S[0 if just_found else 1]
        samples = np.array([each for _, each in self._memory])
        solution, learn = self._fit.solve(samples, self._solution.pose, self._variances)
        self._later.append(learn)
        if just_found:  # a height that changes with the breath is not known
            self._wavered_mm = max(self._wavered_mm, abs(solution.pose[2] - self._found_mm) - _STEADY_MM)
        if solution.leftover <= _MOST_LEFTOVER:
            self._hold(solution)
        else:  # not to be followed, but the doubt that it shows is real
            held = self._solution
            self._hold(held._replace(doubt_mm=np.maximum(held.doubt_mm, solution.doubt_mm)))

    def _search(self, time_s: float) -> Iterator[None]:
        self._due_s = time_s + _RETRY_S[self._n_failures > _QUICK_TRIES]
        window = list(self._recent)[:: -(-len(self._recent) // _MOST)]
        samples = np.array([each for _, each in window])
        solution, variances = yield from self._first_step(samples)
        for _ in range(_SEARCH_STEPS - 3):
            solution = self._fit.step(samples, solution.pose, variances, final=False)
            yield
        solution, learn = self._fit.solve(samples, solution.pose, variances)
        yield
        learn()
        lasting = time_s - self._lost_at_s > _PATIENCE_S
        self._n_failures += 1
        if self._holds(solution, samples) and (lasting or self._is_movement(solution)):
            self._settle(solution, variances, window)

    def _first_step(self, samples: Array) -> Generator[None, None, tuple[Solution, Variances]]:
        """From the pose held or, if that leaves much unexplained, from the height that leaves least."""
        fit, variances = self._fit, self._fit.first_variances()
        first = fit.step(samples, self._solution.pose, variances, final=False)
        tries = [(first, variances)]
        yield
        for height_mm in _HEIGHTS_MM if first.leftover > _MOST_LEFTOVER else ():
            pose, variances = first.pose.copy(), fit.first_variances()
            pose[2] = fit.baseline.pose[2] + height_mm
            tries.append((fit.step(samples, pose, variances, final=False), variances))
            yield
        return min(tries, key=lambda each: each[0].leftover)

    def _holds(self, solution: Solution, samples: Array) -> bool:
        """Whether the patient lay still in this state."""
        scaled = self._fit.scaled(samples, solution.pose) - solution.offset
        directions = self._fit.baseline.directions
        encodings = [self._encoder.encode_scaled(each - directions @ each @ directions) for each in scaled]
        return solution.leftover <= _MOST_LEFTOVER and all(
            each.misfit <= _SETTLED_MISFIT and np.linalg.norm(each.shift_mm) <= _SETTLED_MM
            for each in encodings
        )

    def _is_movement(self, solution: Solution) -> bool:
        """Whether the pose has changed, or the navigators have come nearer to the baseline."""
        now, before = (
            np.linalg.norm(each.offset - self._fit.baseline.features) for each in (solution, self._solution)
        )
        return bool(np.linalg.norm(solution.pose - self._solution.pose) > _MOVED_MM or now < before / 2)

    def _settle(self, solution: Solution, variances: Variances, window: list[tuple[float, Array]]) -> None:
        self._found_mm, self._wavered_mm = float(solution.pose[2]), 0.0
        self._hold(solution)
        self._variances, self._lost, self._found_at_s = variances, False, window[-1][0]
        self._memory = deque(window[:: -(-len(window) // _FEWEST)])
        self._due_s, self._n_failures = self._found_at_s + _REFINE_S[0], 0
        self._alarm.reset()
