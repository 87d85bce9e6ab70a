"""The sequences side by side, on the standard case's subject with a living body.

Usage: python scripts/accuracy/sequences.py --cache DIR [--retrain] [SEQUENCE-MATRIX-SEED ...]

Each subject trains on 180 s and is tested on the next 30 s, gated at the target. The sequence ``partial``
is a stack of stars with slices twice as thick, and three quarters of their partitions.
"""

import argparse
from pathlib import Path
from typing import Any

from accuracy_cases import COLUMNS, LEGEND, cells, scored
from accuracy_subject import Subject
from accuracy_table import show

from gpmotion.numerics.threads import limit_threads

_USUAL = [
    f"{sequence}-{case}"
    for sequence in ("triplets", "phyllotaxis", "stack-of-stars", "radial")
    for case in ("100-22", "60-23")
]


def subject_of(name: str, cache: Path) -> Subject:
    sequence, size, seed = name.rsplit("-", 2)
    settings: dict[str, Any] = {"sequence": sequence, "matrix": int(size)}
    if sequence == "partial":
        matrix = int(size), int(size), int(size) // 2
        settings = {"sequence": "stack-of-stars", "matrix": matrix, "partitions": 0.75}
    return Subject(cache / name, seed=int(seed), realism="living", **settings)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("subjects", nargs="*", default=_USUAL, metavar="SEQUENCE-MATRIX-SEED")
    parser.add_argument("--cache", type=Path, required=True, help="keeps scans and models, 1 GB a subject")
    parser.add_argument("--retrain", action="store_true", help="train again on the cached scans")
    parser.add_argument("--threads", type=int)
    options = parser.parse_args()
    limit_threads(options.threads)

    rows = []
    for name in options.subjects:
        subject = subject_of(name, options.cache)
        if options.retrain:
            (subject.folder / "default-builtin.h5").unlink(missing_ok=True)
        model = subject.model("default")
        rows.append([name, *cells(scored(model, subject.scan("test", start_s=180, duration_s=30)))])
    show(LEGEND, ("Subject", *COLUMNS), rows)


if __name__ == "__main__":
    main()
