"""The Fourier transform of an image as a group of coils sees it, each cell of the grid being one vector.

Only part of the padded input is not zero, and only part of the output is wanted. Two stages of small dense
matrices spare both, at any size. It shares no code with the reconstruction's FFT but the vectors.
"""

from typing import Any, NamedTuple

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.numerics.compiled import compiled, inner
from gpmotion.numerics.simd import load, prefetch, store, times_i, zeros

COIL_GROUP = 8
CELL = 2 * COIL_GROUP
"""Floats: the real and imaginary parts of each coil."""
_AT_ONCE = 4  # rows of a matrix whose sums stay in registers


class AxisDft(NamedTuple):
    """Input ``a n_inner + b`` reaches output ``q n_outer + r`` through ``first[r, a] second[r, q, b]``."""

    first: Array
    """(1, n_outer rounded up, n_a) complex64."""
    second: Array
    """(n_outer, n_q rounded up, n_inner) complex64."""
    n_in: int
    n_out: int

    @classmethod
    def plan(cls, n_in: int, size: int, half: int) -> "AxisDft":
        """From voxels that count from ``n_in // 2``, to ``-half`` … ``half`` cycles in ``size`` voxels."""
        n_out = 2 * half + 1

        def shapes(n_outer: int) -> tuple[int, int, int, int]:
            n_inner, n_q = size // n_outer, -(-n_out // n_outer)
            return n_outer + -n_outer % _AT_ONCE, -(-n_in // n_inner), n_q + -n_q % _AT_ONCE, n_inner

        def products(n_outer: int) -> int:
            n_r, n_a, n_q, n_inner = shapes(n_outer)
            return n_inner * (n_r * n_a + n_outer * n_q)

        n_outer = min((n for n in range(1, size + 1) if size % n == 0), key=products)
        r, a, q, b = map(np.arange, shapes(n_outer))
        first = np.outer(r - half, a)[None] / n_outer
        second = np.multiply.outer(r[:n_outer, None] + n_outer * q - half, b - n_in // 2) / size
        first, second = (np.exp(-2j * np.pi * cycles).astype(np.complex64) for cycles in (first, second))
        return cls(first, second, n_in, n_out)


@compiled()
def transform_planes(image: Array, maps: Array, planes: Array, y: AxisDft, z: AxisDft, kspace: Array) -> None:
    """Transform some planes of ``image * maps`` along y and z, into the same planes of ``kspace``.

    ``image`` is (nx, ny, nz) complex64, ``maps`` (nx, ny, nz, CELL) and ``kspace`` (≥ nx, ky, kz, CELL).
    """
    plane = np.empty((y.n_in, z.n_out, CELL), np.float32)
    along_y, along_z, row = _work_space(y), _work_space(z), z.n_out * CELL
    for i in planes:
        for j in range(y.n_in):
            for k in range(z.n_in):
                cell = load(maps, ((i * y.n_in + j) * z.n_in + k) * CELL, CELL)
                store(along_z[0], k * CELL, _add(zeros(CELL), image[i, j, k], cell, times_i(cell)))
            _transform(z, along_z, plane, j * row, CELL)
        for k in range(z.n_out):
            _gather(y, along_y, plane, k * CELL, row)
            _transform(y, along_y, kspace, i * y.n_out * row + k * CELL, row)


@compiled()
def transform_across(rows: Array, x: AxisDft, kspace: Array) -> None:
    """Transform ``kspace[:, rows]`` along x, in place."""
    work, row = _work_space(x), kspace.shape[2] * CELL
    for j in rows:
        for start in range(j * row, (j + 1) * row, CELL):
            _gather(x, work, kspace, start, kspace.shape[1] * row)
            _transform(x, work, kspace, start, kspace.shape[1] * row)


@inner
def _work_space(dft: AxisDft) -> tuple[Array, Array, Array]:
    """For the input with its padding, and the result of each stage."""
    (_, n_r, n_a), (n_outer, n_q, n_inner) = dft.first.shape, dft.second.shape
    return (
        np.zeros(n_a * n_inner * CELL, np.float32),
        np.zeros(n_r * n_inner * CELL, np.float32),
        np.zeros(n_q * n_outer * CELL, np.float32),
    )


@inner
def _gather(dft: AxisDft, work: tuple[Array, Array, Array], grid: Array, start: int, stride: int) -> None:
    for n in range(dft.n_in):
        store(work[0], n * CELL, load(grid, start + n * stride, CELL))
        prefetch(grid, start + n * stride + CELL)


@inner
def _transform(dft: AxisDft, work: tuple[Array, Array, Array], grid: Array, start: int, stride: int) -> None:
    """From the line in ``work[0]`` to a line of ``grid``."""
    given, between, found = work
    n_outer, _, n_inner = dft.second.shape
    for b in range(n_inner):
        _multiply(dft.first, 0, given, b * CELL, n_inner * CELL, between, b * CELL, n_inner * CELL)
    for r in range(n_outer):
        _multiply(dft.second, r, between, r * n_inner * CELL, CELL, found, r * CELL, n_outer * CELL)
    for n in range(dft.n_out):
        store(grid, start + n * stride, load(found, n * CELL, CELL))


@inner
def _multiply(
    matrices: Array, which: int, source: Array, start: int, stride: int, target: Array, at: int, step: int
) -> None:
    """One of the matrices times evenly spaced cells of ``source``, into such cells of ``target``."""
    for group in range(matrices.shape[1] // _AT_ONCE):
        row = np.uint32(_AT_ONCE * group)
        a = b = c = d = zeros(CELL)
        for n in range(matrices.shape[2]):
            cell = load(source, start + n * stride, CELL)
            turned = times_i(cell)
            a = _add(a, matrices[which, row, n], cell, turned)
            b = _add(b, matrices[which, row + 1, n], cell, turned)
            c = _add(c, matrices[which, row + 2, n], cell, turned)
            d = _add(d, matrices[which, row + 3, n], cell, turned)
        store(target, at + row * step, a)
        store(target, at + (row + 1) * step, b)
        store(target, at + (row + 2) * step, c)
        store(target, at + (row + 3) * step, d)


@inner
def _add(total: Any, factor: complex, cell: Any, turned: Any) -> Any:
    """``total + factor cell``, where ``turned`` is i times the cell."""
    return total + factor.real * cell + factor.imag * turned
