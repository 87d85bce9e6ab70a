"""Draw the manual's diagrams of the pipeline, the sequences' timing and the gate. None of them shows data.

Usage: python scripts/docs/draw_figures.py [--folder DIR] [--format svg|png]
"""

import argparse
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, Patch

INK, GREY, BLUE, ORANGE, GREEN = "#1f2933", "#b4bcc6", "#0b6fb8", "#d9480f", "#2b8a3e"
DATA, STEP, RESULT = "#eef1f4", "#dcecf8", "#e3f4e6"
TR_MS = 4.8
Point = tuple[float, float]


def _box(axes: Axes, x: float, y: float, title: str, text: str, colour: str) -> None:
    axes.add_patch(
        FancyBboxPatch((x - 0.78, y - 0.42), 1.56, 0.84, boxstyle="round,pad=0.04", fc=colour, ec=GREY)
    )
    axes.text(x, y + 0.25, title, ha="center", va="center", weight="bold")
    axes.text(x, y - 0.13, text, ha="center", va="center", size=8.5)


def _arrow(axes: Axes, start: Point, end: Point) -> None:
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": INK, "shrinkA": 0, "shrinkB": 0})


def pipeline() -> Figure:
    figure = Figure(figsize=(10, 3.9))
    axes = figure.add_axes((0, 0, 1, 1), xlim=(-1, 9), ylim=(-0.7, 3.2))
    axes.axis("off")
    training = [
        ("Training scan", "3 minutes of imaging\nspokes and navigators", DATA),
        ("Images", "one for each of 20\nbreathing states", STEP),
        ("Motion fields", "a few 3D fields that\ndescribe the motion", STEP),
        ("Regression", "from the navigators to\nthe fields' coefficients", STEP),
        ("Model", "reference image, fields\nand regression", RESULT),
    ]
    tracking = [
        ("One dynamic", "three navigators,\nor a run of spokes", DATA),
        ("Estimate (infer)", "the fields' coefficients\nand their variances", STEP),
        ("Gate (reject)", "accepted, or rejected\nwith a reason", STEP),
        ("Motion", "3D displacement\nand its uncertainty", STEP),
        ("Results", "tracks, exported fields\nand delivered dose", RESULT),
    ]
    for y, heading, boxes in ((2.2, "Once: train", training), (0, "For every dynamic", tracking)):
        axes.text(-0.82, y + 0.62, heading, size=11, weight="bold", color=BLUE)
        for index, box in enumerate(boxes):
            _box(axes, 2 * index, y, *box)
            if index:
                _arrow(axes, (2 * index - 1.18, y), (2 * index - 0.82, y))
    axes.plot([8, 8, 2], [1.74, 1.15, 1.15], color=INK, lw=1)
    for x in (2, 4, 6):
        _arrow(axes, (x, 1.15), (x, 0.46))
    axes.text(5, 1.24, "the model is used for every dynamic", ha="center", size=8.5)
    return figure


def timing() -> Figure:
    figure = Figure(figsize=(10, 5), layout="constrained")
    axes, index = figure.subplots(), np.arange(125)
    stack = np.abs(index % 100 - 50) <= 9
    rows = [  # the colour of each readout, and the readouts that complete a dynamic
        ("Triplets, with imaging\n6.7 Hz", np.where(index % 31 < 3, ORANGE, GREY), index % 31 == 2),
        ("Triplets alone\n69 Hz", np.full(len(index), ORANGE), index % 3 == 2),
        ("Phyllotaxis\n9.5 Hz", np.where(index % 22 == 0, ORANGE, BLUE), index % 22 == 0),
        ("Stack of stars\n2.1 Hz", np.where(stack, BLUE, GREY), index % 100 == 59),
        ("No navigator\n6.7 Hz", np.full(len(index), BLUE), index % 31 == 30),
    ]
    for y, (_, colours, completes) in enumerate(rows):
        axes.vlines(TR_MS * (index + 0.5), y - 0.15, y + 0.25, colors=colours.tolist(), lw=2.6)
        axes.plot(TR_MS * (index[completes] + 0.5), np.full(completes.sum(), y - 0.27), "v", color=INK, ms=5)
    axes.set_yticks(np.arange(len(rows)) + 0.05, [row[0] for row in rows])
    axes.set(
        xlim=(-3, 600), ylim=(4.5, -0.5), xlabel=f"Time (ms). Each line is one readout, at TR {TR_MS} ms."
    )
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    labels = {ORANGE: "navigator", BLUE: "imaging spoke that gives the estimate", GREY: "other imaging spoke"}
    handles = [Patch(color=colour, label=label) for colour, label in labels.items()]
    figure.legend(
        handles=[*handles, *axes.plot([], "v", color=INK, ms=5, label="a dynamic is complete")],
        loc="outside upper center",
        ncols=4,
        frameon=False,
    )
    return figure


def gate() -> Figure:
    time_s = np.linspace(0, 20, 801)

    def bump(at_s: float, width_s: float) -> np.ndarray:
        return np.exp(-(((time_s - at_s) / width_s) ** 2))

    depth = np.sin(np.pi * time_s / 4) ** 4 * (1 + 0.6 * bump(6, 1.5))
    bound_mm = 0.7 + 0.8 * depth**2 + 1.9 * bump(12, 0.55)
    misfit = 0.3 + 0.04 * np.sin(5 * time_s) + 1.5 * bump(12, 0.55)
    position_mm = -12 * depth - 5 * bump(12, 0.45) * np.cos(5 * (time_s - 12)) ** 2
    uncertain, unexplained = bound_mm > 2, misfit > 1
    settling = np.roll(unexplained, 8) & ~unexplained  # 200 ms

    figure = Figure(figsize=(10, 5.6), layout="constrained")
    position, bound, fit, verdict = figure.subplots(4, sharex=True, height_ratios=(3, 2.4, 2.4, 1.1))
    position.plot(time_s, position_mm, color=BLUE)
    position.fill_between(time_s, position_mm - bound_mm, position_mm + bound_mm, color=BLUE, alpha=0.2, lw=0)
    position.set(ylabel="Target's feet-head\nposition (mm)", ylim=(-24, 8))
    for at_s, text in ((6, "a deep breath"), (12.1, "a cough")):
        position.text(at_s, 4, text, ha="center")
    for axes, values, limit, label, name in (
        (bound, bound_mm, 2, "Error bound\n(mm)", "tolerance"),
        (fit, misfit, 1, "Misfit", "limit"),
    ):
        axes.plot(time_s, values, color=BLUE)
        axes.axhline(limit, color=ORANGE, ls="--", lw=1)
        axes.text(19.9, 1.06 * limit, name, color=ORANGE, ha="right")
        axes.set(ylabel=label, ylim=(0, 1.15 * values.max()))
    rejected = uncertain | unexplained | settling
    verdict.axhspan(0.55, 1, color=GREEN, alpha=0.25, lw=0)
    verdict.fill_between(time_s, 0.55, 1, where=rejected, color=ORANGE, lw=0)
    for at_s, text in (
        (1.5, "accepted"),
        (6, "rejected: error may be too large"),
        (12.1, "rejected: readouts not explained"),
    ):
        verdict.text(at_s, 0.15, text, ha="center", color=GREEN if text == "accepted" else ORANGE)
    verdict.set(xlim=(0, 20), ylim=(0, 1), yticks=[], ylabel="Verdict", xticks=range(0, 21, 4))
    verdict.set_xlabel("Time (s). This is a sketch, not a measurement.")
    for axes in (position, bound, fit):
        axes.fill_between(time_s, *axes.get_ylim(), where=rejected, color=ORANGE, alpha=0.12, lw=0)
    figure.align_ylabels()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--folder", type=Path, default=Path(__file__).resolve().parents[2] / "docs/images")
    parser.add_argument("--format", choices=("svg", "png"), default="svg")
    options = parser.parse_args()
    matplotlib.rcParams.update(
        {"text.color": INK, "axes.spines.top": False, "axes.spines.right": False, "svg.hashsalt": "gpmotion"}
    )
    for draw in (pipeline, timing, gate):
        draw().savefig(options.folder / f"{draw.__name__}.{options.format}", metadata={"Date": None})


if __name__ == "__main__":
    main()
