"""Navigators for a sequence that has none, made from the centres of its spokes.

They sort the training scan's spokes and show the breathing in a report, so they need not be causal. What
depends on the spokes' angle is taken out first: it is far larger than breathing.
"""

import itertools
from dataclasses import replace

import numpy as np
from scipy import interpolate

from gpmotion.core.arrays import Array
from gpmotion.core.errors import InputError
from gpmotion.core.reasons import Reason
from gpmotion.core.scan import Dynamics, Run, Setup
from gpmotion.sequences.radial import spoke_directions
from gpmotion.sequences.triplets import PATIENT_AXES

_HARMONICS = 8  # of a stack's angle, at most
_PER_TERM = 12  # readouts for each term of a fit, at least
_REACH = 1 / 110  # cycles/mm: further out, one run's spokes lie too far apart
_DEGREES = (10, 2)  # of the polynomials in the direction: for the whole scan, and for one run's change
_RIDGE = (1e-7, 1e-2)  # of those two fits, per readout
_MOST_FITTED = 6000  # spokes, spread over the scan
_UNEVEN = 0.01  # of a step, from which samples count as taken on the gradient's ramp
_N_PASSES = 2  # between the spokes' gains and their mean


def with_navigators(setup: Setup, dynamics: Dynamics) -> tuple[Setup, Dynamics]:
    """Both as they are, or with stand-ins. A stack has one, along its axis; 3D spokes give three."""
    if len(setup.navigator_k):
        return setup, dynamics
    assert setup.layout
    sound = np.flatnonzero(dynamics.fault == Reason.OK)
    if not (runs := [dynamics.runs[row] for row in sound]):
        raise InputError("the scan", "every dynamic has a faulty readout", "Convert the scan again")
    k, lines = _from_spokes(setup, runs) if setup.layout.stack_axis is None else _from_stacks(setup, runs)
    samples = np.zeros((len(dynamics.time_s), *lines.shape[1:]), np.complex64)
    samples[sound] = lines
    return replace(setup, navigator_k=k), replace(dynamics, samples=samples)


def _from_stacks(setup: Setup, runs: list[Run]) -> tuple[Array, Array]:
    """(1, n_partitions, 3) k and (n, 1, n_coils, n_partitions): the line where a stack's spokes cross."""
    layout = setup.layout
    assert layout and layout.stack_axis is not None and layout.partitions is not None
    axis, reach = layout.stack_axis, max(np.abs(run.k[:, 0, layout.stack_axis]).max() for run in runs)
    toward = np.sign(max(PATIENT_AXES @ setup.grid.direction[:, axis], key=abs))
    step = np.diff(layout.partitions).min()
    heights = toward * layout.partitions[np.abs(layout.partitions) < reach + step / 2][:: int(toward)]

    lines = np.full((len(runs), setup.n_coils, len(heights)), np.nan, complex)
    angle = np.empty(len(runs))
    for row, run in enumerate(runs):
        in_plane = np.delete(run.k, axis, axis=2)
        centres = np.where(run.inside, np.vecdot(in_plane, in_plane), np.inf).argmin(axis=1)
        partitions = np.abs(toward * run.k[:, :1, axis] - heights).argmin(axis=1)
        lines[row][:, partitions] = run.samples[np.arange(len(centres)), :, centres].T
        angle[row] = np.arctan2(*(in_plane[0, 1] - in_plane[0, 0]))

    lines = np.where(np.isnan(lines), np.nanmedian(lines.real, 0) + 1j * np.nanmedian(lines.imag, 0), lines)
    orders = np.arange(1, min(_HARMONICS, len(runs) // (2 * _PER_TERM)) + 1)
    waves = np.c_[np.ones(len(runs)), np.cos(np.outer(angle, orders)), np.sin(np.outer(angle, orders))]
    typical = np.linalg.svd(lines.transpose(1, 0, 2), full_matrices=False)[2][:, 0]
    lines /= _gains(lines, typical)
    weights = np.tensordot(np.linalg.pinv(waves), lines, 1)
    lines -= np.tensordot(waves[:, 1:], weights[1:], 1)
    return toward * heights[None, :, None] * np.eye(3)[axis], lines[:, None]


def _from_spokes(setup: Setup, runs: list[Run]) -> tuple[Array, Array]:
    """(3, m, 3) k and (n, 3, n_coils, m): the scan's mean along each axis, plus each run's smooth change."""
    radii, directions, samples = _rays(runs)
    terms = _monomials(directions, _DEGREES[0] if len(samples) > _MOST_FITTED / 4 else _DEGREES[0] // 2)
    some = np.random.default_rng(0).permutation(len(samples))[:_MOST_FITTED]
    solver = _solver(terms[some], _RIDGE[0])
    mean = np.linalg.svd(samples[some][..., np.abs(radii).argmin()], full_matrices=False)[2][0]
    samples *= np.exp(-1j * np.angle(samples[..., np.abs(radii).argmin()] @ mean.conj()))[:, None, None]
    for _ in range(_N_PASSES):
        weights = np.tensordot(solver, samples[some], 1)
        expected = np.tensordot(terms, weights, 1)
        samples /= _gains(samples, expected)

    axes = PATIENT_AXES @ setup.grid.direction
    if is_full := radii[0] < -radii[-1] / 2:  # then the directions may cover only a hemisphere
        signs = np.where(axes @ directions.mean(axis=0) < 0, -1, 1)
    ends = signs[:, None] * axes if is_full else np.r_[axes, -axes]
    degree = round((terms.shape[1]) ** 0.5) - 1
    lines = np.tile(np.tensordot(_monomials(ends, degree), weights, 1), (len(runs), 1, 1, 1))
    at_ends, starts = _monomials(ends, _DEGREES[1]), np.cumsum([len(run.k) for run in runs])[:-1]
    for line, own, change in zip(
        lines, np.split(directions, starts), np.split(samples - expected, starts), strict=True
    ):
        line += np.tensordot(at_ends @ _solver(_monomials(own, _DEGREES[1]), _RIDGE[1]), change, 1)

    if is_full:
        lines = np.stack([lines[:, row, :, ::sign] for row, sign in enumerate(signs)], axis=1)
        along = np.array([sign * radii[::sign] for sign in signs])
    else:
        outer = radii > np.diff(radii).max() / 2
        lines = np.concatenate([lines[:, 3:, :, outer][..., ::-1], lines[:, :3]], axis=-1)
        along = np.tile(np.r_[-radii[outer][::-1], radii], (3, 1))
    along, lines = _evenly_spaced(along, lines)
    return along[..., None] * axes[:, None], lines


def _evenly_spaced(along: Array, lines: Array) -> tuple[Array, Array]:
    """(n, 3, n_coils, m) ``lines`` at (3, m) ``along``, interpolated if they were sampled on a ramp.

    A projection weighs all samples alike, so those that crowd at the centre would blur it to nothing.
    """
    steps = np.diff(along)
    if np.ptp(steps) <= _UNEVEN * steps.max():
        return along, lines
    even = np.linspace(along[:, 0], along[:, -1], along.shape[1], axis=1)
    unit = np.eye(along.shape[1])
    matrices = [interpolate.CubicSpline(old, unit)(new).T for old, new in zip(along, even, strict=True)]
    return even, lines @ np.array(matrices, np.float32)


def _rays(runs: list[Run]) -> tuple[Array, Array, Array]:
    """(m,) signed radii within reach, and each spoke's (n, 3) direction and (n, n_coils, m) samples."""
    k = runs[0].k[0, runs[0].inside[0]]
    radii = k @ spoke_directions(k[None])[0]
    radii = radii[np.abs(radii) <= max(_REACH, np.sort(np.abs(radii))[2])]
    step = np.diff(radii).max()  # on a ramp, most samples lie closer and add little
    wanted = np.linspace(radii[0], radii[-1], round(np.ptp(radii) / step) + 1)
    radii = radii[np.unique(np.abs(radii - wanted[:, None]).argmin(axis=1))]
    directions, samples = [], []
    for run in runs:
        directions.append(spoke_directions(run.k[:, :2]))
        along = np.where(run.inside, np.vecdot(run.k, directions[-1][:, None]), np.inf)
        nearest = np.abs(along[:, None] - radii[:, None]).argmin(axis=-1)
        samples.append(np.take_along_axis(run.samples, nearest[:, None], axis=2))
    stacked = np.concatenate(samples)
    return radii, np.concatenate(directions), stacked / np.abs(stacked[0]).max()


def _monomials(directions: Array, degree: int) -> Array:
    """(n, (degree + 1)²) float32: on the sphere, those of two successive degrees span all lower ones."""
    powers = [p for p in itertools.product(range(degree + 1), repeat=3) if degree - 1 <= sum(p) <= degree]
    x, y, z = (np.vander(each, degree + 1, increasing=True) for each in directions.T.astype(np.float32))
    first, second, third = np.transpose(powers)
    return (x[:, first] * y[:, second] * z[:, third]).astype(np.float32)


def _solver(terms: Array, ridge: float) -> Array:
    """(n_terms, n) float32 from values to the weights of (n, n_terms) ``terms``."""
    normal = terms.T.astype(float) @ terms
    return np.linalg.solve(normal + ridge * np.diag(np.diag(normal) + 1e-9), terms.T).astype(np.float32)


def _gains(samples: Array, expected: Array) -> Array:
    """(..., 1) the complex factor that takes each ``expected`` line nearest to ``samples``; 1 for none."""
    product = np.vecdot(expected, samples)
    return np.where(product == 0, 1, product / (np.vecdot(expected, expected) + 1e-30))[..., None]
