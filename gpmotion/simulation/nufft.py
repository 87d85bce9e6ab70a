"""A non-uniform Fourier transform along spokes, for a group of coils at once.

A scan takes about a thousand million interpolated samples. FINUFFT finds them coil by coil; keeping the coils
side by side in memory shares the kernel among them and is several times as fast. It also leaves the
reconstruction's own transform out of the data that it is tested on.
"""

import numpy as np
from scipy import fft, special

from gpmotion.core.arrays import Array
from gpmotion.numerics.compiled import compiled
from gpmotion.numerics.threads import n_threads, parallel_map

COIL_GROUP = 8
_WIDTH = 6
_OVERSAMPLING = 1.25
_BETA = np.pi * np.sqrt((_WIDTH * (1 - 0.5 / _OVERSAMPLING)) ** 2 - 0.8)  # Kaiser-Bessel
_STEPS = 1024
_DISTANCE = np.arange(_WIDTH) - (_WIDTH // 2 - 1) - np.linspace(0, 1, _STEPS + 1)[:, None]
_KERNEL = special.i0(_BETA * np.sqrt(1 - (2 * _DISTANCE / _WIDTH) ** 2)) * _BETA / (_WIDTH * np.sinh(_BETA))


class SpokeTransform:
    """Sums of ``image * maps[coil] * exp(-2πi k·x)`` to 0.1%, with x in voxels from ``shape // 2``."""

    def __init__(self, maps: list[Array], radius: Array, max_offset: float = 0.0) -> None:
        """Up to ``COIL_GROUP`` complex64 maps, overwritten here; (n_samples,) radii in cycles per voxel."""
        self._maps, self._radius = maps, radius
        self._sizes = [fft.next_fast_len(int(np.ceil(_OVERSAMPLING * n))) for n in maps[0].shape]
        reach = np.abs(radius).max() + max_offset
        self._halves = [int(reach * size) + _WIDTH // 2 + 1 for size in self._sizes]
        recentre = np.ones((1, 1, 1), np.complex64)
        for index, size, half in zip(
            np.ix_(*map(np.arange, maps[0].shape)), self._sizes, self._halves, strict=True
        ):
            # Dividing by the kernel's transform undoes it; the ramp puts k = 0 at index ``half`` of an FFT.
            root = np.sqrt(_BETA**2 - (np.pi * _WIDTH * (index - index.size // 2) / size) ** 2)
            factor = np.sinh(_BETA) / _BETA * root / np.sinh(root) * np.exp(2j * np.pi * index * half / size)
            for each in maps:
                each *= factor.astype(np.complex64)
            frequency = np.arange(-half, half + 1).reshape(np.where(np.array(index.shape) > 1, -1, 1)) / size
            recentre = recentre * np.exp(2j * np.pi * frequency * (index.size // 2)).astype(np.complex64)
        self._recentre = recentre
        self._kspace = np.zeros((*recentre.shape, COIL_GROUP), np.complex64)

    def add(
        self,
        image: Array,
        directions: Array,
        weights: Array,
        rows: Array,
        samples: Array,
        offsets: Array | None = None,
    ) -> None:
        """Add (n,) weights times the spokes along (n, 3) directions to n distinct rows of ``samples``.

        ``samples`` is (n_spokes, n_samples, COIL_GROUP) complex64. (n, 3) ``offsets`` displace the spokes in
        k-space, in cycles per voxel.
        """

        def transform(coil: int) -> None:
            values = image * self._maps[coil]
            for axis in (2, 1, 0):
                values = fft.fft(values, self._sizes[axis], axis, overwrite_x=True)
                values = values.take(np.arange(self._recentre.shape[axis]), axis, mode="wrap")
            np.multiply(values, self._recentre, out=self._kspace[..., coil])

        parallel_map(transform, range(len(self._maps)))
        kspace = self._kspace.view(np.float32).reshape(*self._kspace.shape[:2], -1)
        steps, kernel, out = directions * self._sizes, _KERNEL.astype(np.float32), samples.view(np.float32)
        centres = np.array(self._halves) + (0 * steps if offsets is None else offsets * self._sizes)
        neighbours = np.lexsort(
            (np.arctan2(*directions.T[:2]), np.round(20 * directions[:, 2]))
        )  # for the cache
        parallel_map(
            lambda part: _interpolate(
                kspace, kernel, centres[part], steps[part], self._radius, weights[part], rows[part], out
            ),
            np.array_split(neighbours, n_threads()),
        )


@compiled()
def _interpolate(
    kspace: Array,
    kernel: Array,
    centres: Array,
    steps: Array,
    radius: Array,
    weights: Array,
    rows: Array,
    out: Array,
) -> None:
    """``kspace`` is (nx, ny, nz * lanes) and ``out`` (n, n_samples, lanes): each coil's two components."""
    lanes = 2 * COIL_GROUP
    flat, x_stride, y_stride = kspace.ravel(), kspace.shape[1] * kspace.shape[2], np.uint64(kspace.shape[2])
    first, taps = np.empty(3, np.int64), np.empty((3, _WIDTH), np.float32)
    line = np.empty(_WIDTH * lanes, np.float32)
    for spoke in range(len(rows)):
        for sample in range(len(radius)):
            for axis in range(3):
                index = centres[spoke, axis] + steps[spoke, axis] * radius[sample]
                first[axis] = int(index) - (_WIDTH // 2 - 1)
                place = (index - int(index)) * _STEPS
                low, rest = int(place), np.float32(place - int(place))
                for tap in range(_WIDTH):
                    taps[axis, tap] = kernel[low, tap] + rest * (kernel[low + 1, tap] - kernel[low, tap])
            line[:] = 0
            for i in range(_WIDTH):
                # Unsigned indices spare the check for negative ones, which would stop vectorisation.
                start = np.uint64((first[0] + i) * x_stride + first[1] * kspace.shape[2] + first[2] * lanes)
                for m in range(_WIDTH * lanes):
                    total = np.float32(0)
                    for j in range(_WIDTH):
                        total += taps[1, j] * flat[start + np.uint64(j) * y_stride + np.uint64(m)]
                    line[m] += taps[0, i] * total
            target = out[rows[spoke], sample]
            for lane in range(lanes):
                total = np.float32(0)
                for k in range(_WIDTH):
                    total += taps[2, k] * line[k * lanes + lane]
                target[lane] += weights[spoke] * total
