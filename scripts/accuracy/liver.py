"""Track two volunteers' real livers, and score the result on landmarks that people placed.

Usage: python scripts/accuracy/liver.py --data DIR --cache DIR [--inhale first|second|both] [--retrain]

The images are real and the k-space is simulated. ``--data`` holds ``dataset19`` and ``dataset26`` of ETH
Zurich's 4D MRI, which come with pTVreg (github.com/visva89/pTVreg) for non-commercial use only. Cite
Vishnevskiy, Gass, Szekely, Tanner and Goksel, IEEE TMI 2017.
"""

import argparse
import dataclasses
import itertools
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from accuracy_table import show

from gpmotion.artifacts.truth import load_truth
from gpmotion.core.arrays import Array
from gpmotion.files.volumes import read_scalar_volume, write_volume

_INHALES = {"19": ("cyc_1_6", "cyc_1_9"), "26": ("cyc_1_6", "cyc_4_7")}
_PLACES = ("liver", "outside")
_TO_LPS = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])
"""The headers claim LPS, but x runs to the back, y to the head, and z from the right side to the spine."""
_HEADER = (
    "Volunteer", "Inhale", "Liver (mm)", "Outside (mm)", "Ungated (mm)", "No tracking (mm)", "Morph (mm)",
    "Duty", "Accepted at inhale", "Coverage at exhale, inhale",
)  # fmt: skip


def gpmotion(*arguments: object) -> str:
    """Run the real command line, and return what it prints."""
    command = [sys.executable, "-m", "gpmotion", *map(str, arguments)]
    print("gpmotion", *command[3:], file=sys.stderr)
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def write_points(path: Path, points_mm: Array) -> None:
    rows = (f"point{number},{x:.3f},{y:.3f},{z:.3f}\n" for number, (x, y, z) in enumerate(points_mm, 1))
    path.write_text("name,x_mm,y_mm,z_mm\n" + "".join(rows))


def prepare(data: Path, inhale: str, folder: Path) -> None:
    """Write one volunteer's two volumes and their landmarks in true LPS."""
    folder.mkdir(parents=True, exist_ok=True)
    for state, volume, labels in (("exhale", "exhMaster_unmasked", "exhMaster"), ("inhale", inhale, inhale)):
        grid, values = read_scalar_volume(data / f"{volume}.force_direction.mha", "Check --data")
        grid = dataclasses.replace(grid, centre_mm=_TO_LPS @ grid.centre_mm, direction=_TO_LPS)
        write_volume(folder / f"{state}.mha", grid, values, "ETH Zurich, with pTVreg; turned to LPS", {})
        for place in _PLACES:
            count, _, *numbers = (data / f"{labels}LM{place}.vtk").read_text().split("POINTS")[1].split()
            points_mm = np.array(numbers[: 3 * int(count)], float).reshape(-1, 3)
            write_points(folder / f"{place}-{state}.csv", points_mm @ _TO_LPS.T)


def simulate(folder: Path) -> None:
    """The standard training and test scans, unless they are there. The truth is written last."""
    for name, mode in (("train", "interleaved"), ("test", "navigators")):
        if not (folder / name / "truth.h5").exists():
            volumes = folder / "exhale.mha", folder / "inhale.mha"
            gpmotion("simulate", "-o", folder / name, "--mode", mode, "--volumes", *volumes)
    write_points(folder / "target.csv", load_truth(folder / "test/truth.h5").lesion_mm[None])


def track(folder: Path, retrain: bool) -> list[dict[str, Any]]:
    """The summaries of ``evaluate``, in the liver and outside it: with the gate, then without."""
    model, motion, gated = (folder / f"{name}.h5" for name in ("model", "motion", "gated"))
    if retrain or not model.exists():
        gpmotion("train", folder / "train/scan.h5", "-o", model, "--recon", "builtin")
    gpmotion("infer", model, folder / "test/scan.h5", "-o", motion)
    gpmotion("reject", model, motion, "-o", gated, "--points", folder / "target.csv")
    summaries = []
    for estimates, place in itertools.product((gated, motion), _PLACES):
        landmarks = folder / f"{place}-exhale.csv", folder / f"{place}-inhale.csv"
        options = "--truth", folder / "test/truth.h5", "--landmarks", *landmarks, "--json"
        output = folder / f"{place}-{estimates.name}"
        summaries.append(json.loads(gpmotion("evaluate", model, estimates, "-o", output, *options)))
    return summaries


def cells(summaries: list[dict[str, Any]]) -> list[str]:
    """Pairs are the liver, then outside it. A figure that does not exist is a dash."""

    def figures(values: list[float | None], form: str) -> str:
        return ", ".join("–" if value is None else format(value, form) for value in values)

    scores, accuracy = [summary["landmarks"] for summary in summaries], summaries[0]["accuracy"]
    return [
        *(figures([score["mean_mm"]], ".2f") for score in scores[:2]),
        figures([score["mean_mm"] for score in scores[2:]], ".2f"),
        *(figures([score[name] for score in scores[:2]], ".2f") for name in ("untracked_mm", "simulated_mm")),
        figures([summaries[0]["duty"]], ".0%"),
        f"{scores[0]['n_accepted']} of {scores[0]['n_at_inhale']}",
        figures([accuracy[f"coverage_{state}"]["share"] for state in ("exhale", "inhale")], ".0%"),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder of dataset19 and dataset26")
    parser.add_argument("--cache", type=Path, required=True, help="keeps the scans and models, 1 GB a case")
    parser.add_argument(
        "--inhale", choices=("first", "second", "both"), default="first", help="which volumes"
    )
    parser.add_argument("--retrain", action="store_true", help="train again on the cached scans")
    options = parser.parse_args()
    if missing := [name for name in _INHALES if not (options.data / f"dataset{name}").is_dir()]:
        parser.error(f"{options.data} holds no folder dataset{missing[0]}")
    rows = []
    for volunteer, inhales in _INHALES.items():
        for which, inhale, suffix in zip(("first", "second"), inhales, ("", "-second"), strict=True):
            if options.inhale in (which, "both"):
                folder = options.cache / f"liver-{volunteer}{suffix}"
                prepare(options.data / f"dataset{volunteer}", inhale, folder)
                simulate(folder)
                rows.append([volunteer, f"`{inhale}`", *cells(track(folder, options.retrain))])
    show("Real livers", _HEADER, rows)
    print("\nMean landmark errors at inhale; pairs of them are the liver, then outside it.")
    print("Real images from ETH Zurich, with pTVreg (Vishnevskiy et al., IEEE TMI 2017); simulated k-space.")


if __name__ == "__main__":
    try:
        main()
    except subprocess.CalledProcessError as error:  # the command has said why
        sys.exit(error.returncode)
