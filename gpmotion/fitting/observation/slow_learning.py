"""Learning pose and drift. What the readouts show of them is computed beside the rest of training."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.fitting.binned import BinnedScan
from gpmotion.fitting.observation.drift import Drift
from gpmotion.fitting.observation.responses import Responses, contrast_responses, drift_responses, responses
from gpmotion.fitting.observation.slow_modes import Drifts, slow_changes, with_slow_modes
from gpmotion.motion.model import MotionModel
from gpmotion.navigators.signal_model import SignalModel
from gpmotion.navigators.slow_changes import SlowChanges
from gpmotion.numerics.threads import ahead
from gpmotion.sequences.known import sequence_of


@dataclass(frozen=True, eq=False)
class PoseResponse:
    """How triplets respond to a change of pose."""

    signal: SignalModel
    shading: Array
    """(3, *shape) the ``shared_slope`` of the image of all spokes."""
    responses: Responses


PendingPose = Callable[[], PoseResponse | None]
"""Computes it when first called. A sequence without triplets gives ``None``."""


@dataclass(frozen=True, eq=False)
class SlowModel:
    """The drifts that tracking allows for, and what the slow modes do to triplets."""

    drift: Drift
    drifts: Drifts
    in_navigators: Callable[[], SlowChanges | None]
    """Waits for the result, which is computed beside the encoder and the GPs."""


def prepare_pose(binned: BinnedScan, maps: Array) -> PendingPose:
    """Take the image of all spokes now, because the joint fit frees the spokes."""
    return cache(partial(_learn_pose, binned, maps, binned.average_image(maps)))


def _learn_pose(binned: BinnedScan, maps: Array, average: Array) -> PoseResponse | None:
    setup, prepared, shading = binned.scan.setup, binned.prepared, binned.shading_slope(maps)
    if sequence_of(setup).has_runs:
        return None
    signal = SignalModel(setup, prepared.grid, average, maps, prepared.to_coils(binned.scan.whitener))
    mean = binned.features.mean.reshape(3, setup.n_coils, -1)
    return PoseResponse(signal, shading, responses(setup, signal, mean, shading))


def learn_slow_modes(
    binned: BinnedScan, motion: MotionModel, image: Array, cavity: Array, pending: PendingPose
) -> tuple[MotionModel, SlowModel]:
    """``motion`` with the slow modes. ``image`` is its reference; ``cavity`` lies on the working grid."""
    drift, pose = Drift(binned.prepared.grid, cavity), pending()
    drifted = pose and ahead(partial(drift_responses, pose.signal, drift, pose.shading))
    placed = binned.prepared.on_nominal_grid(cavity, repeat_edges=True).astype(np.float32)
    motion, drifts = with_slow_modes(replace(motion, cavity=placed), image, drift)
    if not (pose and drifted):
        return motion, SlowModel(drift, drifts, lambda: None)
    inputs = drifts, binned.features, binned.disturbances

    def in_navigators() -> SlowChanges:
        changes = pose.responses, drifted(), contrast_responses(pose.signal, drift)
        return slow_changes(pose.signal.positions_mm, *changes, *inputs)

    return motion, SlowModel(drift, drifts, ahead(in_navigators))
