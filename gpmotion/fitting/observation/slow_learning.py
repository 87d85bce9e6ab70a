"""Learning pose and drift. What the readouts show of them is computed beside the rest of training."""

from dataclasses import replace

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.scan import Scan
from gpmotion.fitting.binned import BinnedScan
from gpmotion.fitting.observation.drift import Drift
from gpmotion.fitting.observation.responses import contrast_responses, drift_responses, responses
from gpmotion.fitting.observation.run_learning import with_drifts
from gpmotion.fitting.observation.slow_modes import slow_changes, with_slow_modes
from gpmotion.motion.drift_prior import DriftPrior
from gpmotion.motion.model import MotionModel
from gpmotion.navigators.run_model import RunModel
from gpmotion.navigators.signal_model import SignalModel
from gpmotion.navigators.slow_changes import SlowChanges
from gpmotion.numerics.threads import ahead
from gpmotion.sequences.known import sequence_of


class SlowLearning:
    """Make it before the joint fit frees the spokes, and call its methods in their order."""

    def __init__(self, scan: Scan, binned: BinnedScan, maps: Array) -> None:
        self._scan, self._binned, self._maps, self._average = scan, binned, maps, binned.average_image(maps)
        self._has_triplets = not sequence_of(scan.setup).has_runs

    def learn_pose(self) -> None:
        """How triplets respond to it."""
        self._shading = self._binned.shading_slope(self._maps)
        if self._has_triplets:
            setup, prepared = self._scan.setup, self._binned.prepared
            to_coils = prepared.to_coils(self._scan.whitener)
            self._signal = SignalModel(setup, prepared.grid, self._average, self._maps, to_coils)
            self._pose = responses(
                setup, self._signal, self._binned.features.mean.reshape(3, setup.n_coils, -1), self._shading
            )

    def completed(self, motion: MotionModel, image: Array, cavity: Array) -> MotionModel:
        """``motion`` with the slow modes. ``image`` is its reference; ``cavity`` lies on the working grid."""
        binned = self._binned
        self._drift = drift = Drift(binned.prepared.grid, cavity)
        drifted = (
            ahead(lambda: drift_responses(self._signal, drift, self._shading)) if self._has_triplets else None
        )
        placed = binned.prepared.on_nominal_grid(cavity, repeat_edges=True).astype(np.float32)
        motion, self._drifts = with_slow_modes(replace(motion, cavity=placed), image, drift)
        if drifted:
            inputs = (self._drifts, binned.features, binned.disturbances)
            self._changes = ahead(
                lambda: slow_changes(
                    self._signal.positions_mm,
                    self._pose,
                    drifted(),
                    contrast_responses(self._signal, drift),
                    *inputs,
                )
            )
        return motion

    def drift_prior(self) -> DriftPrior:
        return self._drifts.prior

    def in_navigators(self) -> SlowChanges:
        return self._changes()

    def in_runs(self, runs: RunModel) -> RunModel:
        return with_drifts(runs, self._binned, self._maps, self._drift, self._drifts)
