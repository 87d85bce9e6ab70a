"""A structure's dose-volume histograms, planned and delivered, and the figures that are read from them."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.dosimetry.delivery import Delivery
from gpmotion.targets.contour import Contour

PERCENTS = np.linspace(0, 100, 201)
"""Of a structure's volume. A histogram is the dose that at least each of these receives."""
FIGURES = {"d98": "D98", "d95": "D95", "mean": "mean", "d2": "D2"}
"""By their keys, as they are printed."""
N_SAMPLES = 65_536  # of a structure's volume
_SAMPLES_PER_DRAW = 2048  # fewer, since a draw counts only by how much it differs
_INTERVAL = (0.025, 0.975)


class Histogram(NamedTuple):
    """In the planned dose's unit."""

    dose: Array
    """(len(PERCENTS),)"""
    mean: float

    def figures(self) -> dict[str, float]:
        """The value of each of ``FIGURES``."""
        return {
            key: self.mean if key == "mean" else float(np.interp(float(key[1:]), PERCENTS, self.dose))
            for key in FIGURES
        }


@dataclass(frozen=True, eq=False)
class StructureDose:
    """``low`` and ``high`` bound the 95% interval of the delivered dose, figure by figure."""

    contour: Contour
    planned: Histogram
    delivered: Histogram
    low: Histogram
    high: Histogram
    share_off_grid: float
    """Of its time, spent beyond the planned dose's grid."""


def structure_dose(delivery: Delivery, contour: Contour) -> StructureDose:
    """Sampled throughout the contour itself, so that the model's voxels do not blur it."""
    points, fewer = contour.samples_mm(N_SAMPLES), contour.samples_mm(_SAMPLES_PER_DRAW)
    planned, delivered = _row(delivery.planned_at(points)), _row(delivery.at(points))
    below, above = np.quantile(_row(delivery.draws(fewer)) - _row(delivery.at(fewer)), _INTERVAL, axis=0)
    # On a peak of the dose every error lowers it, and the interval must still hold the estimate itself.
    peak = delivery.planned.peak
    low = np.maximum(delivered + np.minimum(below, 0), np.minimum(delivered, 0))
    high = np.minimum(delivered + np.maximum(above, 0) + delivery.beam.unknown_share * peak, peak)
    rows = (planned, delivered, low, np.maximum(high, delivered))
    before, after, lowest, highest = (Histogram(row[:-1], float(row[-1])) for row in rows)
    return StructureDose(contour, before, after, lowest, highest, delivery.share_off_grid(fewer))


def _row(doses: Array) -> Array:
    """(..., len(PERCENTS) + 1) the histogram and then the mean of (..., n) doses."""
    histogram = np.moveaxis(np.quantile(doses, 1 - PERCENTS / 100, axis=-1), 0, -1)
    return np.concatenate([histogram, doses.mean(axis=-1, keepdims=True, dtype=float)], axis=-1)


def table(structures: list[StructureDose], unit: str, lower_bound: bool) -> list[list[str]]:
    """A header, and a row of text for each structure and figure."""
    rows = [["structure", f"dose ({unit})", "planned", "delivered", "95% interval"]]
    digits = int(np.clip(3 - np.floor(np.log10(max(each.high.dose[0] for each in structures) + 1e-9)), 0, 6))
    for each in structures:
        columns = [histogram.figures() for histogram in (each.planned, each.delivered, each.low, each.high)]
        for number, (key, title) in enumerate(FIGURES.items()):
            planned, delivered, low, high = (f"{column[key]:.{digits}f}" for column in columns)
            name = "" if number else f"{each.contour.name} ({each.contour.volume_ml:.1f} ml)"
            rows.append([name, title, planned, delivered + " + unknown" * lower_bound, f"{low} to {high}"])
    return rows
