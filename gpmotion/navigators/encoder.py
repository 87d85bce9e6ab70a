"""From one navigator triplet to the GP's inputs, and to what the triplet says besides breathing."""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from gpmotion.core.arrays import Array, Unit

MISFIT_MM = 1.25
"""A misfit of 1 is a change of the navigators as large as this much breathing would make."""


def levelled(projections: Array, level: Array) -> Array:
    """(..., n_features) from (..., 3, n_coils, n_positions) projections; see :class:`Encoder`."""
    leading = projections.shape[:-3]
    rows = projections.reshape(*leading, 3, -1).astype(float)
    return (rows / np.vecdot(rows, level)[..., None]).reshape(*leading, -1)


class Encoding(NamedTuple):
    """One triplet in few numbers."""

    inputs: Array
    """(n_inputs,)"""
    shift_mm: Array
    """(3,) LPS, at right angles to the feet-head navigator."""
    misfit: float


@dataclass(frozen=True, eq=False)
class Encoder:
    """Linear maps of the features: each coil's magnitude projections, divided by their navigator's level.

    Magnitudes ignore the phase of every coil, and the division ignores each readout's gain.
    """

    transform: Annotated[Array, Unit("1")]
    """(3, n_samples, n_positions) from samples to projections."""
    level: Annotated[Array, Unit("1")]
    """(3, n_coils * n_positions) weights whose sum over a navigator's projections is its level."""
    mean: Annotated[Array, Unit("1")]
    """(n_features,) of the training scan."""
    scale: Annotated[Array, Unit("1")]
    """(n_features,) applied after the mean is removed."""
    readout: Annotated[Array, Unit("a.u.")]
    """(n_inputs + 3 + n_explained, n_features): rows for the GP's inputs, for the shift in mm, and an
    orthonormal basis of the training scan's breathing."""
    n_inputs: int
    misfit_floor: float
    """The squared distance from that basis that noise alone gives."""
    misfit_scale: float
    """From the distance beyond that to the misfit; zero where there is no such test."""

    def projections(self, samples: Array) -> Array:
        """(3, n_coils, n_positions) for one (3, n_coils, n_samples) triplet."""
        used, matrices = self._short_transform
        rows = samples.reshape(len(matrices), -1, samples.shape[2])[:, :, used]
        return np.abs(rows @ matrices).reshape(3, samples.shape[1], -1)

    @cached_property
    def _short_transform(self) -> tuple[slice, Array]:
        """The samples that ``transform`` uses and its rows for them, once if the navigators share them."""
        (rows,) = np.nonzero(self.transform.any(axis=(0, 2)))
        used = slice(rows[0], rows[-1] + 1)
        shared = np.all(self.transform == self.transform[0])
        return used, self.transform[: 1 if shared else 3, used].copy()

    def features(self, projections: Array) -> Array:
        """(n_features,)"""
        return levelled(projections, self.level)

    def encode(self, features: Array) -> Encoding:
        scaled = (features - self.mean) * self.scale
        values = self.readout.dot(scaled)
        n = self.n_inputs
        explained = values[n + 3 :]
        distance = max(scaled.dot(scaled) - explained.dot(explained) - self.misfit_floor, 0.0) ** 0.5
        return Encoding(values[:n], values[n : n + 3], float(distance * self.misfit_scale))

    def coil_gains(self, features: Array) -> Array:
        """(n_coils,) each coil's signal over that in training, relative to the median coil."""
        shape = (3, -1, self.transform.shape[2])
        gains = features.reshape(shape).sum(axis=(0, 2)) / (self.mean.reshape(shape).sum(axis=(0, 2)) + 1e-30)
        return gains / max(np.median(gains), 1e-30)
