"""How rough a simulated stack of stars is, in the five figures that we have of a real one.

A stack's line is the middle sample of its 19 central partitions in every whitened coil. After a free complex
gain for each coil and stack, its changes are fitted by functions of the angle, the breath and the time.

    python scripts/accuracy/stack_profile.py [--realism living] [--seeds 10 11 12 13 14] [--matrix 32]
"""

import argparse
import tempfile
from pathlib import Path

import h5py
import ismrmrd
import numpy as np

from gpmotion.artifacts.truth import load_truth
from gpmotion.core.arrays import Array
from gpmotion.stages.simulate import simulate

REAL = {"angle %": 29.5, "breathing %": 4.5, "slow %": 0.95, "unexplained": 7.1, "correlation": 0.69}
_HALF_LINE = 9  # partitions on each side of the centre
_HARMONICS, _SLOW_DEGREE = 8, 3


def read_lines(path: Path, n_partitions: int) -> tuple[Array, Array, Array]:
    """(n_stacks, n_coils, 19) lines, (n_stacks,) angles in rad, and (n_coils, n) noise."""
    with h5py.File(path) as file:
        rows = file["dataset/data"][:]
    is_noise = rows["head"]["flags"] & 1 << ismrmrd.ACQ_IS_NOISE_MEASUREMENT - 1 > 0
    n_samples = int(rows["head"]["number_of_samples"][0])
    samples = np.stack(rows["data"]).view(np.complex64).reshape(len(rows), -1, n_samples)
    stacks = samples[~is_noise, :, n_samples // 2].reshape(-1, n_partitions, samples.shape[1])
    central = n_partitions // 2 + np.arange(-_HALF_LINE, _HALF_LINE + 1)
    x, y = np.stack(rows["traj"][~is_noise][::n_partitions])[:, -3:-1].T
    return stacks[:, central].swapaxes(1, 2), np.arctan2(y, x), np.hstack(samples[is_noise])


def figures(lines: Array, noise: Array, angle: Array, breath: Array) -> list[float]:
    """Those of ``REAL``. ``breath`` holds the (n_stacks, 2) true waveforms."""
    covariance = noise @ noise.conj().T / noise.shape[1]
    sd = np.sqrt(covariance.diagonal().real)
    correlation = np.abs(covariance / np.outer(sd, sd) - np.eye(len(sd))).max()
    lines = np.linalg.solve(np.linalg.cholesky(covariance), lines)

    mean = np.linalg.svd(lines.swapaxes(0, 1), full_matrices=False)[2][:, 0]  # each coil's, of unit length
    gains = np.sum(lines * mean.conj(), axis=2, keepdims=True)
    # Only the gain's phase is divided out: its size may pass near zero, which would blow up the rest.
    changes = ((lines - gains * mean) * np.exp(-1j * np.angle(gains))).reshape(len(lines), -1)
    line_power, noise_power = np.sum(np.abs(gains) ** 2) / len(lines), 1 - 1 / lines.shape[2]

    turns = np.exp(1j * np.outer(angle, np.arange(1, _HARMONICS + 1)))
    slow = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(lines)), _SLOW_DEGREE)[:, 1:]
    causes = [np.hstack([turns.real, turns.imag]), np.hstack([breath, breath[:, :1] ** 2]), slow]
    causes = [each - each.mean(axis=0) for each in causes]
    design, changes = np.hstack(causes), changes - changes.mean(axis=0)
    fit = np.linalg.lstsq(design, changes)[0]
    left = np.sum(np.abs(changes - design @ fit) ** 2) / (len(lines) - design.shape[1] - 1)
    percent = []
    for cause, weights in zip(
        causes, np.split(fit, np.cumsum([c.shape[1] for c in causes[:-1]])), strict=True
    ):
        power = np.sum(np.abs(cause @ weights) ** 2) - cause.shape[1] * left  # less what chance explains
        percent.append(100 * np.sqrt(max(power, 0) / len(lines) / line_power))
    return [*percent, np.sqrt(left / changes.shape[1] / noise_power), correlation]


def measure(realism: str, seed: int, matrix: int, duration_s: float) -> list[float]:
    """On a smaller matrix, a stack lasts as long and its line has as much noise as in the standard case."""
    scale = 100 / matrix
    with tempfile.TemporaryDirectory() as folder:
        scan, truth, _ = simulate(
            folder, sequence="stack-of-stars", realism=realism, seed=seed, matrix=matrix,
            duration_s=duration_s, tr_ms=4.8 * scale, snr=20 * scale**1.5,
        )  # fmt: skip
        lines, angle, noise = read_lines(scan, matrix)
        breath = load_truth(truth).timeline.waveforms_at(0.48 * (np.arange(len(lines)) + 0.5))[:, :2]
    return figures(lines, noise, angle, breath)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--realism", default="living")
    parser.add_argument("--seeds", type=int, nargs="+", default=[10, 11, 12, 13, 14])
    parser.add_argument("--matrix", type=int, default=32, choices=range(20, 101), metavar="20..100")
    parser.add_argument("--duration", type=float, default=180.0)
    options = parser.parse_args()

    def show(name: str, values: list[float]) -> None:
        print(f"{name:8}" + "".join(f"{value:13.2f}" for value in values), flush=True)

    print(" " * 8 + "".join(f"{name:>13}" for name in REAL))
    show("real", list(REAL.values()))
    rows = []
    for seed in options.seeds:
        rows.append(measure(options.realism, seed, options.matrix, options.duration))
        show(f"seed {seed}", rows[-1])
    show("median", np.median(rows, axis=0).tolist())


if __name__ == "__main__":
    main()
