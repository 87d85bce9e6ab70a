"""The FFT of eight coils at once, each cell of the grid being one vector.

A library's FFT takes one coil at a time and needs separate passes to pad, centre and crop. This one does all
that while a line is in the first-level cache, and transforms no line of padding.
"""

from typing import Any, NamedTuple

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.numerics.compiled import compiled, inner
from gpmotion.numerics.simd import aligned_empty, load, prefetch, store, times_i, zeros

LANES = 16
"""Floats in a cell: the real and imaginary parts of eight coils."""

_SIN_THIRD = np.sin(2 * np.pi / 3)
_COS_FIFTH, _COS_TWO_FIFTHS = np.cos(2 * np.pi / 5), np.cos(4 * np.pi / 5)
_SIN_FIFTH, _SIN_TWO_FIFTHS = np.sin(2 * np.pi / 5), np.sin(4 * np.pi / 5)


class Plan(NamedTuple):
    """A DFT along one axis; see :func:`make_plan`."""

    radices: Array
    twiddles: Array
    """(size,) the roots of unity."""
    slots_in: Array
    """Where in ``line`` each input cell is added."""
    slots_out: Array
    """Where in ``line`` each output cell is found; the butterflies leave it in digit-reversed order."""
    line: Array
    """(size, LANES) work space."""


def make_plan(size: int, given: Array, wanted: Array) -> Plan:
    """out[b] = Σ_a in[a] exp(2πi given[a] wanted[b] / size), for a size with no prime factor over five."""
    radices, rest = [], size
    for radix in (4, 2, 3, 5):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    if rest != 1:
        raise ValueError(f"no FFT of size {size}")
    held = np.arange(size).reshape(radices[::-1]).T.ravel()
    twiddles = np.exp(2j * np.pi * np.arange(size) / size).astype(np.complex64)
    slots = (given % size, np.argsort(held)[wanted % size])
    return Plan(np.array(radices, int), twiddles, *slots, aligned_empty(size, LANES))


class Lines(NamedTuple):
    """Evenly spaced lines of a grid, measured in floats."""

    plan: int
    start: int
    n_lines: int
    spacing: int
    stride: int
    """Between a line's own cells."""


@compiled()
def transform(grid: Array, lines: Array, plans: tuple[Plan, ...]) -> None:
    """Transform ``grid`` in place along each row of ``lines`` in turn; a row is one :class:`Lines`."""
    for row in range(len(lines)):
        radices, twiddles, slots_in, slots_out, line = plans[lines[row, 0]]
        start, n_lines, spacing, stride = lines[row, 1], lines[row, 2], lines[row, 3], lines[row, 4]
        for first in range(start, start + n_lines * spacing, spacing):
            for slot in range(len(line)):
                store(line, slot * LANES, zeros(LANES))
            for cell in range(len(slots_in)):
                at, slot = first + cell * stride, slots_in[cell] * LANES
                store(line, slot, load(line, slot, LANES) + load(grid, at, LANES))
            # Cooley and Tukey's decimation in frequency: each stage splits every block into ``radix`` parts.
            count = len(line)
            for radix in radices:
                n_blocks, count = len(line) // count, count // radix
                if radix == 4:
                    _radix_4(line, n_blocks, count, twiddles)
                elif radix == 2:
                    _radix_2(line, n_blocks, count, twiddles)
                elif radix == 3:
                    _radix_3(line, n_blocks, count, twiddles)
                else:
                    _radix_5(line, n_blocks, count, twiddles)
            for cell in range(len(slots_out)):
                at = first + cell * stride
                store(grid, at, load(line, slots_out[cell] * LANES, LANES))
                prefetch(grid, at + 2 * spacing)


@inner
def _radix_2(line: Array, n_blocks: int, count: int, twiddles: Array) -> None:
    gap = count * LANES
    for j in range(count):
        w = twiddles[j * n_blocks]
        for block in range(n_blocks):
            at = 2 * block * gap + j * LANES
            a, b = load(line, at, LANES), load(line, at + gap, LANES)
            store(line, at, a + b)
            store(line, at + gap, _times(w, a - b))


@inner
def _radix_3(line: Array, n_blocks: int, count: int, twiddles: Array) -> None:
    gap = count * LANES
    for j in range(count):
        w = twiddles[j * n_blocks]
        for block in range(n_blocks):
            at = 3 * block * gap + j * LANES
            a, b, c = load(line, at, LANES), load(line, at + gap, LANES), load(line, at + 2 * gap, LANES)
            even, odd = a - 0.5 * (b + c), _SIN_THIRD * times_i(b - c)
            store(line, at, a + (b + c))
            store(line, at + gap, _times(w, even + odd))
            store(line, at + 2 * gap, _times(w * w, even - odd))


@inner
def _radix_4(line: Array, n_blocks: int, count: int, twiddles: Array) -> None:
    gap = count * LANES
    for j in range(count):
        w = twiddles[j * n_blocks]
        for block in range(n_blocks):
            at = 4 * block * gap + j * LANES
            a, b = load(line, at, LANES), load(line, at + gap, LANES)
            c, d = load(line, at + 2 * gap, LANES), load(line, at + 3 * gap, LANES)
            even, odd = a - c, times_i(b - d)
            store(line, at, (a + c) + (b + d))
            store(line, at + gap, _times(w, even + odd))
            store(line, at + 2 * gap, _times(w * w, (a + c) - (b + d)))
            store(line, at + 3 * gap, _times(w * w * w, even - odd))


@inner
def _radix_5(line: Array, n_blocks: int, count: int, twiddles: Array) -> None:
    gap = count * LANES
    for j in range(count):
        w = twiddles[j * n_blocks]
        for block in range(n_blocks):
            at = 5 * block * gap + j * LANES
            a, b, c = load(line, at, LANES), load(line, at + gap, LANES), load(line, at + 2 * gap, LANES)
            d, e = load(line, at + 3 * gap, LANES), load(line, at + 4 * gap, LANES)
            ends, middle, across, within = b + e, c + d, times_i(b - e), times_i(c - d)
            store(line, at, a + ends + middle)
            even = a + _COS_FIFTH * ends + _COS_TWO_FIFTHS * middle
            odd = _SIN_FIFTH * across + _SIN_TWO_FIFTHS * within
            store(line, at + gap, _times(w, even + odd))
            store(line, at + 4 * gap, _times((w * w) * (w * w), even - odd))
            even = a + _COS_TWO_FIFTHS * ends + _COS_FIFTH * middle
            odd = _SIN_TWO_FIFTHS * across - _SIN_FIFTH * within
            store(line, at + 2 * gap, _times(w * w, even + odd))
            store(line, at + 3 * gap, _times(w * w * w, even - odd))


@inner
def _times(factor: complex, cell: Any) -> Any:
    return factor.real * cell + factor.imag * times_i(cell)
