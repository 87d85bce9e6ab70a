"""The multi-coil non-uniform Fourier transform of the built-in engine.

Kaiser-Bessel gridding (Beatty et al. 2005), accurate to about 1%. It is written here, and not taken from
FINUFFT, to keep eight coils side by side in memory: one sample's weights then serve them all in one vector
instruction.
"""

import numpy as np
from scipy import special
from scipy.fft import next_fast_len

from gpmotion.core.arrays import Array
from gpmotion.numerics.compiled import compiled, inner
from gpmotion.numerics.fft import LANES, Lines, make_plan, transform
from gpmotion.numerics.simd import aligned_empty, load, prefetch, store, zeros

COILS = LANES // 2
"""Coils are transformed in groups of this many."""

_WIDTH = 4
_OVERSAMPLING = 1.25
_BETA = np.pi * np.sqrt((_WIDTH / _OVERSAMPLING * (_OVERSAMPLING - 0.5)) ** 2 - 0.8)
_STEPS = 1024  # of the kernel's table, per cell
_AHEAD = 6  # samples by which the grid is fetched early

_distance = np.arange(_STEPS + 1)[:, None] / _STEPS + 1 - np.arange(_WIDTH)
_KERNEL = (special.i0(_BETA * np.sqrt(1 - (2 * _distance / _WIDTH) ** 2)) / special.i0(_BETA)).astype("f4")


def _locate(k: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """Each sample's place along the grid's memory; by place, its first float and its rows of the kernel."""
    (places, starts), rows = np.empty((2, len(k)), np.int64), np.empty(k.shape, np.uint16)
    _counting_sort(k, sizes, np.zeros(sizes[0] * sizes[1] + 1, np.int64), places, starts, rows)
    return places, starts, rows


@compiled()
def _counting_sort(k: Array, sizes: Array, free: Array, places: Array, starts: Array, rows: Array) -> None:
    for n in range(len(k)):
        free[_cell(k[n, 0], sizes[0]) * sizes[1] + _cell(k[n, 1], sizes[1]) + 1] += 1
    for line in range(1, len(free)):
        free[line] += free[line - 1]
    for n in range(len(k)):
        line = _cell(k[n, 0], sizes[0]) * sizes[1] + _cell(k[n, 1], sizes[1])
        place, start = free[line], 0
        free[line] += 1
        for axis in range(3):
            cell = _cell(k[n, axis], sizes[axis])
            start = start * (sizes[axis] + _WIDTH - 1) + cell
            rows[place, axis] = int(((k[n, axis] + 0.5) * sizes[axis] - cell) * _STEPS + 0.5)
        places[n], starts[place] = place, start * LANES


@inner
def _cell(k: float, size: int) -> int:
    return min(int((k + 0.5) * size), size - 1)


@inner
def _fetch_early(grid: Array, starts: Array, n: int) -> None:
    """Of a later sample's cells, those that the samples before it are least likely to have touched."""
    last = starts[min(n + _AHEAD, len(starts) - 1)] + (_WIDTH - 1) * grid.strides[0] // 4
    for b in range(_WIDTH):
        for c in range(_WIDTH):
            prefetch(grid, last + b * grid.strides[1] // 4 + c * LANES)


@compiled()
def _interpolate(grid: Array, starts: Array, rows: Array, kernel: Array, samples: Array) -> None:
    x_stride, y_stride = grid.strides[0] // 4, grid.strides[1] // 4
    for n in range(len(starts)):
        _fetch_early(grid, starts, n)
        x, y, z = rows[n, 0], rows[n, 1], rows[n, 2]
        sample = zeros(LANES)
        for a in range(_WIDTH):
            plane = zeros(LANES)
            for b in range(_WIDTH):
                at, line = starts[n] + a * x_stride + b * y_stride, zeros(LANES)
                for c in range(_WIDTH):
                    line += kernel[z, c] * load(grid, at + c * LANES, LANES)
                plane += kernel[y, b] * line
            sample += kernel[x, a] * plane
        store(samples, n * LANES, sample)


@compiled()
def _spread(grid: Array, starts: Array, rows: Array, kernel: Array, samples: Array) -> None:
    x_stride, y_stride = grid.strides[0] // 4, grid.strides[1] // 4
    for n in range(len(starts)):
        _fetch_early(grid, starts, n)
        start, x, y, z = starts[n], rows[n, 0], rows[n, 1], rows[n, 2]
        sample = load(samples, n * LANES, LANES)
        along = (kernel[z, 0] * sample, kernel[z, 1] * sample, kernel[z, 2] * sample, kernel[z, 3] * sample)
        for a in range(_WIDTH):
            for b in range(_WIDTH):
                at, weight = start + a * x_stride + b * y_stride, kernel[x, a] * kernel[y, b]
                for c in range(_WIDTH):
                    store(grid, at + c * LANES, load(grid, at + c * LANES, LANES) + weight * along[c])


def _lines_to_spectrum(shape: tuple[int, ...], grid: Array) -> Array:
    """The lines that take images of ``shape`` in a corner of ``grid`` to spectra; backward, the adjoint's."""
    _, ny, nz, _ = grid.shape
    x, y, z = ny * nz * LANES, nz * LANES, LANES
    lines = []
    for start in range(0, shape[0] * x, x):  # a plane stays in the cache for both of its axes
        lines += [Lines(2, start, shape[1], spacing=y, stride=z), Lines(1, start, nz, spacing=z, stride=y)]
    return np.array([*lines, Lines(0, 0, ny * nz, spacing=z, stride=x)])


def _grid_size(size: int) -> int:
    return 2 * next_fast_len(int(np.ceil(_OVERSAMPLING * size / 2)), real=True)


def apodisation(shape: tuple[int, ...]) -> Array:
    """(*shape) float32 factor that images need before ``forward`` and after ``adjoint``."""
    factors = []
    for size in shape:
        offset = np.arange(size) - size // 2
        root = np.sqrt(_BETA**2 - (np.pi * _WIDTH * offset / _grid_size(size)) ** 2)
        factors.append(special.i0(_BETA) * root / (_WIDTH * np.sinh(root)))
    return np.einsum("i,j,k->ijk", *factors).astype(np.float32)


def empty_groups(n_coils: int, *shape: int) -> Array:
    """(n_groups, *shape, COILS) complex64, with room for ``n_coils``."""
    return aligned_empty(-(-n_coils // COILS), *shape, LANES).view(np.complex64)


class Nufft:
    """The transform of one group of coils between ``images`` and samples at ``k``, stored at ``places``.

    ``images`` is a (*shape, COILS) view of a corner of ``grid``, which each transform overwrites.
    """

    def __init__(self, shape: tuple[int, ...], k: Array) -> None:
        """``k`` is (n, 3), in cycles per voxel."""
        if not -0.5 <= k.min(initial=0) <= k.max(initial=0) <= 0.5:
            raise ValueError("k must lie within ±0.5 cycles per voxel")
        sizes = [_grid_size(size) for size in shape]
        self.places, starts, rows = _locate(np.ascontiguousarray(k, np.float32), np.array(sizes))
        self._lookup = (starts, rows, _KERNEL)
        self.grid = aligned_empty(*(size + _WIDTH - 1 for size in sizes), LANES)
        self.images = self.grid.view(np.complex64)[tuple(map(slice, shape))]
        # The spectrum repeats beyond both ends, so that no kernel wraps.
        cycles = [np.arange(size + _WIDTH - 1) - 1 - size // 2 for size in sizes]
        voxels = [np.arange(size) - size // 2 for size in shape]
        lines = _lines_to_spectrum(shape, self.grid)
        self._forward = (lines, tuple(map(make_plan, sizes, voxels, map(np.negative, cycles))))
        self._adjoint = (lines[::-1].copy(), tuple(map(make_plan, sizes, cycles, voxels)))

    def forward(self, samples: Array) -> None:
        """Fill (n, COILS) complex64 ``samples`` from ``images``."""
        transform(self.grid, *self._forward)
        _interpolate(self.grid, *self._lookup, self._lanes(samples))

    def adjoint(self, samples: Array) -> Array:
        """``images``, filled from (n, COILS) complex64 ``samples``."""
        self.grid.view(np.uint8).fill(0)
        _spread(self.grid, *self._lookup, self._lanes(samples))
        transform(self.grid, *self._adjoint)
        return self.images

    def _lanes(self, samples: Array) -> Array:
        return samples.view(np.float32).reshape(len(self.places), LANES)
