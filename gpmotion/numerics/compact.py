"""Large complex arrays in about half their memory, or a quarter: integers, with one scale for each line."""

import numpy as np
from numpy.typing import DTypeLike

from gpmotion.core.arrays import Array
from gpmotion.numerics.compiled import compiled
from gpmotion.numerics.simd import load_integers, store, times_i

_WIDTH = 8  # floats


class Compact:
    """A complex array of three axes, of which threads may fill different rows at once.

    A value is off by at most 2e-5 of the largest along its last axis in ``int16``, and 0.4% in ``int8``.
    """

    def __init__(self, shape: tuple[int, ...], kind: DTypeLike = np.int16) -> None:
        self._integers = np.zeros((*shape[:2], 2 * shape[2]), kind)
        self._scales = np.zeros(shape[:2], np.float32)

    @classmethod
    def of(cls, values: Array) -> "Compact":
        compact = cls(values.shape)
        compact.put(slice(None), values)
        return compact

    def put(self, rows: Array | slice, values: Array) -> None:
        """Store ``values`` at these indices of the first axis."""
        parts, rows = np.ascontiguousarray(values, np.complex64).view(np.float32), self._indices(rows, 0)
        if parts.shape != (len(rows), *self._integers.shape[1:]):
            raise ValueError(f"values of {values.shape} do not fit")
        _pack(parts, rows, np.float32(np.iinfo(self._integers.dtype).max), self._integers, self._scales)

    def take(self, rows: Array | slice = slice(None), factors: Array | complex = 1) -> Array:
        """(n, ...) complex64 from n rows, times ``factors`` for the first two axes."""
        values = np.empty((*self._scales[rows].shape, self._integers.shape[2] // 2), np.complex64)
        self.fill(values, np.arange(len(values)), rows, slice(None), factors)
        return values

    def magnitude(self) -> Array:
        """(...) float32 of all values."""
        return np.abs(self.take())

    def fill(
        self, values: Array, at: Array, rows: Array | slice, columns: slice, factors: Array | complex
    ) -> None:
        """As :meth:`take`, of some ``columns`` only, and into the rows ``at`` of ``values``."""
        scales = (self._scales[rows, columns] * factors).astype(np.complex64, copy=False)
        if values.shape[1:] != (scales.shape[1], self._integers.shape[2] // 2) or len(at) != len(scales):
            raise ValueError(f"values of {values.shape} do not fit")
        _unpack(self._integers, self._indices(rows, 0), self._indices(columns, 1), scales, values, at)

    def _indices(self, chosen: Array | slice, axis: int) -> Array:
        return np.ascontiguousarray(np.arange(self._scales.shape[axis])[chosen])


@compiled(error_model="numpy")
def _pack(parts: Array, rows: Array, full: float, integers: Array, scales: Array) -> None:
    for n, row in enumerate(rows):
        for column in range(parts.shape[1]):
            largest = np.float32(1e-30)
            for part in range(parts.shape[2]):
                largest = np.fmax(largest, abs(parts[n, column, part]))
            scales[row, column], gain = largest / full, full / largest
            for part in range(parts.shape[2]):
                integers[row, column, part] = np.int32(np.rint(gain * parts[n, column, part]))


@compiled()
def _unpack(integers: Array, rows: Array, columns: Array, scales: Array, values: Array, at: Array) -> None:
    target, length = values.view(np.float32), integers.shape[2]
    for n, row in enumerate(rows):
        for m, column in enumerate(columns):
            start, scale = (at[n] * len(columns) + m) * length, scales[n, m]
            first, k = (row * integers.shape[1] + column) * length, 0
            while k + _WIDTH <= length:
                many = load_integers(integers, first + k, _WIDTH)
                store(target, start + k, scale.real * many + scale.imag * times_i(many))
                k += _WIDTH
            while k < length:
                one = load_integers(integers, first + k, 2)
                store(target, start + k, scale.real * one + scale.imag * times_i(one))
                k += 2
