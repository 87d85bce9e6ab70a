"""One simulated subject of the accuracy experiments: its scans, its models and each method's errors."""

import sys
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpmotion import evaluate, infer, load_model, reject, train
from gpmotion.artifacts.model import load_training
from gpmotion.artifacts.motion import Estimates, load_motion, save_motion
from gpmotion.artifacts.truth import load_truth
from gpmotion.core.arrays import Array
from gpmotion.evaluation.errors import correlation
from gpmotion.mrd.reader import DynamicsReader
from gpmotion.stages.simulate import simulate


class Run(NamedTuple):
    """One value per dynamic; NaN where a method has no such thing."""

    time_s: Array
    accepted: Array
    epe_mm: Array
    target_mm: Array
    coverage: Array
    uncertainty: Array


class Subject:
    """``settings`` are those of ``simulate`` that all of the subject's scans share."""

    def __init__(self, folder: Path, training_s: float | None = 180, **settings: Any) -> None:
        self.folder, self._training_s, self._settings = folder, training_s, settings

    def scan(self, name: str, **settings: Any) -> Path:
        if not (self.folder / name / "truth.h5").exists():
            print("simulating", self.folder / name, file=sys.stderr)
            simulate(self.folder / name, **self._settings | settings)
        return self.folder / name / "scan.h5"

    def model(self, config: str, engine: str = "builtin") -> Path:
        path = self.folder / f"{Path(config).stem}-{engine}.h5"
        if not path.exists():
            scan = self.scan("train", duration_s=self._training_s)
            print("training", path, file=sys.stderr)
            train(scan, path, config=config, recon=engine)
        return path

    def points_mm(self) -> Array:
        """(n, 3) a sample of the EPE mask."""
        truth = load_truth(self.folder / "train" / "truth.h5")
        return truth.grid.to_patient(np.argwhere(truth.moving)[::101])

    def run(
        self, method: str, name: str, engine: str = "builtin", predict_ms: float = 0, **settings: Any
    ) -> Run:
        """A configuration or a baseline on the navigator scan ``name``, which ``settings`` describe."""
        config = {"linear regression": "paper", "no tracking": "default"}.get(method, method)
        model, scan = self.model(config, engine), self.scan(name, mode="navigators", **settings)
        motion, gated = scan.with_name("motion.h5"), scan.with_name("gated.h5")
        estimates = infer(model, scan, motion, predict_ms=predict_ms).estimates
        if method == "no tracking":
            return self.judge(config, name, replace(estimates, mean=0 * estimates.mean))
        if method == "linear regression":
            return self.judge(config, name, replace(estimates, mean=_regression(model, scan)))
        reject(model, motion, gated)
        return _evaluated(model, gated, config)

    def judge(self, config: str, name: str, estimates: Estimates) -> Run:
        """The errors of a baseline's ``estimates``, which has neither gate nor uncertainty."""
        model, path = self.model(config), self.folder / name / "baseline.h5"
        save_motion(
            path, load_model(model), load_motion(path.with_name("motion.h5")).provenance.inputs, estimates
        )
        unknown = np.full(len(estimates), np.nan)
        return _evaluated(model, path, config)._replace(coverage=unknown, uncertainty=unknown)


def _evaluated(model: Path, motion: Path, config: str) -> Run:
    result = evaluate(model, motion, motion.with_name("evaluation.h5"), truth=motion.with_name("truth.h5"))
    series, errors = result.series, result.errors
    assert errors is not None
    uncertainty = series.uncertainty if config == "paper" else series.expected_error_mm
    return Run(series.time_s, series.accepted, errors.epe_mm, errors.target_mm, errors.coverage, uncertainty)


def _regression(path: Path, scan: Path) -> Array:
    """(n, rank) least squares in place of the GP, on the same inputs and targets."""
    model, training = load_model(path), load_training(path)
    encoder = model.encoder
    design = np.c_[training.bin_inputs, np.ones(len(training.bin_inputs))]
    inputs = [
        [*encoder.encode(encoder.features(encoder.projections(samples))).inputs, 1]
        for block in DynamicsReader(scan, model.config.scan, model.setup)
        for samples in block.samples
    ]
    return np.array(inputs) @ np.linalg.lstsq(design, training.bin_coefficients)[0]


def pooled(runs: list[Run]) -> list[str]:
    """A table's figures over the dynamics of all ``runs``; the correlation is the mean of each run's."""
    joined = Run(*map(np.concatenate, zip(*runs, strict=True)))
    kept = joined.accepted & np.isfinite(joined.epe_mm)
    if not kept.any():
        return ["0%", *["-"] * 7]
    errors = [
        *np.percentile(joined.epe_mm[kept], (25, 75, 100)),
        np.nanmax(joined.epe_mm),
        joined.target_mm[kept].mean(),
    ]
    cells = [
        f"{joined.accepted.mean():.1%}",
        *(f"{error:.2f}" for error in errors),
        f"{joined.coverage[kept].mean():.1%}",
        f"{np.mean([correlation(run.uncertainty, run.epe_mm) for run in runs]):.2f}",
    ]
    return ["-" if cell.startswith("nan") else cell for cell in cells]
