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
from gpmotion.numerics.threads import parallel_map
from gpmotion.tracking.run_fit import Fitted, fit_run, prior_of
from gpmotion.tracking.run_signal import N_SHELLS, RunSignal, Samples, samples_of

_N_RUNS = 72  # in each pass
_STEPS = (1.0, 1.0, 0.5, 0.5)  # the share of each pass's residual that goes into the images
_FIRST_ERROR = 0.1  # of a shell's RMS signal
_LEAST_ERROR = 0.003  # likewise: about the NUFFT's own
_STILL, _MOVING = 1e-5 * np.eye(6), 4.0 * np.eye(6)  # covariances of the pose, in mm² and degrees²
_RARE_SHELL = 0.02  # of the fullest one's samples


def matched_to_runs(model: RunModel, setup: Setup, runs: list[Run], amplitudes_mm: Array) -> RunModel:
    """``model`` with better states, and its noise but for the floor and the gains.

    ``amplitudes_mm`` are (n,) guesses at the runs' first coefficient.
    """
    order = np.resize(np.random.default_rng(0).permutation(len(runs)), (len(_STEPS) + 1, _N_RUNS))
    signal = RunSignal(model, setup)
    samples = [samples_of(runs[row], model.delays_samples) for row in order[0]]
    image = signal.images(np.r_[model.middle_mm, 0 * model.spread[1:]], 0)[:1]
    power = _by_shell(samples, [signal.view(each.k, np.zeros(6)).forward(image)[0] for each in samples])
    model = replace(model, noise=replace(model.noise, variance=_FIRST_ERROR**2 * power))

    for rows, step in zip(order, _STEPS, strict=False):
        signal, samples, fits = _fits(model, setup, [runs[row] for row in rows], amplitudes_mm[rows])
        changes = [
            signal.gridded(fit.view, each, fit.residual, len(fits))
            for each, fit in zip(samples, fits, strict=True)
        ]
        design = np.array([[1, signal.depth(fit.mean[0])] for fit in fits])
        at_nodes = np.array([[1, signal.depth(each)] for each in model.path[:, 0]])
        weights = step * len(fits) * at_nodes @ np.linalg.pinv(design)
        variance = _by_shell(samples, [fit.residual for fit in fits]) + _LEAST_ERROR**2 * power
        states = model.states + np.tensordot(weights.astype(np.float32), np.array(changes), 1)
        model = replace(model, states=states, noise=replace(model.noise, variance=variance))

    *_, fits = _fits(model, setup, [runs[row] for row in order[-1]], amplitudes_mm[order[-1]])
    return replace(model, noise=replace(model.noise, redundancy=_redundancy(model, fits)))


def _fits(
    model: RunModel, setup: Setup, runs: list[Run], amplitudes_mm: Array
) -> tuple[RunSignal, list[Samples], list[Fitted]]:
    signal, samples = RunSignal(model, setup), [samples_of(run, model.delays_samples) for run in runs]
    prior, precision = prior_of(model, model.spread, np.zeros(6), _STILL)

    def fit(row: int) -> Fitted:
        return fit_run(signal, samples[row], np.r_[amplitudes_mm[row], prior[1:]], prior, precision)

    return signal, samples, parallel_map(fit, range(len(runs)))


def _redundancy(model: RunModel, fits: list[Fitted]) -> float:
    """How much more the runs would say that the patient has moved than their noise explains."""
    prior, precision = prior_of(model, model.spread, np.zeros(6), _MOVING)
    found, expected = [], []
    for fit in fits:
        covariance = np.linalg.inv(fit.curvature + precision)
        pose, doubt = (covariance @ (fit.pull + precision @ (prior - fit.mean)))[-6:], covariance[-6:, -6:]
        found.append(pose @ np.linalg.solve(doubt, pose))
        expected.append(6 - np.trace(np.linalg.solve(_MOVING, doubt)))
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
