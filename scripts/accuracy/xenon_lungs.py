"""Reconstruct real radial data with both engines: the gas image of a xenon scan of the lungs.

Usage: python scripts/accuracy/xenon_lungs.py demo_dixon.h5 lungs.png

The scan is the demonstration file of Team Xenon, Duke University
(github.com/TeamXenonDuke/xenon-gas-exchange-consortium, MIT licence), converted with their converter. It has
one coil, centre-out spokes and no navigators, so it tests the reader and the engines but cannot train. Its
header gives no usable matrix and no orientation. Needs BART.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from gpmotion.core.arrays import Array
from gpmotion.core.config.load import load_config
from gpmotion.core.geometry import Grid
from gpmotion.core.scan import Spokes
from gpmotion.fitting.binned import choose_engine
from gpmotion.mrd.io.header import parse_header
from gpmotion.mrd.io.source import open_source
from gpmotion.recon.preparation import prepare

_MATRIX = 64
_N_SPECTRA = 30


def gas_spokes(path: Path, matrix: int = _MATRIX) -> tuple[Grid, Spokes]:
    """Gas and dissolved readouts alternate, gas first; the last readouts are spectra."""
    with open_source(path) as source:
        header, gas = parse_header(source.xml, source.name), list(source)[:-_N_SPECTRA:2]
    assert header.fov_mm
    grid = Grid((matrix,) * 3, np.array(header.fov_mm) / matrix, np.zeros(3), np.eye(3))
    k = np.array([each.trajectory for each in gas]) * (_MATRIX / grid.fov_mm).astype(np.float32)
    return grid, Spokes(np.zeros(len(gas)), k, np.array([each.data for each in gas]))


def reconstruct(grid: Grid, spokes: Spokes, engine_name: str) -> Array:
    """(*grid.shape) magnitude, by the steps and settings with which ``train`` reconstructs a bin."""
    options = load_config("default").recon.model_copy(update={"engine": engine_name})
    engine, prepared = choose_engine(options), prepare(spokes, grid, options.virtual_coils)
    maps = prepared.coil_maps(engine)
    data = prepared.kspace(np.arange(len(spokes.k)))
    (image,) = engine.reconstruct([data], maps, prepared.average_image(maps))
    return prepared.on_nominal_grid(np.abs(image))


def difference(first: Array, second: Array) -> float:
    """The RMS difference inside the lungs, relative to the signal there."""
    lungs = first + second > 0.3 * np.percentile(first + second, 99.5)
    return float(np.linalg.norm((first - second)[lungs]) / np.linalg.norm(second[lungs]))


def draw(path: Path, images: dict[str, Array]) -> None:
    figure = Figure(figsize=(9, 3 * len(images)), layout="constrained")
    white = max(np.percentile(image, 99.9) for image in images.values())
    for row, (name, image) in zip(figure.subplots(len(images), 3), images.items(), strict=True):
        for axis, panel in enumerate(row):
            fullest = np.moveaxis(images["builtin"], axis, 0).sum(axis=(1, 2)).argmax()
            panel.imshow(image.take(fullest, axis), cmap="gray", vmin=0, vmax=white)
            panel.set(xticks=[], yticks=[], title=f"{name}, across axis {axis}")
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scan", type=Path)
    parser.add_argument("picture", type=Path)
    arguments = parser.parse_args()
    grid, spokes = gas_spokes(arguments.scan)
    images = {name: reconstruct(grid, spokes, name) for name in ("builtin", "bart")}
    draw(arguments.picture, images)
    print(f"difference in the lungs  {difference(*images.values()):.1%}")
    print(f"correlation              {np.corrcoef([each.ravel() for each in images.values()])[0, 1]:.4f}")


if __name__ == "__main__":
    main()
