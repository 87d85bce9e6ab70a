"""Where navigators and imaging spokes lie in a training scan whose readouts do not say."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from gpmotion.arrays import Array
from gpmotion.config.scan import ScanOptions
from gpmotion.errors import InputError
from gpmotion.raw.acquisition import Acquisition
from gpmotion.raw.likeness import LikenessFinder, centre_window, measure_signature
from gpmotion.raw.preview import usual_length
from gpmotion.raw.scan import Setup

_TRIPLETS_SEEN = 40
_LONGEST_PERIOD = 128


def find_triplets(
    source: str,
    readouts: Callable[[], Iterator[tuple[int, Acquisition]]],
    setup: Setup,
    order: tuple[int, ...],
    options: ScanOptions,
) -> tuple[list[int], int, int]:
    """The count at which each triplet starts, and the scan's first and last count.

    ``readouts()`` yields each with its ``Clock.count``. Navigators are the three in a row that come back
    unchanged after the stated number of spokes; once known, they are found throughout by their likeness.
    """
    assert options.spokes_per_triplet is not None
    period = options.spokes_per_triplet + 3
    reading = readouts()
    while len(preview := list(islice(reading, max(_TRIPLETS_SEEN * period, 1024)))) > period + 3:
        counts = np.array([count for count, _ in preview])
        samples = _finite_samples([each for _, each in preview])
        centres = _centres(samples, *centre_window(setup))
        # A multiple of the true period repeats too, so the shortest one counts.
        found = _shortest_period(counts, centres, max(_LONGEST_PERIOD, period))
        if found == period:
            phase = _navigator_phase(counts, centres, period)
            break
        if found and found > 3:
            cause = f"its navigators come back after {found - 3} imaging spokes, not after {period - 3}"
            raise InputError(source, cause, f"Set scan.spokes_per_triplet = {found - 3}")
    else:
        cause = f"it has no navigators with {period - 3} imaging spokes between them"
        raise InputError(source, cause, "Train on an interleaved scan, and check scan.spokes_per_triplet")

    assert phase is not None
    places = (counts - phase) % period
    rows = np.flatnonzero((places[:-2] == 0) & (counts[2:] == counts[:-2] + 2))
    navigators = samples[rows[:, None] + np.argsort(order)]
    signature = measure_signature(setup, order, navigators, samples[places >= 3])
    finder = LikenessFinder(replace(setup, signature=signature), signature)
    starts, first = [], None
    for last, acquisition in readouts():
        first = last if first is None else first
        triplet = finder.push(acquisition, acquisition.data[:, acquisition.kept], last)
        if triplet and triplet[0].slot == last - 2:
            starts.append(last - 2)
    if first is None or not starts:
        raise InputError(
            source,
            "its navigators cannot be told from its spokes",
            "Give a trajectory file for every readout",
        )
    return starts, first, last


def repeating_period(preview: list[Acquisition]) -> int | None:
    """After how many readouts three in a row come back, as navigators do, judged by their samples alone."""
    length = usual_length(preview)
    samples = _finite_samples([each for each in preview[:1024] if each.n_kept == length] or preview[:1])
    distance = np.abs(np.arange(samples.shape[2]) - np.abs(samples).sum(axis=(0, 1)).argmax())
    near = np.flatnonzero(distance <= 10)
    centres = _centres(samples, slice(near[0], near[-1] + 1), distance[near])
    return _shortest_period(np.arange(len(samples)), centres, _LONGEST_PERIOD)


def _finite_samples(readouts: list[Acquisition]) -> Array:
    samples = np.array([each.data[:, each.kept] for each in readouts])
    samples[~(np.abs(samples.view(np.float32)) < 1e18).all(axis=(1, 2))] = 0
    return samples


def _centres(samples: Array, window: slice, weights: Array) -> Array:
    centres = (samples[..., window] * weights).reshape(len(samples), -1).astype(complex)
    return centres / (np.linalg.norm(centres, axis=1, keepdims=True) + 1e-300)


def _shortest_period(counts: Array, centres: Array, longest: int) -> int | None:
    if len(centres) > 6:
        next_but_two, next_one = (
            np.median(1 - np.abs(np.vecdot(centres[lag:], centres[:-lag]))) for lag in (3, 1)
        )
        if next_but_two < 0.1 * next_one:
            return 3
    return next(
        (each for each in range(4, longest + 1) if _navigator_phase(counts, centres, each) is not None), None
    )


def _navigator_phase(counts: Array, centres: Array, period: int) -> int | None:
    """The count, modulo ``period``, of the first of three readouts that repeat while the others do not."""
    later = np.minimum(np.searchsorted(counts, counts + period), len(counts) - 1)
    paired = counts[later] == counts + period
    change = 1 - np.abs(np.vecdot(centres[paired], centres[later[paired]]))
    places = counts[paired] % period
    if len(np.unique(places)) < period:
        return None
    typical = np.array([np.median(change[places == place]) for place in range(period)])
    worst = np.max([np.roll(typical, -offset) for offset in range(3)], axis=0)
    phase = int(worst.argmin())
    others = np.roll(typical, -phase)[3:]
    # Spokes a Fibonacci-like number apart nearly repeat as well, but then at every place alike.
    return phase if worst[phase] < 0.5 * np.quantile(others, 0.25) and worst[phase] < 0.2 else None


def number_spokes(starts: list[int], first: int, last: int, options: ScanOptions) -> dict[int, int]:
    """The index in the trajectory of each imaging spoke, by its count.

    Spokes between two triplets that are not whole periods apart are left out: some readout is missing there,
    or the scan has changed to navigators alone, and which spoke is which cannot be known.
    """
    assert options.spokes_per_triplet is not None
    period = options.spokes_per_triplet + 3
    numbers = {}
    index = options.first_spoke
    before = starts[0] - period * -((first - starts[0]) // period)
    still_interleaved = len(starts) < 2 or starts[-1] - starts[-2] >= period
    after = starts[-1] + period * ((last - starts[-1]) // period + 1) * still_interleaved
    for start, end in pairwise([before, *starts, after]):
        n_periods = round((end - start) / period) if end - start > 3 else 0
        if options.count_navigators and not n_periods:
            index += end - start
        for count in range(max(start, first), start + n_periods * period):
            is_spoke = (count - start) % period >= 3
            if is_spoke and end - start == n_periods * period:
                numbers[count] = index
            index += is_spoke or options.count_navigators
    return numbers
