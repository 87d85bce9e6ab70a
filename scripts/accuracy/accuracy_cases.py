"""The living subjects that ``living.py`` and ``treatment.py`` share, and how a scan of one is scored."""

import argparse
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from accuracy_subject import Subject

from gpmotion import evaluate, infer, reject
from gpmotion.artifacts.evaluation import Coverage, Evaluation
from gpmotion.artifacts.truth import load_truth
from gpmotion.numerics.threads import limit_threads
from gpmotion.simulation.motion.traces import RecordedBreathing


class Case(NamedTuple):
    """A subject; its name ends in its seed."""

    realism: str
    recording: str = ""
    ct: bool = False


CASES = {
    "living-11": Case("living", "1211"),
    "living-12": Case("living", "1522", ct=True),
    "living-13": Case("living", "1541"),
    "living-14": Case("living", "1211", ct=True),
    "living-15": Case("living", "1519"),
    "living-18": Case("living", "1541", ct=True),
    "living-24": Case("living", "1522"),
    "ramp-16": Case("hardware,gain-ramp"),
    "rough-13": Case("rough-lung"),
    "rough-14": Case("rough-lung", "1522"),
    "rough-15": Case("rough-lung"),
    "all-17": Case("all,no-settling"),
}
COLUMNS = ("Duty", "Target", "Largest", "EPE 75%", "Exhale", "Inhale", "Wrongly accepted")
LEGEND = "Errors in mm; exhale and inhale are coverage, median standard deviation / RMS error"


def recording_files(data: Path, recording: str) -> tuple[Path, ...]:
    """The abdomen's marker and the chest's."""
    return tuple(next((data / "traces").glob(f"*{recording}-{marker}-*.csv")) for marker in ("UAC", "UCC"))


class Patient(Subject):
    """One of the ``CASES``, in its own folder of the cache."""

    def __init__(self, name: str, data: Path, cache: Path) -> None:
        self.case = case = CASES[name]
        self.data = data
        self.settings: dict[str, Any] = {"seed": int(name.split("-")[1]), "realism": case.realism}
        if case.recording:
            self.settings["trace"] = recording_files(data, case.recording)
        if case.ct:
            self.settings["anatomy"] = data / "anatomy" / "example_ct.nii.gz"
        super().__init__(cache / name, None, **self.settings)

    def trained(self, again: bool = False) -> Path:
        if again:
            (self.folder / "default-builtin.h5").unlink(missing_ok=True)
        return self.model("default")

    def later(self, name: str, duration_s: float, **settings: Any) -> Path:
        """A scan that may be longer than what training leaves of the recording. It takes its end."""
        if self.case.recording:
            recorded_s = RecordedBreathing(self.settings["trace"]).duration_s
            settings["trace_start_s"] = float(int(recorded_s - duration_s))
        return self.scan(name, duration_s=duration_s, **settings)


def scored(model: Path, scan: Path, **options: Any) -> Evaluation:
    """``scan`` through ``infer`` with these ``options``, the gate at the target, and ``evaluate``."""
    motion, gated, truth, target, evaluation = (
        scan.with_name(each) for each in ("motion.h5", "gated.h5", "truth.h5", "target.csv", "evaluation.h5")
    )
    target.write_text("name,x_mm,y_mm,z_mm\ntarget," + ",".join(map(str, load_truth(truth).lesion_mm)))
    infer(model, scan, motion, **options)
    reject(model, motion, gated, points=target)
    return evaluate(model, gated, evaluation, truth=truth)


def cells(evaluation: Evaluation) -> list[str]:
    """The ``COLUMNS``."""
    summary, accuracy = evaluation.summary, evaluation.summary.accuracy
    assert accuracy and accuracy.coverage_exhale and accuracy.coverage_inhale
    errors_mm = (
        accuracy.target_accepted.mean_mm,
        accuracy.target_accepted.max_mm,
        accuracy.epe_accepted.p75_mm,
    )
    figures = [
        f"{summary.duty:.0%}",
        *(f"{error:.2f}" for error in errors_mm),
        *map(_coverage, (accuracy.coverage_exhale, accuracy.coverage_inhale)),
        f"{accuracy.wrongly_accepted:.2%}",
    ]
    return ["-" if "nan" in each else each for each in figures]


def _coverage(coverage: Coverage) -> str:
    return f"{coverage.share:.0%}, {coverage.median_sd_mm:.2f} / {coverage.rms_error_mm:.2f}"


def parse_options(parser: argparse.ArgumentParser, usual: Iterable[str]) -> argparse.Namespace:
    """Add the options that both scripts have, and read the command line."""
    parser.add_argument("--subjects", nargs="+", choices=CASES, default=list(usual), metavar="NAME")
    parser.add_argument("--data", type=Path, required=True, help="the public anatomy and traces")
    parser.add_argument("--cache", type=Path, required=True, help="keeps scans and models, 2 GB a subject")
    parser.add_argument("--retrain", action="store_true", help="train again on the cached scans")
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    limit_threads(options.threads)
    return options
