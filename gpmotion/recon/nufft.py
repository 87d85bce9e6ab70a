"""The multi-coil non-uniform Fourier transform of the built-in engine.

Kaiser-Bessel gridding (Beatty et al. 2005), accurate to about 1%. It is written here, and not taken from
FINUFFT, to keep eight coils side by side in memory: one sample's weights then serve them all in vector
instructions, which makes it about three times as fast.
"""

import numpy as np
from scipy import fft, special

from gpmotion.arrays import Array
from gpmotion.compiled import compiled

COILS = 8
"""Coils are transformed in groups of this many."""

_WIDTH = 4
_GHOSTS = _WIDTH - 1  # cells that repeat the grid's start, so that no kernel wraps
_OVERSAMPLING = 1.25
_BETA = np.pi * np.sqrt((_WIDTH / _OVERSAMPLING * (_OVERSAMPLING - 0.5)) ** 2 - 0.8)
_STEPS = 1024  # of the kernel's table, per cell
_LANES = 2 * COILS  # real and imaginary parts
_RUN = _WIDTH * _LANES

# Alternating signs, here and in the apodisation, centre the FFT without moving any data.
_distance = np.arange(_STEPS + 1)[:, None] / _STEPS + 1 - np.arange(_WIDTH)
_window = special.i0(_BETA * np.sqrt(1 - (2 * _distance / _WIDTH) ** 2)) / special.i0(_BETA)
_KERNEL = (_window * (-1) ** np.arange(_WIDTH)).astype(np.float32)


@compiled()
def _locate(k: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """Each sample's first cell, its row of the kernel's table, and a key that sorts neighbours together."""
    cells, rows = np.empty(k.shape, np.uint16), np.empty(k.shape, np.uint16)
    keys = np.zeros(len(k), np.uint16)
    for n in range(len(k)):
        for axis in range(3):
            position = (k[n, axis] + 0.5) * sizes[axis]
            low = int(position)
            cells[n, axis] = low - 1 if low else sizes[axis] - 1
            rows[n, axis] = int((position - low) * _STEPS + 0.5)
            keys[n] = keys[n] * 32 + min(int((k[n, axis] + 0.5) * 32), 31)
    return cells, rows, keys


@compiled()
def _interpolate(grid: Array, cells: Array, rows: Array, kernel: Array, samples: Array) -> None:
    run = np.empty(_RUN, np.float32)
    for n in range(len(cells)):
        run[:] = 0
        start = np.uint64(cells[n, 2]) * np.uint64(_LANES)
        for a in range(_WIDTH):
            for b in range(_WIDTH):
                i, j = np.uint64(cells[n, 0] + a), np.uint64(cells[n, 1] + b)
                weight = kernel[rows[n, 0], a] * kernel[rows[n, 1], b]
                for c in range(_RUN):
                    run[c] += weight * grid[i, j, start + np.uint64(c)]
        sign = np.float32(1 - 2 * ((cells[n, 0] + cells[n, 1] + cells[n, 2]) & 1))
        for c in range(_LANES):
            total = np.float32(0)
            for d in range(_WIDTH):
                total += kernel[rows[n, 2], d] * run[d * _LANES + c]
            samples[n, c] = sign * total


@compiled()
def _spread(grid: Array, cells: Array, rows: Array, kernel: Array, samples: Array) -> None:
    run = np.empty(_RUN, np.float32)
    for n in range(len(cells)):
        sign = np.float32(1 - 2 * ((cells[n, 0] + cells[n, 1] + cells[n, 2]) & 1))
        for d in range(_WIDTH):
            weight = sign * kernel[rows[n, 2], d]
            for c in range(_LANES):
                run[d * _LANES + c] = weight * samples[n, c]
        start = np.uint64(cells[n, 2]) * np.uint64(_LANES)
        for a in range(_WIDTH):
            for b in range(_WIDTH):
                i, j = np.uint64(cells[n, 0] + a), np.uint64(cells[n, 1] + b)
                weight = kernel[rows[n, 0], a] * kernel[rows[n, 1], b]
                for c in range(_RUN):
                    grid[i, j, start + np.uint64(c)] += weight * run[c]


def _grid_size(size: int) -> int:
    return 2 * fft.next_fast_len(int(np.ceil(_OVERSAMPLING * size / 2)), real=True)


def apodisation(shape: tuple[int, ...]) -> Array:
    """(*shape) float32 factor that images need before ``forward`` and after ``adjoint``."""
    factors = []
    for size in shape:
        offset = np.arange(size) - size // 2
        root = np.sqrt(_BETA**2 - (np.pi * _WIDTH * offset / _grid_size(size)) ** 2)
        factors.append((-1.0) ** offset * special.i0(_BETA) * root / (_WIDTH * np.sinh(root)))
    return np.einsum("i,j,k->ijk", *factors).astype(np.float32)


def in_groups(values: Array) -> Array:
    """(..., n_coils) as (n_groups, ..., COILS) complex64, padded with silent coils."""
    n_coils = values.shape[-1]
    groups = np.zeros((-(-n_coils // COILS), *values.shape[:-1], COILS), np.complex64)
    for index, group in enumerate(groups):
        coils = values[..., index * COILS : (index + 1) * COILS]
        group[..., : coils.shape[-1]] = coils
    return groups


class Nufft:
    """The transform of one group of coils between ``images`` and the samples at ``k[order]``.

    ``images`` is a (*shape, COILS) view into the work space, which each transform overwrites.
    """

    def __init__(self, shape: tuple[int, ...], k: Array) -> None:
        """``k`` is (n, 3), in cycles per voxel."""
        if not np.abs(k).max(initial=0) <= 0.5:
            raise ValueError("k must lie within ±0.5 cycles per voxel")
        sizes = [_grid_size(size) for size in shape]
        cells, rows, keys = _locate(np.ascontiguousarray(k, np.float32), np.array(sizes))
        self.order = np.argsort(keys, kind="stable")
        self._lookup = (cells.take(self.order, axis=0), rows.take(self.order, axis=0), _KERNEL)
        self._padded = np.zeros((*(size + _GHOSTS for size in sizes), COILS), np.complex64)
        self._lanes = self._padded.view(np.float32).reshape(*self._padded.shape[:2], -1)
        self._grid = self._padded[:-_GHOSTS, :-_GHOSTS, :-_GHOSTS]
        self._inner = tuple(
            slice(big // 2 - size // 2, big // 2 - size // 2 + size)
            for size, big in zip(shape, sizes, strict=True)
        )
        self.images = self._grid[self._inner]

    def forward(self) -> Array:
        """(n, COILS) samples of ``images``."""
        x, y, z = self._inner
        self._grid[: x.start] = self._grid[x.stop :] = 0
        for plane in self._grid[x]:  # a plane stays in the cache, and lines of padding are skipped
            plane[: y.start] = plane[y.stop :] = plane[y, : z.start] = plane[y, z.stop :] = 0
            _transform(plane[y], 1, forward=True)
            _transform(plane, 0, forward=True)
        _transform(self._grid, 0, forward=True)
        for axis in range(3):
            along = np.moveaxis(self._padded, axis, 0)
            along[-_GHOSTS:] = along[:_GHOSTS]
        samples = np.empty((len(self.order), COILS), np.complex64)
        _interpolate(self._lanes, *self._lookup, samples.view(np.float32))
        return samples

    def adjoint(self, samples: Array) -> Array:
        """``images``, filled from (n, COILS) complex64 samples."""
        self._padded[:] = 0
        _spread(self._lanes, *self._lookup, samples.view(np.float32))
        for axis in range(3):
            along = np.moveaxis(self._padded, axis, 0)
            along[:_GHOSTS] += along[-_GHOSTS:]
        x, y, _ = self._inner
        _transform(self._grid, 0, forward=False)
        for plane in self._grid[x]:
            _transform(plane, 0, forward=False)
            _transform(plane[y], 1, forward=False)
        return self.images


def _transform(values: Array, axis: int, forward: bool) -> None:
    """An unscaled FFT in place."""
    function, norm = (fft.fft, "backward") if forward else (fft.ifft, "forward")
    result = function(values, axis=axis, norm=norm, overwrite_x=True)
    if not np.may_share_memory(result, values):
        values[:] = result
