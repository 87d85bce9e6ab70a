"""Sorting spokes into breathing states."""

from dataclasses import dataclass

import numpy as np

from gpmotion.arrays import Array
from gpmotion.config.schema import BinOptions
from gpmotion.navigators.surrogate import Surrogates

_SECOND_WEIGHT = 0.5  # of the second surrogate against the amplitude, in distances between states
_SMALLEST = 0.2  # of an equal share of the spokes
_LONGEST_GAP_S = 1.0


@dataclass(frozen=True, eq=False)
class Bins:
    """Bins from exhale to inhale; bin 0 is the end-exhale reference."""

    members: list[Array]
    """The indices of each bin's spokes."""
    states: Array
    """(n_bins, 2) mean surrogates."""
    averaging: Array
    """(n_bins, n_dynamics) weights that average anything known per dynamic over each bin's spokes."""

    @property
    def sizes(self) -> Array:
        return np.array([len(members) for members in self.members])


def sort_spokes(spoke_time_s: Array, surrogates: Surrogates, options: BinOptions) -> Bins:
    """Give each spoke the state of its own moment; a spoke far from any navigator is left out.

    One surrogate gives the paper's equally filled amplitude bins. Two give clusters, which keep inhaling
    and exhaling apart and spend bins on the rare deep breaths.
    """
    clock_s = surrogates.time_s
    later = np.searchsorted(clock_s, spoke_time_s).clip(1, len(clock_s) - 1)
    gap_s = clock_s[later] - clock_s[later - 1]
    fraction = (spoke_time_s - clock_s[later - 1]) / gap_s
    states = surrogates.at(spoke_time_s)
    known = np.flatnonzero((gap_s < _LONGEST_GAP_S) & (fraction >= 0) & (fraction <= 1))
    members = np.array_split(known[np.argsort(states[known, 0], kind="stable")], options.count)
    if options.surrogates == 2:
        rest = np.concatenate(members[1:])
        labels = _clusters(states[rest] * (1, _SECOND_WEIGHT), options.count - 1)
        clusters = [rest[labels == label] for label in np.unique(labels)]
        members = [members[0], *sorted(clusters, key=lambda cluster: states[cluster, 0].mean())]
    members = [np.sort(each) for each in members]

    averaging = np.zeros((len(members), len(clock_s)))
    for row, each in zip(averaging, members, strict=True):
        np.add.at(row, later[each], fraction[each] / len(each))
        np.add.at(row, later[each] - 1, (1 - fraction[each]) / len(each))
    return Bins(members, np.array([states[each].mean(axis=0) for each in members]), averaging)


def _clusters(points: Array, count: int) -> Array:
    """k-means grown by splitting the widest cluster; none may become too small to reconstruct."""
    smallest = _SMALLEST * len(points) / count
    labels = np.zeros(len(points), int)
    for size in range(2, count + 1):
        groups = [np.flatnonzero(labels == label) for label in range(size - 1)]
        widest = max(groups, key=lambda g: (len(g) >= 2 * smallest) * len(g) * points[g].var(axis=0).sum())
        centred = points[widest] - points[widest].mean(axis=0)
        along = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1]
        labels[widest[np.argsort(along, kind="stable")[len(widest) // 2 :]]] = size - 1
        for _ in range(10):
            sums = np.stack([np.bincount(labels, axis, size) for axis in points.T], axis=1)
            centres = sums / np.bincount(labels, minlength=size)[:, None]
            moved = np.argmin(np.sum(centres**2, axis=1) - 2 * points @ centres.T, axis=1)
            if np.bincount(moved, minlength=size).min() < smallest:
                break
            labels = moved
    return labels
