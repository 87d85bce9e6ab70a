"""L1-ESPIRiT with no outside program: FISTA on ½‖W^½ (A x - y)‖² + λ‖Ψ x‖₁."""

from collections.abc import Iterable, Iterator

import numpy as np
import pywt

from gpmotion.core.arrays import Array
from gpmotion.core.config.schema import ReconOptions
from gpmotion.numerics.threads import parallel_imap
from gpmotion.recon.engine import KSpace
from gpmotion.recon.espirit import espirit_maps
from gpmotion.recon.sense import Coils, Sense

_WAVELET = "db2"
_LEVELS = 3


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
        """The step comes from the curvature met along the way, so no power iteration is needed."""
        shifts = np.random.default_rng(0).integers(2**_LEVELS, size=(self._options.iterations, 3))
        image = ahead = start.astype(np.complex64)
        step, momentum = 1.0, 1.0
        previous: tuple[Array, Array] | None = None
        for shift in shifts:
            descent = sense.unexplained(ahead)
            if previous:
                moved, change = ahead - previous[0], previous[1] - descent
                if (curvature := float(np.vdot(change, change).real)) > 0:
                    step = min(step, abs(float(np.vdot(moved, change).real)) / curvature)
            previous = ahead, descent
            updated = _shrink_wavelets(ahead + step * descent, step * self._options.regularisation, shift)
            following = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
            ahead = updated + (momentum - 1) / following * (updated - image)
            image, momentum = updated, following
        return image


def _shrink_wavelets(image: Array, threshold: float, shift: Array) -> Array:
    """Soft-threshold the detail coefficients of a shifted image; changing shifts avoid blocky results."""
    levels = min(_LEVELS, pywt.dwtn_max_level(image.shape, _WAVELET))
    coarse, *details = pywt.wavedecn(np.roll(image, shift, (0, 1, 2)), _WAVELET, "periodization", levels)
    for level in details:
        for band in level.values():
            band *= np.maximum(1 - threshold / np.maximum(np.abs(band), 1e-20), 0)
    shrunk = pywt.waverecn([coarse, *details], _WAVELET, "periodization")
    return np.roll(shrunk[tuple(map(slice, image.shape))], -shift, (0, 1, 2))
