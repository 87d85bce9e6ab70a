"""Subjects that can hurt the estimator: a living body, rough motion and drifting coils.

Usage: python scripts/accuracy/living.py --data DIR --cache DIR [--retrain] [SUBJECT ...]

Every scan is simulated at the standard size and gated at the target.
``--data`` holds the public ``anatomy/`` and ``traces/`` that docs/accuracy.md credits.
"""

import argparse
from pathlib import Path
from typing import Any, NamedTuple

from accuracy_subject import Subject
from accuracy_table import show

from gpmotion import evaluate, infer, reject
from gpmotion.artifacts.evaluation import Coverage
from gpmotion.artifacts.model import load_training
from gpmotion.artifacts.truth import load_truth
from gpmotion.numerics.threads import limit_threads


class Case(NamedTuple):
    """A subject; its name ends in its seed."""

    realism: str
    recording: str = ""
    ct: bool = False
    tests: tuple[str, ...] = ("test",)


CASES = {
    "living-11": Case("living", "1211", tests=("test", "step", "later", "ahead")),
    "living-12": Case("living", "1522", ct=True, tests=("test", "ahead")),
    "living-13": Case("living", "1541", tests=("test", "ahead")),
    "ramp-11": Case("hardware,gain-ramp", tests=("end",)),
    "rough-11": Case("rough-lung"),
    "rough-12": Case("rough-lung", "1541"),
    "rough-13": Case("rough-lung"),
    "all-11": Case("all,no-settling"),
}


class Trial(NamedTuple):
    """A test scan's folder, the effects that it adds and its start on the treatment clock."""

    label: str
    scan: str
    added: str = ""
    start_s: float | None = None
    predict_ms: float = 0


TRIALS = {
    "test": Trial("right after training", "test"),
    "step": Trial("gains step by 2%", "step", added=",gain-step"),
    "later": Trial("15 minutes on", "later", start_s=1080),
    "end": Trial("gains have drifted 4%", "end", start_s=1170),
    "ahead": Trial("forecast of 200 ms", "test", predict_ms=200),
}
HEADER = (
    "Subject", "Scan", "Rank", "Duty", "Target", "Largest", "EPE 75%", "Exhale", "Inhale", "Wrongly accepted"
)  # fmt: skip


def rows(name: str, options: argparse.Namespace) -> list[list[str]]:
    case, folder = CASES[name], options.cache / name
    shared: dict[str, Any] = {"seed": int(name.split("-")[1])}
    if case.recording:
        markers = (f"*{case.recording}-{marker}-*.csv" for marker in ("UAC", "UCC"))
        shared["trace"] = tuple(next((options.data / "traces").glob(each)) for each in markers)
    if case.ct:
        shared["anatomy"] = options.data / "anatomy" / "example_ct.nii.gz"
    subject = Subject(folder, **shared)
    subject.scan("train", realism=case.realism)
    if options.retrain:
        (folder / "default-builtin.h5").unlink(missing_ok=True)
    model, table = subject.model("default"), []
    for test in case.tests:
        label, scanned, added, start_s, predict_ms = TRIALS[test]
        scan = subject.scan(scanned, mode="navigators", realism=case.realism + added, start_s=start_s)
        motion, gated, truth, target = (
            scan.with_name(each) for each in ("motion.h5", "gated.h5", "truth.h5", "target.csv")
        )
        target.write_text("name,x_mm,y_mm,z_mm\ntarget," + ",".join(map(str, load_truth(truth).lesion_mm)))
        infer(model, scan, motion, predict_ms=predict_ms)
        reject(model, motion, gated, points=target)
        summary = evaluate(model, gated, scan.with_name("evaluation.h5"), truth=truth).summary
        accuracy = summary.accuracy
        assert accuracy and accuracy.coverage_exhale and accuracy.coverage_inhale
        errors_mm = (
            accuracy.target_accepted.mean_mm,
            accuracy.target_accepted.max_mm,
            accuracy.epe_accepted.p75_mm,
        )
        table.append([
            name, label, str(len(load_training(model).modes)), f"{summary.duty:.1%}",
            *(f"{error:.2f}" for error in errors_mm),
            *map(_coverage, (accuracy.coverage_exhale, accuracy.coverage_inhale)),
            f"{accuracy.wrongly_accepted:.2%}",
        ])  # fmt: skip
    return table


def _coverage(coverage: Coverage) -> str:
    return f"{coverage.share:.1%}, {coverage.median_sd_mm:.2f} / {coverage.rms_error_mm:.2f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "subjects", nargs="*", metavar="SUBJECT", help=f"of {', '.join(CASES)}; all by default"
    )
    parser.add_argument("--data", type=Path, required=True, help="the public anatomy and traces")
    parser.add_argument("--cache", type=Path, required=True, help="keeps scans and models, 1 GB a subject")
    parser.add_argument("--retrain", action="store_true", help="train again on the cached scans")
    options = parser.parse_args()
    if unknown := set(options.subjects) - set(CASES):
        parser.error(f"there is no subject {unknown.pop()}")
    limit_threads(None)
    table = [row for name in options.subjects or CASES for row in rows(name, options)]
    show("Errors in mm; exhale and inhale are coverage, median standard deviation / RMS error", HEADER, table)


if __name__ == "__main__":
    main()
