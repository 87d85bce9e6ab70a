"""A whole treatment on living subjects: movements, drift, an update, and 20 minutes with refreshes.

Usage: python scripts/accuracy/treatment.py --data DIR --cache DIR [--subjects NAME ...] SECTION ...

Every scan is simulated at the standard size and gated at the target. The cache is that of ``living.py``.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from accuracy_cases import COLUMNS, LEGEND, Patient, cells, parse_options, scored
from accuracy_table import show
from whole_treatment import LENGTH_S, MATRIX, show_whole

from gpmotion.artifacts.evaluation import Evaluation
from gpmotion.artifacts.model import load_training
from gpmotion.simulation.movements import MOVE_S
from gpmotion.stages.update import update

_START_S, _APART_S = 180.0, 8.0
_POSES = ("3,0,0", "0,-10,0", "0,0,-3", "0,0,10", "0,0,0,3")
"""Each counts from the position in training, and the patient goes straight from one to the next."""
_TIMES_S = 2 + _APART_S * np.arange(len(_POSES))
_UPDATE_S, _TEST_S = 45.0, 20.0


def moving_scan(patient: Patient) -> Path:
    moves = [f"{_START_S + time_s}:{pose}" for time_s, pose in zip(_TIMES_S, _POSES, strict=True)]
    return patient.later("moves", _TIMES_S[-1] + _APART_S, mode="navigators", moves=moves)


def waiting_scans(patient: Patient) -> dict[str, Path]:
    trials: dict[str, tuple[str, dict[str, Any]]] = {
        "moved (5, 4, -6) mm and 2° before": ("moved", {"start_s": 400, "moves": "300:5,4,-6,2"}),
        "15 minutes on": ("later", {"start_s": 1080}),
        "2 mm of drift": ("drift", {"start_s": 1190, "drift_mm": 2}),
    }
    return {
        label: patient.later(name, _TEST_S, mode="navigators", **settings)
        for label, (name, settings) in trials.items()
    }


def update_scan(patient: Patient) -> Path:
    """Interleaved for the update, and then navigators alone."""
    settings = {"start_s": 1170, "switch_at_s": _UPDATE_S, "drift_mm": 5, "moves": "600:2.5,-1,-3"}
    return patient.later("update", _UPDATE_S + _TEST_S, **settings)


def movements(patients: dict[str, Patient]) -> None:
    """Five movements in one scan."""
    rows = []
    for name, patient in patients.items():
        evaluation = scored(patient.trained(), moving_scan(patient))
        rows += [
            [name, pose, *_after(evaluation, time_s)] for time_s, pose in zip(_TIMES_S, _POSES, strict=True)
        ]
    header = ("Subject", "Pose", "Back after (s)", "Duty", "Target", "Coverage", "Wrongly accepted")
    show(
        "From the first accepted dynamic after stillness; wrongly accepted from the move's start",
        header,
        rows,
    )


def _after(evaluation: Evaluation, start_s: float) -> list[str]:
    series, errors = evaluation.series, evaluation.errors
    assert errors
    span = (series.time_s >= start_s) & (series.time_s < start_s + _APART_S)
    wrong = f"{np.mean((series.accepted & (errors.target_mm > 2))[span]):.2%}"
    kept = span & series.accepted & (series.time_s >= start_s + MOVE_S)
    if not kept.any():
        return ["-", "0%", "-", "-", wrong]
    back_s = series.time_s[kept][0]
    return [
        f"{back_s - start_s - MOVE_S:.1f}",
        f"{series.accepted[span & (series.time_s >= back_s)].mean():.0%}",
        f"{errors.target_mm[kept].mean():.2f}",
        f"{errors.coverage[kept].mean():.0%}",
        wrong,
    ]


def waiting(patients: dict[str, Patient]) -> None:
    """Changes that precede the scan, from navigators alone."""
    rows = [
        [name, label, *cells(scored(patient.trained(), scan))]
        for name, patient in patients.items()
        for label, scan in waiting_scans(patient).items()
    ]
    show(LEGEND, ("Subject", "Scan", *COLUMNS), rows)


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
    section.__name__: section for section in (movements, waiting, updates, whole)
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
