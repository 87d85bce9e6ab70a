"""Our FFT and NUFFT beside SciPy's, ducc0's and FINUFFT's: eight coils in single precision, on one thread.

Plans are made beforehand, and every library gets the layout of the coils that suits it.
"""

import time
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from benchmark_bench import Bench, show

from gpmotion.core.arrays import Array
from gpmotion.numerics.fourier.fft import LANES, Lines, make_plan, transform
from gpmotion.numerics.fourier.nufft import COILS, empty_groups, make_nufft

_SPOKES = 14  # for each voxel along a side: about a bin of the standard case
_CHECKED = 64  # samples that a direct DFT checks
_TOLERANCES = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3)  # a peer gets the first that is accurate enough
_LENIENCE = 1.5  # times our error counts as equal accuracy
_REPEATS = 3


class _Transform(NamedTuple):
    forward: Callable[[], Array]
    """Gives (COILS, n) samples."""
    adjoint: Callable[[], object]


def _least_ms(function: Callable[[], object]) -> float:
    """Of the processor's time. The first call may compile."""
    times_s = []
    for _ in range(_REPEATS + 1):
        start = time.process_time()
        function()
        times_s.append(time.process_time() - start)
    return 1e3 * min(times_s[1:])


def _error(found: Array, exact: Array) -> float:
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def _noise(*shape: int) -> Array:
    return np.random.default_rng(0).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


def _ffts(size: int) -> None:
    coils_last, grid = _noise(size, size, size, COILS), empty_groups(COILS, size, size, size)[0]
    coils_first, flat = np.moveaxis(coils_last, -1, 0).copy(), grid.view(np.float32).reshape(-1)
    plan, row = make_plan(size, np.arange(size), -np.arange(size)), size * LANES
    passes = [
        (size, Lines(plane * size * row, *steps))
        for plane in range(size)
        for steps in ((row, LANES), (LANES, row))
    ] + [(size**2, Lines(0, LANES, size * row))]

    def ours() -> None:
        for count, lines in passes:
            transform(plan, count, flat, lines, flat, lines)

    exact = scipy.fft.fftn(coils_first[0].astype(complex))
    grid[...] = coils_last
    ours()
    error, grid[...] = _error(grid[..., 0], exact), 0  # zeros cannot overflow as they are transformed again
    rows: list[list[str | float]] = [["gpmotion", ours_ms := _least_ms(ours), 1, f"{error:.0e}"]]
    peers: dict[str, Callable[..., Array]] = {"SciPy": partial(scipy.fft.fftn, overwrite_x=True)}
    if find_spec("ducc0"):
        import ducc0

        peers["ducc0"] = lambda values, axes: ducc0.fft.c2c(values, axes, out=values, nthreads=1)
    for name, fft in peers.items():
        error = _error(fft(coils_first[0].copy(), axes=(0, 1, 2)), exact)
        layouts = ((grid, (0, 1, 2)), (grid.reshape(coils_first.shape), (1, 2, 3)))
        ms = min(_least_ms(partial(fft, values, axes=axes)) for values, axes in layouts)
        rows.append([name, ms, ms / ours_ms, f"{error:.0e}"])
    show(f"FFT of {size}³, {COILS} coils", ["Library", "CPU ms", "Times ours", "Error"], rows)


def _ours(images: Array, k: Array) -> tuple[_Transform, Array]:
    """And the order of its samples."""
    operator, samples = make_nufft(images.shape[1:], k), empty_groups(COILS, len(k))[0]
    coils_last, factor = np.moveaxis(images, 0, -1).copy(), operator.apodisation(images.shape[1:])[..., None]
    coils_last *= factor  # the engine keeps this factor in its coil maps

    def forward() -> Array:
        operator.images[...] = coils_last
        operator.forward(samples)
        return samples.T

    return _Transform(forward, lambda: operator.adjoint(samples)), operator.places


def _finufft(images: Array, k: Array, tolerance: float) -> _Transform:
    import finufft

    options: dict[str, Any] = {"eps": tolerance, "dtype": "complex64", "upsampfac": 1.25, "nthreads": 1}
    forward, adjoint = (finufft.Plan(kind, images.shape[1:], COILS, **options) for kind in (2, 1))
    for plan in (forward, adjoint):
        plan.setpts(*(2 * np.pi * k.T).copy())
    samples, result = _noise(COILS, len(k)), np.empty_like(images)
    return _Transform(lambda: forward.execute(images, samples), lambda: adjoint.execute(samples, result))


def _ducc(images: Array, k: Array, tolerance: float) -> _Transform:
    import ducc0

    options = {"coord": k, "grid_shape": images.shape[1:], "epsilon": tolerance, "periodicity": 1.0}
    forward, adjoint = (ducc0.nufft.plan(nu2u=each, nthreads=1, **options) for each in (False, True))
    samples, result = _noise(COILS, len(k)), np.empty_like(images)
    return _Transform(
        lambda: forward.u2nu(forward=True, grid=images, out=samples),
        lambda: adjoint.nu2u(forward=False, points=samples, out=result),
    )


def _nuffts(matrix: int) -> None:
    rng, images = np.random.default_rng(0), _noise(COILS, matrix, matrix, matrix)
    directions = rng.standard_normal((_SPOKES * matrix, 1, 3))
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True)
    k = (directions * np.linspace(-0.5, 0.5, 2 * matrix, endpoint=False)[:, None]).reshape(-1, 3).astype("f4")
    some = rng.choice(len(k), _CHECKED)
    waves = np.exp(-2j * np.pi * k[some].T[..., None] * (np.arange(matrix) - matrix // 2))
    exact = np.einsum("cxyz,nx,ny,nz->cn", images, *waves, optimize=["einsum_path", (0, 3), (1, 2), (0, 1)])

    ours, places = _ours(images, k)
    found = {"gpmotion": (ours, _error(ours.forward()[:, places[some]], exact))}
    for name, package, make in (("FINUFFT", "finufft", _finufft), ("ducc0", "ducc0", _ducc)):
        for tolerance in _TOLERANCES if find_spec(package) else ():
            peer = make(images, k, tolerance)
            if (error := _error(peer.forward()[:, some], exact)) <= _LENIENCE * found["gpmotion"][1]:
                found[f"{name}, tolerance {tolerance:g}"] = peer, error
                break
    times_ms = {name: [_least_ms(each) for each in pair] for name, (pair, _) in found.items()}
    show(
        f"NUFFT of {matrix}³, {COILS} coils, {len(k):,} radial samples",
        ["Library", "Forward, CPU ms", "Adjoint, CPU ms", "Times ours", "Error"],
        [
            [name, *ms, sum(ms) / sum(times_ms["gpmotion"]), f"{found[name][1]:.2%}"]
            for name, ms in times_ms.items()
        ],
    )


def fourier(bench: Bench) -> None:
    """Our FFT and NUFFT beside SciPy, ducc0 and FINUFFT, at equal accuracy."""
    _ffts(scipy.fft.next_fast_len(round(1.28 * bench.case.matrix), real=True))
    _nuffts(bench.case.matrix)
