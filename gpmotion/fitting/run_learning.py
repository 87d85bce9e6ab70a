"""Training where motion is read from runs of spokes: the ``RunModel``, and its fit to each training run."""

from dataclasses import replace
from itertools import compress

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.errors import InputError
from gpmotion.core.limits import RUNS
from gpmotion.core.reasons import Reason
from gpmotion.core.scan import Run, Scan, Setup
from gpmotion.fitting.binned import BinnedScan
from gpmotion.fitting.drift import Drift
from gpmotion.fitting.lowrank import LowRank
from gpmotion.fitting.run_images import Coarsening, breath_images, matched_to_bins, pose_images, usual_path
from gpmotion.fitting.run_noise import matched_to_runs
from gpmotion.fitting.shading import shared_slope
from gpmotion.fitting.slab import slab_ends, slab_slopes
from gpmotion.fitting.slow_modes import Drifts
from gpmotion.navigators.modes import Signals
from gpmotion.navigators.run_model import RunModel, RunNoise
from gpmotion.numerics.threads import parallel_map
from gpmotion.tracking.run_follower import RunFollower
from gpmotion.tracking.run_signal import N_SHELLS

_LEAST_SPREAD_MM = 0.02
_HIGH, _FLOOR_MARGIN = (
    0.9,
    1.0,
)  # the floor lies as far above this quantile of the scatter as the median below
_N_PARTS = 2  # of the scan that are followed apart; fixed, so that no result depends on the threads
_AGREES, _MOST_SCATTER = 0.85, 10.0  # sound scans correlate with the surrogate by 0.99, and scatter by 1
_RIDGE = 0.02  # of each coefficient's variance
_GAIN_QUANTILES = (0.01, 0.99)


def learn_runs(
    binned: BinnedScan, scan: Scan, maps: Array, fitted: LowRank, moving: Array
) -> tuple[RunModel, Array]:
    """The model, without drifts yet, and the (n, n_fields) coefficients of the fault-free dynamics."""
    model = _images(binned, scan, maps, fitted, moving)
    runs = [run for run, fault in zip(scan.dynamics.runs, scan.dynamics.fault, strict=True) if not fault]
    usual, order = binned.features.usual, np.argsort(binned.bins.states[:, 0])
    guesses_mm = np.interp(
        binned.surrogates.values[usual, 0], binned.bins.states[order, 0], fitted.coefficients[order, 0]
    )
    model = matched_to_runs(model, scan.setup, list(compress(runs, usual)), guesses_mm)

    inputs, scatter, gains = _followed(model, scan.setup, binned.surrogates.time_s, runs)
    sound = np.flatnonzero(np.isfinite(scatter))
    _require_explained(binned, inputs[:, 0], scatter)
    inputs = np.array([np.interp(range(len(runs)), sound, each[sound]) for each in inputs.T]).T
    typical, high = np.quantile(scatter[sound], (0.5, _HIGH))
    floor = float(high + _FLOOR_MARGIN * (high - typical))
    noise = replace(model.noise, floor=floor, gains=np.quantile(gains[sound], _GAIN_QUANTILES, axis=0))

    design, readout = np.c_[inputs, np.ones(len(inputs))], model.readout.copy()
    ridge = _RIDGE * np.diag(np.r_[model.spread**2, 0]) * usual.sum()
    direct = fitted.direct.reshape(len(inputs), fitted.direct.shape[1])[usual]
    weights = np.linalg.solve(design[usual].T @ design[usual] + ridge, design[usual].T @ direct)
    readout[fitted.binned.shape[1] :] = weights.T
    return replace(model, noise=noise, readout=readout), design @ readout.T


def _followed(model: RunModel, setup: Setup, time_s: Array, runs: list[Run]) -> tuple[Array, Array, Array]:
    """The runs' (n, n_fields) coefficients, (n,) scatter and (n, n_coils) gains; NaN where a fit failed."""
    inputs, scatter, gains = (
        np.full((len(runs), *shape), np.nan) for shape in (model.spread.shape, (), (setup.n_coils,))
    )

    def follow(rows: Array) -> None:
        follower = RunFollower(model, setup, RUNS)
        for row in rows:
            follower.work()
            if not isinstance(encoding := follower.encode(time_s[row], runs[row]), Reason):
                inputs[row], fit = encoding.inputs, follower.fitted
                scatter[row], gains[row] = fit.scatter, fit.gains

    parallel_map(follow, np.array_split(np.arange(len(runs)), _N_PARTS))
    return inputs, scatter, gains


def _require_explained(binned: BinnedScan, amplitude_mm: Array, scatter: Array) -> None:
    rows = binned.features.usual & (scatter < _MOST_SCATTER)
    if rows.sum() < len(rows) / 2:
        why = "most of them fit no state of breathing"
    elif (agreement := np.corrcoef(amplitude_mm[rows], binned.surrogates.values[rows, 0])[0, 1]) > _AGREES:
        return
    else:
        why = f"the breathing in the two correlates by only {agreement:.2f}"
    remedy = "Check the trajectory and scan.gradient_delays_samples, or train on a longer scan"
    raise InputError(binned.source, f"its images do not explain its own spokes: {why}", remedy)


def with_drifts(model: RunModel, binned: BinnedScan, maps: Array, drift: Drift, drifts: Drifts) -> RunModel:
    """``model``, with how each of the motion model's ``drifts`` changes the image."""
    fine, coarse = drift.grid, Coarsening(drift.grid)
    slope = slab_slopes(fine, np.abs(binned.average_image(maps))).moving
    slope = np.stack([coarse.blurred(drift.cavity * each) for each in slope], axis=-1).reshape(-1, 3)
    changes = -drifts.mixing @ np.vecdot(drift.at(model.grid.positions_mm().reshape(-1, 3)), slope)
    images = changes.reshape(-1, *model.grid.shape).astype(np.float16)
    return replace(model, drift=images, drift_mm=drifts.sizes_mm, drift_spread=drifts.spread)


def _images(binned: BinnedScan, scan: Scan, maps: Array, fitted: LowRank, moving: Array) -> RunModel:
    prepared, bins, coefficients = binned.prepared, binned.bins, fitted.coefficients
    fine, coarse, share = prepared.grid, Coarsening(prepared.grid), bins.sizes / bins.sizes.sum()
    tissue_mm = float(np.linalg.norm(fitted.basis[0, moving], axis=-1).mean())
    breath = breath_images(fine, coarse, fitted, share, tissue_mm)
    middle_mm = float(share @ coefficients[:, 0])
    apart = coefficients - usual_path(coefficients, share, coefficients[:, 0])
    apart[:, 0] = coefficients[:, 0] - middle_mm
    spread = np.r_[np.sqrt(share @ apart**2)[: fitted.binned.shape[1]], fitted.direct.std(axis=0)]
    average = binned.average_image(maps)
    slab, turns = pose_images(fine, coarse, np.abs(average), scan.setup.grid.centre_mm)
    shared = shared_slope(fine, average, maps, 1 - slab_ends(fine, average).sum(axis=0))
    n_coils, n_quick = scan.setup.n_coils, len(spread) + 6
    model = RunModel(
        grid=coarse.grid,
        path=breath.path,
        spread=np.maximum(spread, _LEAST_SPREAD_MM),
        middle_mm=middle_mm,
        tissue_mm=tissue_mm,
        states=breath.states,
        slopes=breath.slopes,
        maps=np.array([coarse.sampled(each) for each in maps], np.complex64),
        to_coils=prepared.to_coils(scan.whitener),
        delays_samples=binned.calibration.delays_samples if binned.calibration else np.zeros((3, 3)),
        shared_slope=np.array([coarse.sampled(each) for each in shared], np.complex64),
        slab=slab,
        turns=turns,
        drift=np.zeros((0, *coarse.grid.shape), np.float16),
        drift_mm=np.zeros(0),
        readout=np.eye(len(spread), len(spread) + 1),
        drift_spread=np.zeros((4, n_quick, n_quick)),
        noise=RunNoise(
            np.ones((n_coils, N_SHELLS, N_SHELLS)), 1.0, np.inf, np.outer([0, np.inf], np.ones(n_coils))
        ),
    )
    time_s = binned.surrogates.time_s
    direct = fitted.direct.reshape(len(time_s), fitted.direct.shape[1])
    at_spokes = Signals(fitted.modes[fitted.binned.shape[1] :], time_s, direct).at(prepared.spokes.time_s)
    return matched_to_bins(model, prepared, coarse, bins, coefficients, at_spokes)
