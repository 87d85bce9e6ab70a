"""A reconstruction's problem at half the resolution, where an iteration costs a sixth as much.

A bin's spokes overlap only in the inner half of k-space, so that is what needs several iterations.
"""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.numerics.scales import separable, sinc_matrix
from gpmotion.recon.engine import KSpace
from gpmotion.recon.sense import Coils, Sense


class Halved:
    """For (n_coils, *shape) ``maps`` and a (*shape) ``start``, whose sizes are multiples of four."""

    def __init__(self, maps: Array, start: Array) -> None:
        self._coils, self._whole = Coils(maps[:, ::2, ::2, ::2]), start
        self._down = [sinc_matrix(np.arange(0, size, 2), size) for size in start.shape]
        self.start = separable(self._down, start)
        """(*shape / 2) with the same centre of k-space."""

    def sense(self, data: KSpace) -> Sense:
        """Of the samples that such an image holds."""
        inner = np.flatnonzero(np.einsum("nsi,nsi->ns", data.k, data.k) < 0.25**2)
        k, samples, weights = (
            each.reshape(data.weights.size, -1).take(inner, axis=0)
            for each in (data.k, data.samples.mT, data.weights)
        )
        samples *= 1 / 8
        return Sense(KSpace(self.start.shape, 2 * k[None], samples.T[None], 8 * weights.T), self._coils)

    def completed(self, image: Array) -> Array:
        """(*shape) the start, changed as ``image`` is from the halved one."""
        return self._whole + separable([2 * each.T for each in self._down], image - self.start)
