"""One interleaved scan from training to the treatment's end, tracked by a model that refreshes itself."""

import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from accuracy_cases import COLUMNS, LEGEND, Patient, cells, recording_files
from accuracy_table import show

from gpmotion import evaluate, load_motion, reject, train
from gpmotion.artifacts.evaluation import Evaluation
from gpmotion.artifacts.truth import load_truth
from gpmotion.core.arrays import Array
from gpmotion.numerics.threads import n_threads
from gpmotion.simulation.motion.traces import RecordedBreathing

MATRIX, LENGTH_S = 100, 1200.0
_TRAINING_S = 180.0
_MOVES = {0.27: "2.5,-1,-3", 0.73: "-3,1,0.5,1"}
"""By the share of the treatment that has passed: a move of 4 mm, then one of 7 mm with a roll of 1°."""
_COUGH = 0.51
_RECORDING = "1211"
_STEP_S = 0.1  # of the repeated recording
_BREATH_S = 7.0  # so long a stretch of the recording holds an end-exhale
_N_PARTS = 5


def whole_scan(patient: Patient, matrix: int = MATRIX, length_s: float = LENGTH_S) -> Path:
    """Only simulates. ``length_s`` is that of the treatment, which follows the training."""
    duration_s = _TRAINING_S + length_s
    return patient.scan(
        f"whole-{matrix}-{length_s:g}",
        matrix=matrix,
        duration_s=duration_s,
        trace=_repeated(patient, duration_s),
        drift_mm=5,
        moves=[f"{_TRAINING_S + share * length_s:.1f}:{pose}" for share, pose in _MOVES.items()],
        coughs_s=_TRAINING_S + _COUGH * length_s,
    )


def _repeated(patient: Patient, duration_s: float) -> Path:
    """The recording forward and backward by turns, between its first end-exhale and its last.

    Its baseline sinks by half a breath, so starting it again would make the organs jump.
    """
    recording = RecordedBreathing(recording_files(patient.data, _RECORDING))
    waveforms, n = recording(np.arange(0, recording.duration_s, _STEP_S)), round(_BREATH_S / _STEP_S)
    first, last = waveforms[:n, 0].argmin(), len(waveforms) - n + waveforms[-n:, 0].argmin()
    time_s = np.arange(0, duration_s + 1, _STEP_S)
    table = np.pad(waveforms[first : last + 1], [(0, len(time_s)), (0, 0)], "reflect")[: len(time_s)]
    path = patient.folder / f"breathing-{duration_s:g}.csv"
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.c_[time_s, table], "%.5f", ",", header="time_s,abdomen,chest", comments="")
    return path


def show_whole(name: str, patient: Patient, matrix: int, length_s: float, retrain: bool) -> None:
    """Train, track, gate at the target and score; the report is left beside the scan."""
    scan = whole_scan(patient, matrix, length_s)
    model, motion, gated, truth, target, report = (
        scan.with_name(each)
        for each in ("model.h5", "motion.h5", "gated.h5", "truth.h5", "target.csv", "report.html")
    )
    if retrain or not model.exists():
        train(scan, model, stop_s=_TRAINING_S, recon="builtin")
    memory_gb = _memory_gb("infer", model, scan, "-o", motion, "--from", _TRAINING_S, "--refresh")
    target.write_text("name,x_mm,y_mm,z_mm\ntarget," + ",".join(map(str, load_truth(truth).lesion_mm)))
    reject(model, motion, gated, points=target)
    evaluation = evaluate(model, gated, scan.with_name("evaluation.h5"), truth=truth, report=report)
    row = [name, str(len(load_motion(motion).refreshes)), *cells(evaluation)]
    show(f"{LEGEND}. The report is {report}", ("Subject", "Refreshes", *COLUMNS), [row])
    parts = np.array_split(np.arange(len(evaluation.series.time_s)), _N_PARTS)
    rows = [
        [*_stretch(evaluation, part), f"{each.max():.2f}"]
        for part, each in zip(parts, np.array_split(memory_gb, _N_PARTS), strict=True)
    ]
    header = ("Seconds", "Duty", "Target", "Coverage", "Wrongly accepted", "Memory (GB)")
    show("Over time. Memory is the most that infer held in the same share of its run", header, rows)


def _stretch(evaluation: Evaluation, part: Array) -> list[str]:
    series, errors = evaluation.series, evaluation.errors
    assert errors
    kept = part[series.accepted[part]]
    return [
        "{:.0f} to {:.0f}".format(*series.time_s[part[[0, -1]]]),
        f"{len(kept) / len(part):.0%}",
        f"{errors.target_mm[kept].mean():.2f}" if len(kept) else "-",
        f"{errors.coverage[kept].mean():.0%}" if len(kept) else "-",
        f"{np.sum(errors.target_mm[kept] > 2) / len(part):.2%}",
    ]


def _memory_gb(*arguments: object) -> Array:
    """Run ``gpmotion`` and give its resident memory, ten times a second. Needs Linux."""
    command = [sys.executable, "-m", "gpmotion", *map(str, arguments), "--threads", str(n_threads())]
    pages = []
    with subprocess.Popen(command, stdout=sys.stderr) as process:
        while process.poll() is None:
            pages.append(int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]))
            time.sleep(0.1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return np.array(pages) * os.sysconf("SC_PAGE_SIZE") / 1e9
