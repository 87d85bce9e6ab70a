"""What a ``RunModel`` gets wrong in the training scan's runs, in which the patient lay still.

The images come from calibrated spokes, and runs are fitted as they were received. So the part of the residual
that recurs goes into the images, and the rest gives each sample its weight.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from gpmotion.core.arrays import Array
from gpmotion.core.scan import Run, Setup
from gpmotion.navigators.run_model import RunModel
from gpmotion.tracking.run_fit import POSE, Fitted, fit_run, prior_of
from gpmotion.tracking.run_signal import N_SHELLS, RunSignal, Samples, samples_of

_N_RUNS = 72  # in each pass, at most
_MEMORIES = (0.33, 0.5, 1.0, 2.0)  # of each pass, as a share of its runs: first quick, then steady
_FIRST_ERROR = 0.1  # of a shell's RMS signal
_LEAST_ERROR = 0.003  # likewise: about the NUFFT's own
_STILL, _MOVING = (
    1e-5 * np.eye(8),
    np.diag([1e-5] * 2 + [4.0] * 6),
)  # covariances of the place, in mm² and degrees²
_RARE_SHELL = 0.02  # of the fullest one's samples


def matched_to_runs(model: RunModel, setup: Setup, runs: list[Run], amplitudes_mm: Array) -> RunModel:
    """``model`` with better states, and its noise but for the floor and the gains.

    ``amplitudes_mm`` are (n,) guesses at the runs' first coefficient.
    """
    count = min(_N_RUNS, len(runs) // len(_MEMORIES))
    order = np.resize(np.random.default_rng(0).permutation(len(runs)), (len(_MEMORIES), count))
    signal = RunSignal(model, setup)
    samples = [samples_of(runs[row], model.delays_samples) for row in order[0]]
    image = signal.images(np.r_[model.middle_mm, 0 * model.spread[1:]], np.zeros(2))[:1]
    power = _by_shell(samples, [signal.view(each.k, np.zeros(6)).forward(image)[0] for each in samples])
    model = replace(model, noise=replace(model.noise, variance=_FIRST_ERROR**2 * power))
    prior, precision = prior_of(model, model.spread, np.zeros(8), _STILL)

    for rows, memory in zip(order, _MEMORIES, strict=True):
        signal, fits = RunSignal(model, setup), []
        samples = [samples_of(runs[row], model.delays_samples) for row in rows]
        for each, amplitude_mm in zip(samples, amplitudes_mm[rows], strict=True):
            fits.append(fit := fit_run(signal, each, np.r_[amplitude_mm, prior[1:]], prior, precision))
            signal.absorb(fit.view, each, fit.residual, fit.mean[0], memory * count)
        at_nodes = np.array([[1, signal.depth(each)] for each in model.path[:, 0]], np.float32)
        variance = _by_shell(samples, [fit.residual for fit in fits]) + _LEAST_ERROR**2 * power
        states = model.states + np.tensordot(at_nodes, signal.offset, 1)
        model = replace(model, states=states, noise=replace(model.noise, variance=variance))
    return replace(model, noise=replace(model.noise, redundancy=_redundancy(model, fits)))


def _redundancy(model: RunModel, fits: list[Fitted]) -> float:
    """How much more the runs would say that the patient has moved than their noise explains."""
    prior, precision = prior_of(model, model.spread, np.zeros(8), _MOVING)
    found, expected = [], []
    for fit in fits:
        covariance = np.linalg.inv(fit.curvature + precision)
        pose, doubt = (covariance @ (fit.pull + precision @ (prior - fit.mean)))[POSE], covariance[POSE, POSE]
        found.append(pose @ np.linalg.solve(doubt, pose))
        expected.append(6 - np.trace(np.linalg.solve(_MOVING[POSE, POSE], doubt)))
    return max(float(np.median(found) / np.mean(expected)), 1.0)


def _by_shell(samples: list[Samples], values: list[Array]) -> Array:
    """(n_coils, n_shells, n_shells) the mean square of each run's (n, n_coils) values.

    Shells that hold no sample take the nearest one's.
    """
    shells = np.ravel_multi_index(np.concatenate([each.shells for each in samples], axis=1), (N_SHELLS,) * 2)
    counts, squares = np.bincount(shells, minlength=N_SHELLS**2), np.abs(np.concatenate(values)) ** 2
    means = np.array([np.bincount(shells, each, N_SHELLS**2) for each in squares.T]) / np.maximum(counts, 1)
    empty = counts.reshape(N_SHELLS, N_SHELLS) < _RARE_SHELL * counts.max()
    nearest = ndimage.distance_transform_edt(empty, return_distances=False, return_indices=True)
    return means.reshape(-1, N_SHELLS, N_SHELLS)[:, *nearest] + 1e-30
