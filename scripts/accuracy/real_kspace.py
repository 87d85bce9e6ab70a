"""Train and track on real k-space with imposed motion: the gas spokes of a xenon scan of the lungs.

Usage: python scripts/accuracy/real_kspace.py demo_dixon.h5 --trace CSV [CSV] --cache DIR [OPTIONS]

The k-space is real and the motion is imposed. The scan's 1,000 gas spokes were acquired in one breath-hold.
Their decay is divided out, and they are repeated for 180 s with fresh noise on top of their own. Phase ramps
shift the lungs rigidly along a recorded trace. The model trains on 150 s and tracks the rest.

The truth is the imposed shift alone, but the breath-hold was not quite still. From about spoke 720 on, the
lungs' signal rises by 3 mm toward the head, and that counts as error; ``--spokes 700`` leaves it out. One
lung also fades faster than the other.

The scan is the demonstration file of Team Xenon, Duke University
(github.com/TeamXenonDuke/xenon-gas-exchange-consortium, MIT licence).
"""

import argparse
import csv
import dataclasses
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from accuracy_table import show
from liver import gpmotion, write_points
from scipy import special
from xenon_lungs import gas_spokes

from gpmotion.artifacts.model import load_model
from gpmotion.core.arrays import Array
from gpmotion.core.errors import InputError
from gpmotion.mrd.io.writer import Readouts, write_scan
from gpmotion.simulation.motion.traces import RecordedBreathing

TR_S, TRAINING_S, DURATION_S = 4.8e-3, 150, 180
_TRAVEL_MM = np.array([[0.0, 0, -15], [0, -4, 0]])
"""In LPS, with a typical breath of the abdomen and of the chest."""
_TO_LPS = np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]])
"""The header has no orientation. In the image, the first axis runs to the head and the last to the front."""
_DIRECTIONS = {"anatomical": _TO_LPS, "stored": np.eye(3)}
_POINTS_MM = np.array(
    [[65.0, 15, -30], [-65, 15, -30], [70, 30, -80], [-70, 30, -80], [45, 15, 35], [-60, 15, 35]]
)
"""In anatomical LPS: the middle, the base and the apex of each lung. The gate is at the first."""
_CONTROL = (
    ((68, 0, -25), (48, 62, 100), 1.0),
    ((-62, 0, -25), (44, 62, 96), 0.8),
    ((68, 28, -45), (34, 22, 62), 0.8),
    ((-62, 28, -45), (30, 22, 58), 0.6),
    ((-45, -22, -50), (20, 26, 34), -0.7),
    ((-8, -5, 70), (9, 9, 45), 0.6),
)
"""Lungs that are brighter at the back, the heart's notch and the windpipe: centre, radii and brightness."""
_DECAY_DEGREE = 4  # of the polynomial through the log of each spoke's first sample
_NOISE_SAMPLES = 8  # at a spoke's end, where little but noise is left
_HEADER = ("K-space", "Target (mm)", "Ungated (mm)", "All points, ungated (mm)", "No tracking (mm)", "Duty",
           "Coverage")  # fmt: skip

Motion = Callable[[Array], Array]
"""From (n,) seconds to (n, 3) LPS millimetres."""


def imposed_motion(traces: list[Path]) -> Motion:
    """Feet-head follows the first trace, and front-back the last."""
    breathing = RecordedBreathing([traces[0], traces[-1]])  # a lone file's chest would be made to lag
    if breathing.duration_s < DURATION_S:
        cause = f"it lasts {breathing.duration_s:.0f} s"
        raise InputError(breathing.source, cause, f"Give a trace of at least {DURATION_S} s")
    return lambda time_s: breathing(time_s) @ _TRAVEL_MM


def without_decay(samples: Array) -> Array:
    """(n, 1, n_samples) spokes, as if each had the same magnetisation, with about 1 at the centre."""
    index = np.arange(len(samples))
    decay = np.polynomial.Polynomial.fit(index, np.log(np.abs(samples[:, 0, 0])), _DECAY_DEGREE)
    return samples * np.exp(-decay(index))[:, None, None]


def control_samples(k: Array) -> Array:
    """(n, 1, n_samples) of ellipsoids at (n, n_samples, 3) LPS cycles/mm, with 1 at the centre."""
    samples, total = np.zeros(k.shape[:2], complex), 0.0
    for centre_mm, radii_mm, brightness in _CONTROL:
        x, mass = 2 * np.pi * np.linalg.norm(k * radii_mm, axis=-1), brightness * np.prod(radii_mm)
        samples += mass * 3 * special.spherical_jn(1, x) / x * np.exp(-2j * np.pi * k @ centre_mm)
        total += mass
    return samples[:, None] / total


def build_scan(
    source: Path,
    path: Path,
    motion: Motion,
    *,
    direction: Array = _TO_LPS,
    n_spokes: int | None = None,
    control: bool = False,
    seed: int = 0,
) -> None:
    """Write the scan. Its fresh noise is as strong as the spokes' own, and the control gets the same."""
    grid, spokes = gas_spokes(source)
    samples = without_decay(np.asarray(spokes.samples))
    k, noise_sd = spokes.k[:n_spokes], np.sqrt(np.mean(np.abs(samples[..., -_NOISE_SAMPLES:]) ** 2))
    if control:
        samples = control_samples(k @ _TO_LPS.T)
    rng, count = np.random.default_rng(seed), round(DURATION_S / TR_S)

    def repeat(first: int) -> Readouts:
        n = min(len(k), count - first)
        shifts_mm = motion((first + np.arange(n)) * TR_S) @ direction
        moved = samples[:n] * np.exp(-2j * np.pi * np.vecdot(k[:n], shifts_mm[:, None]))[:, None]
        noise = noise_sd / 2**0.5 * rng.standard_normal((*moved.shape, 2)) @ (1, 1j)
        return Readouts(moved + noise, k[:n] * grid.fov_mm)

    blocks = map(repeat, range(0, count, len(k)))
    write_scan(path, dataclasses.replace(grid, direction=direction), TR_S, blocks)


def track(folder: Path, points_mm: Array) -> None:
    """From ``scan.h5`` to ``tracks.csv``, through the commands."""
    scan, model, motion, gated = (folder / f"{name}.h5" for name in ("scan", "model", "motion", "gated"))
    write_points(folder / "target.csv", points_mm[:1])
    write_points(folder / "points.csv", points_mm)
    gpmotion("train", scan, "--to", TRAINING_S, "-o", model, "--recon", "builtin")
    gpmotion("infer", model, scan, "--from", TRAINING_S, "-o", motion)
    gpmotion("reject", model, motion, "--points", folder / "target.csv", "-o", gated)
    gpmotion("track", model, gated, "--points", folder / "points.csv", "-o", folder / "tracks.csv")


def cells(folder: Path, points_mm: Array, motion: Motion) -> list[str]:
    """The points lie on the reference image, which shows the lungs at their mean place in its spokes."""
    with (folder / "tracks.csv").open() as file:
        rows = list(csv.DictReader(file))

    def columns(*names: str) -> Array:
        values = np.array([[row[name] for name in names] for row in rows], float)
        return values.reshape(-1, len(points_mm), len(names))

    def rms(errors_mm: Array) -> str:
        known = errors_mm[np.isfinite(errors_mm).all(axis=-1)]
        return f"{np.sqrt(np.mean(np.vecdot(known, known))):.2f}" if len(known) else "–"

    time_s, accepted = columns("time_s")[:, 0, 0], columns("accepted")[:, 0, 0] == 1
    true_mm = motion(time_s) - motion(load_model(folder / "model.h5").reference.time_s).mean(axis=0)
    errors_mm = columns("x_mm", "y_mm", "z_mm") - points_mm - true_mm[:, None]
    covered = (np.abs(errors_mm) <= 1.96 * columns("sd_x_mm", "sd_y_mm", "sd_z_mm"))[accepted, 0]
    errors = map(rms, (errors_mm[accepted, 0], errors_mm[:, 0], errors_mm, true_mm))
    return [*errors, f"{accepted.mean():.0%}", f"{covered.mean():.0%}" if covered.size else "–"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scan", type=Path)
    parser.add_argument(
        "--trace", type=Path, nargs="+", required=True, help="the abdomen's, and perhaps the chest's"
    )
    parser.add_argument("--cache", type=Path, required=True, help="keeps the scan, the model and the tracks")
    parser.add_argument(
        "--control", action="store_true", help="simulated k-space, with the same trajectory, noise and motion"
    )
    parser.add_argument(
        "--orientation",
        choices=_DIRECTIONS,
        default="anatomical",
        help="stored takes the file's axes for LPS, which turns the lungs across the imposed motion",
    )
    parser.add_argument("--spokes", type=int, help="repeat only the first so many")
    parser.add_argument("--seed", type=int, default=0, help="of the fresh noise")
    options = parser.parse_args()
    name, motion = "control" if options.control else "real", imposed_motion(options.trace)
    folder = options.cache / name
    folder.mkdir(parents=True, exist_ok=True)
    direction = _DIRECTIONS[options.orientation]
    points_mm = _POINTS_MM @ _TO_LPS @ direction.T
    build_scan(
        options.scan,
        folder / "scan.h5",
        motion,
        direction=direction,
        n_spokes=options.spokes,
        control=options.control,
        seed=options.seed,
    )
    track(folder, points_mm)
    show("Xenon lungs", _HEADER, [[name, *cells(folder, points_mm, motion)]])
    print("\nRMS errors. The target's error and coverage are over accepted dynamics.")
    print(f"The k-space is {'simulated' if options.control else 'real'}, and the motion is imposed.")


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(str(error))
    except subprocess.CalledProcessError as error:  # the command has said why
        sys.exit(error.returncode)
