"""The cost of one dynamic, of its dense field and of the GP fit, with scikit-learn as the GP's peer."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from benchmark_bench import Bench, call_times_ms, figure, show
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from gpmotion.artifacts.model import Model, load_model, load_training
from gpmotion.core.arrays import Array
from gpmotion.core.errors import GpmotionError
from gpmotion.core.estimate import Estimate
from gpmotion.core.reasons import Reason
from gpmotion.core.scan import Run
from gpmotion.gp.fit import fit
from gpmotion.gp.posterior import GaussianProcesses, Posterior
from gpmotion.mrd.checks.faults import DynamicCheck
from gpmotion.mrd.checks.repeats import RepeatCheck
from gpmotion.mrd.reader import DynamicsReader
from gpmotion.tracking.gate import Gate
from gpmotion.tracking.tracker import Tracker

WHOLE_DYNAMIC = "Raw triplet to posterior and verdict"

_N_FIELDS = 300
_N_QUERIES = 500
_N_FITS = 5
_N_RUNS = 300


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


class _Row(NamedTuple):
    time_s: float
    samples: Array
    fault: Reason
    run: Run
    polarity: tuple[int, ...]


def _rows(model: Model, scan: Path) -> Iterator[_Row]:
    for block in DynamicsReader(scan, model.config.scan, model.setup):
        faults, polarities = map(Reason, block.fault.tolist()), map(tuple, block.polarity.tolist())
        yield from map(_Row, block.time_s.tolist(), block.samples, faults, block.runs, polarities)


def _timed(model: Model, rows: list[_Row], check: Callable[[_Row], Reason]) -> Timed:
    tracker, gate = Tracker(model), Gate(model)
    if any(len(row.run.k) for row in rows):
        tracker.prepare()

    def judge(row: _Row) -> object:
        estimates.append(tracker.update(row.time_s, row.samples, check(row), row.run, row.polarity))
        return gate.update(estimates[-1])

    def as_served() -> Iterator[_Row]:
        """A server does the filter's slow step after its reply, while it waits for the next dynamic."""
        for row in rows:
            yield row
            start = time.perf_counter()
            tracker.catch_up()
            between_ms.append(1e3 * (time.perf_counter() - start))

    estimates: list[Estimate] = []
    between_ms: list[float] = []
    whole_ms = call_times_ms(judge, as_served())
    return Timed(model, estimates, whole_ms, np.array(between_ms))


def time_dynamics(bench: Bench) -> Timed:
    """Each dynamic of the navigators, from raw triplet to verdict, and the work that follows it."""
    model = load_model(bench.model())
    rows = list(_rows(model, bench.navigators()))
    faults, repeats = DynamicCheck(model.setup), RepeatCheck()

    def check(row: _Row) -> Reason:
        repeats(row.samples)  # for its cost alone: warming up repeats triplets
        return faults(row.samples)

    return _timed(model, rows, check)


def _show_times(title: str, steps: list[tuple[str, Array, str]]) -> None:
    show(
        title,
        ["Step", "Median, ms", "99th percentile, ms", "Slowest, ms", "Calls", "Target"],
        [[name, *np.percentile(ms, [50, 99, 100]), str(len(ms)), target] for name, ms, target in steps],
    )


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
    _show_times(f"One dynamic ({len(model.motion.fields)} fields, {bench.case})", steps)


def runs(bench: Bench) -> None:
    """A run of spokes to its verdict, and the work between replies, for each of --sequences."""
    steps = []
    for sequence in bench.sequences:
        case = replace(bench.case, sequence=sequence)
        model = load_model(bench.model(case))
        rows = list(islice(_rows(model, bench.scan(case)), _N_RUNS))
        timed = _timed(model, rows, lambda row: row.fault)
        if model.encoder:
            steps.append((f"A run of spokes, read between {sequence}", timed.between_ms, "median ≤ 5"))
        else:
            steps.append(
                (f"A run of spokes to posterior and verdict, {sequence}", timed.whole_ms, "median ≤ 5")
            )
            steps.append((f"Following pose and drift, between runs, {sequence}", timed.between_ms, ""))
    _show_times(f"One run of spokes ({bench.case.matrix}³, {bench.case.coils} coils)", steps)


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
