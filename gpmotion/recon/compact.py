"""Spokes' samples in little over half their memory, as 16-bit integers with a scale for each sample.

The scale is shared by a sample's coils, so the error is under 2e-5 of the strongest: far below any noise.
"""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.numerics.compiled import compiled

_LARGEST = np.float32(np.iinfo(np.int16).max)


class CompactSamples:
    """Room for (n_spokes, n_samples, n_coils) complex samples. Threads may fill different spokes at once."""

    def __init__(self, n_spokes: int, n_samples: int, n_coils: int) -> None:
        self._integers = np.zeros((n_spokes, n_samples, 2 * n_coils), np.int16)
        self._scales = np.zeros((n_spokes, n_samples), np.float32)

    def put(self, rows: Array, samples: Array) -> None:
        """Store the (n, n_samples, n_coils) ``samples`` of the spokes with these indices."""
        parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
        if parts.shape != (len(rows), *self._integers.shape[1:]):
            raise ValueError(f"samples of {samples.shape} do not fit")
        _pack(parts, np.arange(len(self._scales))[rows], self._integers, self._scales)

    def take(self, rows: Array, span: slice = slice(None), factors: Array | complex = 1) -> Array:
        """(n, m, n_coils) complex64: a ``span`` of m samples of some spokes, times (n, m) ``factors``."""
        scales = (self._scales[rows, span] * factors).astype(np.complex64, copy=False)
        samples = np.empty((*scales.shape, self._integers.shape[2] // 2), np.complex64)
        columns = np.arange(self._scales.shape[1])[span]
        _unpack(self._integers, np.asarray(rows, np.intp), columns, scales, samples)
        return samples


@compiled(error_model="numpy")
def _pack(parts: Array, rows: Array, integers: Array, scales: Array) -> None:
    for n, row in enumerate(rows):
        for index in range(parts.shape[1]):
            largest = np.float32(1e-30)
            for part in range(parts.shape[2]):
                largest = max(largest, abs(parts[n, index, part]))
            scales[row, index], gain = largest / _LARGEST, _LARGEST / largest
            for part in range(parts.shape[2]):
                integers[row, index, part] = np.int16(np.rint(gain * parts[n, index, part]))


@compiled()
def _unpack(integers: Array, rows: Array, columns: Array, scales: Array, samples: Array) -> None:
    for n, row in enumerate(rows):
        for m, index in enumerate(columns):
            scale = scales[n, m]
            for coil in range(samples.shape[2]):
                real, imag = integers[row, index, 2 * coil], integers[row, index, 2 * coil + 1]
                samples[n, m, coil] = scale * complex(np.float32(real), np.float32(imag))
