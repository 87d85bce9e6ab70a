"""The sequences side by side, on the standard case's subject with a living body.

Usage: python scripts/accuracy/sequences.py --cache DIR [--shifts] [--retrain] [SEQUENCE-MATRIX-SEED ...]

Each subject trains on 180 s and is tested on the next 30 s, gated at the target. The sequence ``partial``
is a stack of stars with slices twice as thick, and three quarters of their partitions.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from accuracy_cases import COLUMNS, LEGEND, cells, scored
from accuracy_subject import Subject
from accuracy_table import show

from gpmotion.artifacts.evaluation import Evaluation
from gpmotion.numerics.threads import limit_threads
from gpmotion.simulation.movements import MOVE_S

_USUAL = [
    f"{sequence}-{case}"
    for sequence in ("triplets", "phyllotaxis", "stack-of-stars", "radial")
    for case in ("100-22", "60-23")
]
_START_S = 400
_POSES = {2: "6,0,0", 8: "0,0,0", 11: "0,6,0", 17: "0,6,-6"}
"""By the second of the scan at which the patient starts for each."""
_COUGH_S, _LENGTH_S = 23, 26


def subject_of(name: str, cache: Path) -> Subject:
    sequence, size, seed = name.rsplit("-", 2)
    settings: dict[str, Any] = {"sequence": sequence, "matrix": int(size)}
    if sequence == "partial":
        matrix = int(size), int(size), int(size) // 2
        settings = {"sequence": "stack-of-stars", "matrix": matrix, "partitions": 0.75}
    return Subject(cache / name, seed=int(seed), realism="living", **settings)


def after_shifts(evaluation: Evaluation) -> list[str]:
    """The duty and the target error from a second after each shift, and all that was wrongly accepted."""
    series, errors = evaluation.series, evaluation.errors
    assert errors
    spans = zip(_POSES, [*list(_POSES)[1:], _COUGH_S], strict=True)
    still = np.any([(series.time_s >= start + MOVE_S + 1) & (series.time_s < end) for start, end in spans], 0)
    return [
        f"{series.accepted[still].mean():.0%}",
        f"{errors.target_mm[still & series.accepted].mean():.2f}",
        f"{np.sum(series.accepted & (errors.target_mm > 2))} of {len(still)}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("subjects", nargs="*", default=_USUAL, metavar="SEQUENCE-MATRIX-SEED")
    parser.add_argument("--cache", type=Path, required=True, help="keeps scans and models, 1 GB a subject")
    parser.add_argument("--shifts", action="store_true", help="also shift by 6 mm along each axis, and cough")
    parser.add_argument("--retrain", action="store_true", help="train again on the cached scans")
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    limit_threads(options.threads)

    rows, shifted = [], []
    for name in options.subjects:
        subject = subject_of(name, options.cache)
        if options.retrain:
            (subject.folder / "default-builtin.h5").unlink(missing_ok=True)
        model = subject.model("default")
        rows.append([name, *cells(scored(model, subject.scan("test", start_s=180, duration_s=30)))])
        if options.shifts:
            moves = [f"{_START_S + time_s}:{pose}" for time_s, pose in _POSES.items()]
            events = {"moves": moves, "coughs_s": _START_S + _COUGH_S}
            scan = subject.scan("moves", start_s=_START_S, duration_s=_LENGTH_S, **events)
            shifted.append([name, *after_shifts(scored(model, scan))])
    show(LEGEND, ("Subject", *COLUMNS), rows)
    if shifted:
        show("From a second after each shift", ("Subject", "Duty", "Target", "Wrongly accepted"), shifted)


if __name__ == "__main__":
    main()
