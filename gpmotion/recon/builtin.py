"""L1-ESPIRiT with no outside program: FISTA on ½‖W^½ (A x - y)‖² + λ‖Ψ x‖₁, with A the SENSE operator."""

from collections.abc import Iterable, Iterator

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.config.schema import ReconOptions
from gpmotion.numerics.threads import parallel_imap
from gpmotion.recon.engine import KSpace
from gpmotion.recon.espirit import espirit_maps
from gpmotion.recon.fista import fista
from gpmotion.recon.halved import Halved
from gpmotion.recon.sense import Coils, Sense
from gpmotion.recon.wavelets import WaveletPrior

_HALVED, _REPLACED = 5, 3  # so many iterations at half the resolution do as well as the first so many at full
_LEAST_HALVED = 64  # voxels; a smaller image's spokes overlap out to its edge of k-space


class BuiltinEngine:
    """See :class:`gpmotion.recon.engine.Engine`."""

    name = "builtin"
    version = ""

    def __init__(self, options: ReconOptions) -> None:
        self._options = options

    def coil_maps(self, images: Array, shape: tuple[int, ...]) -> Array:
        return espirit_maps(images, shape)

    def reconstruct(self, bins: Iterable[KSpace], maps: Array, start: Array) -> Iterator[Array]:
        coils, start, weight = Coils(maps), start.astype(np.complex64), self._options.regularisation
        iterations, halved = self._options.iterations, None
        if iterations > _REPLACED and min(start.shape) >= _LEAST_HALVED and not np.mod(start.shape, 4).any():
            iterations, halved = iterations - _REPLACED, Halved(maps, start)

        def solve(data: KSpace) -> Array:
            first = start
            if halved:  # an orthonormal wavelet's coefficients shrink with the root of the number of voxels
                first = halved.completed(_solve(halved.sense(data), weight / 8**0.5, halved.start, _HALVED))
            sense = Sense(data, coils)
            del data
            return _solve(sense, weight, first, iterations)

        return parallel_imap(solve, bins)


def _solve(sense: Sense, weight: float, start: Array, iterations: int) -> Array:
    return fista(sense.unexplained, WaveletPrior(weight).shrink, start, iterations)
