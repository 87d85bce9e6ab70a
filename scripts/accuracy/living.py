"""Subjects that can hurt the estimator: a living body, rough motion and drifting coils.

Usage: python scripts/accuracy/living.py --data DIR --cache DIR [--retrain] [--subjects NAME ...]

Every scan is simulated at the standard size and gated at the target.
``--data`` holds the public ``anatomy/`` and ``traces/`` that docs/explanation/accuracy.md credits.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

from accuracy_cases import CASES, COLUMNS, LEGEND, Patient, cells, parse_options, scored
from accuracy_table import show


class Trial(NamedTuple):
    """A test scan's folder, the effects that it adds and its start on the treatment clock."""

    label: str
    scan: str
    added: str = ""
    start_s: float | None = None
    predict_ms: float = 0


AFTER = Trial("right after training", "test")
STEP = Trial("gains step by 2%", "step", added=",gain-step")
END = Trial("gains have drifted 4%", "end", start_s=1170)
AHEAD = Trial("forecast of 200 ms", "test", predict_ms=200)
TRIALS = {
    "living-13": (AFTER, STEP, AHEAD),
    "living-14": (AFTER, STEP, AHEAD),
    "living-15": (AFTER, AHEAD),
    "ramp-16": (END,),
}


def test_scan(patient: Patient, trial: Trial) -> Path:
    realism = patient.case.realism + trial.added
    return patient.scan(trial.scan, mode="navigators", realism=realism, start_s=trial.start_s)


def rows(name: str, options: argparse.Namespace) -> list[list[str]]:
    patient = Patient(name, options.data, options.cache)
    model = patient.trained(options.retrain)
    return [
        [name, trial.label, *cells(scored(model, test_scan(patient, trial), predict_ms=trial.predict_ms))]
        for trial in TRIALS.get(name, (AFTER,))
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    options = parse_options(parser, CASES)
    table = [row for name in options.subjects for row in rows(name, options)]
    show(LEGEND, ("Subject", "Scan", *COLUMNS), table)


if __name__ == "__main__":
    main()
