"""L1-ESPIRiT with no outside program: FISTA on ½‖W^½ (A x - y)‖² + λ‖Ψ x‖₁, with A the SENSE operator."""

from collections.abc import Iterable, Iterator

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.config.schema import ReconOptions
from gpmotion.numerics.threads import parallel_imap
from gpmotion.recon.engine import KSpace
from gpmotion.recon.espirit import espirit_maps
from gpmotion.recon.fista import fista
from gpmotion.recon.sense import Coils, Sense
from gpmotion.recon.wavelets import WaveletPrior


class BuiltinEngine:
    """See :class:`gpmotion.recon.engine.Engine`."""

    name = "builtin"
    version = ""

    def __init__(self, options: ReconOptions) -> None:
        self._options = options

    def coil_maps(self, images: Array, shape: tuple[int, ...]) -> Array:
        return espirit_maps(images, shape)

    def reconstruct(self, bins: Iterable[KSpace], maps: Array, start: Array) -> Iterator[Array]:
        coils = Coils(maps)
        return parallel_imap(lambda data: self._solve(Sense(data, coils), start), bins)

    def _solve(self, sense: Sense, start: Array) -> Array:
        prior = WaveletPrior(self._options.regularisation)
        return fista(sense.unexplained, prior.shrink, start.astype(np.complex64), self._options.iterations)
