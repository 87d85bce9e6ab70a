"""A scan through tracker and gate, beside where its target truly was."""

from dataclasses import dataclass

import numpy as np

from gpmotion.artifacts.motion import Estimates
from gpmotion.artifacts.truth import load_truth
from gpmotion.core.reasons import Reason
from gpmotion.motion.slow import SHIFT, TURN
from gpmotion.mrd.reader import DynamicsReader
from gpmotion.tracking.gate import Gate
from gpmotion.tracking.tracker import Tracker


def dynamics_of(model, scan):
    """The arguments of ``Tracker.update`` for each dynamic of a scan."""
    return [
        (time_s, samples, fault, run, tuple(polarity))
        for block in DynamicsReader(scan, model.config.scan, model.setup)
        for time_s, samples, fault, run, polarity in zip(
            block.time_s.tolist(),
            block.samples,
            block.fault.tolist(),
            block.runs,
            block.polarity.tolist(),
            strict=True,
        )
    ]


@dataclass(frozen=True)
class Followed:
    """Each array has a row for each dynamic."""

    estimates: Estimates
    reason: np.ndarray
    pose: np.ndarray
    position_mm: np.ndarray
    true_mm: np.ndarray
    sd_mm: np.ndarray

    @property
    def accepted(self):
        return self.reason == Reason.OK

    @property
    def error_mm(self):
        return np.linalg.norm(self.position_mm - self.true_mm, axis=1)

    @property
    def covered(self):
        """(n, 3) whether the 95% interval holds the truth."""
        return np.abs(self.position_mm - self.true_mm) <= 1.96 * self.sd_mm

    def between(self, start_s, stop_s=np.inf):
        return (self.estimates.time_s >= start_s) & (self.estimates.time_s < stop_s)


def follow(model, dynamics, reference_mm, path_mm, **gate_options):
    """The target lies at (1, 3) ``reference_mm`` in the model, and truly at ``path_mm(time_s)``."""
    tracker, gate = Tracker(model), Gate(model, **gate_options)
    estimates = Estimates.collect((tracker.update(*each) for each in dynamics), model.motion.rank)
    target = model.motion.at(reference_mm)
    return Followed(
        estimates,
        np.array([gate.update(each).reason for each in estimates]),
        estimates.mean[:, model.motion.columns(*SHIFT, *TURN)],
        target.positions_mm(estimates.mean)[:, 0],
        path_mm(estimates.time_s),
        target.sd_mm(estimates.mean, estimates.variance)[:, 0],
    )


def simulated_lesion(model, truth_path):
    """``reference_mm`` and ``path_mm`` from the simulator's truth."""
    truth = load_truth(truth_path)
    lesion = truth.lesion_mm[None], truth.lesion_basis[:, None]
    return truth.mean_positions_mm(truth.training, model.reference.time_s, *lesion), truth.lesion_path_mm
