"""The cost of one dynamic, of its dense field and of the GP fit, with scikit-learn as the GP's peer."""

import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from benchmark_bench import Bench, call_times_ms, figure, show
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from gpmotion.artifacts.model import Model, load_model, load_training
from gpmotion.core.arrays import Array
from gpmotion.core.errors import GpmotionError
from gpmotion.core.estimate import Estimate
from gpmotion.gp.fit import fit
from gpmotion.gp.posterior import GaussianProcesses, Posterior
from gpmotion.mrd.faults import DynamicCheck
from gpmotion.mrd.reader import DynamicsReader
from gpmotion.mrd.repeats import RepeatCheck
from gpmotion.tracking.gate import Gate
from gpmotion.tracking.tracker import Tracker

WHOLE_DYNAMIC = "Raw triplet to posterior and verdict"

_N_FIELDS = 300
_N_QUERIES = 500
_N_FITS = 5


def _regressors(gp: GaussianProcesses, *, optimise: bool) -> list[Any]:
    """The same GPs in scikit-learn: with our hyperparameters, or fitting its own from one start."""
    regressors = []
    for j, noise in enumerate(gp.noise):
        lengths = (
            np.full_like(gp.length_scales[j], gp.inputs.std(axis=0).max())
            if optimise
            else gp.length_scales[j]
        )
        kernel = gp.amplitude[j] ** 2 * kernels.Matern(lengths, nu=1.5)
        if gp.slope[j]:
            kernel += kernels.ConstantKernel(gp.slope[j] ** 2, "fixed") * kernels.DotProduct(1.0, "fixed")
        optimizer = "fmin_l_bfgs_b" if optimise else None
        targets = np.linalg.solve(gp.whitening[j], gp.whitened_targets[j])
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            regressors.append(
                GaussianProcessRegressor(kernel, alpha=noise**2, optimizer=optimizer).fit(gp.inputs, targets)
            )
    return regressors


class Timed(NamedTuple):
    model: Model
    estimates: list[Estimate]
    whole_ms: Array
    between_ms: Array


def time_dynamics(bench: Bench) -> Timed:
    """Each dynamic of the navigators, from raw triplet to verdict, and the work that follows it."""
    model = load_model(bench.model())
    blocks = list(DynamicsReader(bench.navigators(), model.config.scan, model.setup))
    triplets = [each for block in blocks for each in zip(block.time_s.tolist(), block.samples, strict=True)]
    check, tracker, gate = DynamicCheck(model.setup), Tracker(model), Gate(model)
    repeats = RepeatCheck(*triplets[0][1].shape)

    def judge(triplet: tuple[float, Array]) -> object:
        time_s, samples = triplet
        repeats(samples)  # for its cost alone: warming up repeats triplets
        estimates.append(tracker.update(time_s, samples, check(samples)))
        return gate.update(estimates[-1])

    def as_served() -> Iterator[tuple[float, Array]]:
        """A server does the filter's slow step after its reply, while it waits for the next triplet."""
        for triplet in triplets:
            yield triplet
            start = time.perf_counter()
            tracker.catch_up()
            between_ms.append(1e3 * (time.perf_counter() - start))

    estimates: list[Estimate] = []
    between_ms: list[float] = []
    whole_ms = call_times_ms(judge, as_served())
    return Timed(model, estimates, whole_ms, np.array(between_ms))


def dynamic(bench: Bench) -> None:
    """One dynamic, called singly: raw triplet to verdict, the GP step, and the dense field."""
    model, estimates, whole, between_ms = time_dynamics(bench)
    gp, posterior, peers = model.gp, Posterior(model.gp), _regressors(model.gp, optimise=False)
    queries = np.random.default_rng(0).dirichlet(np.ones(len(gp.inputs)), _N_QUERIES) @ gp.inputs

    def predict(x: Any) -> Any:
        return [peer.predict(x[None], return_std=True) for peer in peers]

    (peer_mean, peer_sd), (mean, variance) = np.array(predict(queries[0]))[..., 0].T, posterior(queries[0])
    if not np.allclose([peer_mean + gp.prior_mean, peer_sd], [mean, np.sqrt(variance)], atol=1e-4):
        raise GpmotionError("scikit-learn's posterior differs from ours, so their times cannot be compared")
    ours, theirs = call_times_ms(posterior, queries), call_times_ms(predict, queries)
    fields = call_times_ms(lambda each: model.motion.expand(each.mean, each.variance), estimates[-_N_FIELDS:])

    ratio = figure(np.median(theirs) / np.median(ours))
    steps = [
        (WHOLE_DYNAMIC, whole, "median ≤ 0.15"),
        ("Following pose and drift, between triplets", between_ms, "slowest < 14.4"),
        ("GP step", ours, ""),
        (f"scikit-learn's `predict`: {ratio} times the GP step", theirs, "≥ 10 times"),
        ("Dense field and uncertainty map", fields, "≤ 5"),
    ]
    show(
        f"One dynamic ({len(model.motion.fields)} fields, {bench.case})",
        ["Step", "Median, ms", "99th percentile, ms", "Slowest, ms", "Calls", "Target"],
        [[name, *np.percentile(ms, [50, 99, 100]), str(len(ms)), target] for name, ms, target in steps],
    )


def gp_fit(bench: Bench) -> None:
    """The maximum-likelihood fit of all GPs."""
    gp, training = load_model(bench.model()).gp, load_training(bench.model())
    data = (training.bin_inputs, training.bin_coefficients[:, : len(gp.noise)], gp.noise)
    ours = call_times_ms(lambda _: fit(*data, linear=bool(gp.slope.any())), range(_N_FITS + 1))
    theirs = call_times_ms(lambda _: _regressors(gp, optimise=True), range(_N_FITS + 1))
    show(
        f"GP fit ({len(gp.noise)} outputs, {len(gp.inputs)} bins, {gp.inputs.shape[1]} inputs)",
        ["Fit", "Median, s", "Target"],
        [
            ["gpmotion, two starts", np.median(ours) / 1e3, "≤ 0.5"],
            ["scikit-learn, one start", np.median(theirs) / 1e3, ""],
        ],
    )
