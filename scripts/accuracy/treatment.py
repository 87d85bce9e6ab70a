"""A whole treatment on living subjects: a long wait, an update, and 20 minutes with refreshes.

Usage: python scripts/accuracy/treatment.py --data DIR --cache DIR [--subjects NAME ...] SECTION ...

Every scan is simulated at the standard size and gated at the target. The cache is that of ``living.py``.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

from accuracy_cases import COLUMNS, LEGEND, Patient, cells, parse_options, scored
from accuracy_table import show
from whole_treatment import LENGTH_S, MATRIX, show_whole

from gpmotion.artifacts.model import load_training
from gpmotion.stages.update import update

_UPDATE_S, _TEST_S = 45.0, 20.0


def update_scan(patient: Patient) -> Path:
    """Interleaved for the update, and then navigators alone."""
    settings = {"start_s": 1170, "switch_at_s": _UPDATE_S, "drift_mm": 5, "moves": "600:2.5,-1,-3"}
    return patient.later("update", _UPDATE_S + _TEST_S, **settings)


def waiting(patients: dict[str, Patient]) -> None:
    """Navigators alone, 15 minutes after training."""
    rows = []
    for name, patient in patients.items():
        scan = patient.later("later", _TEST_S, mode="navigators", start_s=1080)
        rows.append([name, *cells(scored(patient.trained(), scan))])
    show(LEGEND, ("Subject", *COLUMNS), rows)


def updates(patients: dict[str, Patient]) -> None:
    """5 mm of drift and a 4 mm shift, before and after an update on 45 s."""
    rows = []
    for name, patient in patients.items():
        model, scan = patient.trained(), update_scan(patient)
        rows.append([name, "before", *cells(scored(model, scan, start_s=_UPDATE_S)), ""])
        began = time.perf_counter()
        update(model, scan, scan.with_name("later.h5"), stop_s=_UPDATE_S)
        share = (time.perf_counter() - began) / sum(load_training(model).timings_s.values())
        evaluation = scored(scan.with_name("later.h5"), scan, start_s=_UPDATE_S)
        rows.append([name, "after", *cells(evaluation), f"{share:.2f}"])
    show(LEGEND, ("Subject", "Update", *COLUMNS, "Time over training's"), rows)


def whole(patients: dict[str, Patient], options: argparse.Namespace) -> None:
    """20 minutes with drift, two movements and a cough, refreshing itself. 5 GB more for each subject."""
    for name, patient in patients.items():
        show_whole(name, patient, options.matrix, options.length, options.retrain)


SECTIONS: dict[str, Callable[..., None]] = {
    section.__name__: section for section in (waiting, updates, whole)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    listing = "\n".join(f"{name}: {section.__doc__}" for name, section in SECTIONS.items())
    parser.add_argument("sections", nargs="+", choices=SECTIONS, metavar="SECTION", help=listing)
    parser.add_argument("--matrix", type=int, default=MATRIX, help="voxels along each axis, for whole")
    parser.add_argument("--length", type=float, default=LENGTH_S, help="seconds after training, for whole")
    options = parse_options(parser, ("living-13", "living-14"))
    patients = {name: Patient(name, options.data, options.cache) for name in options.subjects}
    for patient in patients.values() if options.retrain and options.sections != ["whole"] else ():
        patient.trained(again=True)
    for name in options.sections:
        if name == "whole":
            whole(patients, options)
        else:
            SECTIONS[name](patients)


if __name__ == "__main__":
    main()
