"""The steps of training, in the order of the paper's overview figure. Each adds to what is known."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from pathlib import Path

import numpy as np

from gpmotion.artifacts.model import Model, Reference, Training
from gpmotion.artifacts.rounding import round_motion, round_reference, rounded_bin
from gpmotion.core.config.schema import Config
from gpmotion.core.limits import UNFOLLOWED, Limits
from gpmotion.core.priors import Priors
from gpmotion.core.progress import Progress
from gpmotion.files.hdf5 import Provenance, content_identity
from gpmotion.fitting import fields, plausibility
from gpmotion.fitting.binned import BinnedScan, choose_engine, follows_slow_changes
from gpmotion.fitting.observation import learning
from gpmotion.fitting.observation.run_learning import learn_runs, learn_spokes_between_triplets
from gpmotion.fitting.observation.slow_learning import SlowLearning
from gpmotion.mrd.reader import read_scan
from gpmotion.navigators.baseline import Baseline
from gpmotion.navigators.compression import COMPRESSIONS
from gpmotion.navigators.encoder import Encoder
from gpmotion.navigators.run_model import RunModel
from gpmotion.navigators.slow_changes import SlowChanges
from gpmotion.numerics.memory import return_freed_memory
from gpmotion.numerics.threads import ahead
from gpmotion.sequences.known import sequence_of

_Step = Callable[["Steps"], None]


def _timed(name: str) -> Callable[[_Step], _Step]:
    def decorate(step: _Step) -> _Step:
        @wraps(step)
        def run(self: "Steps") -> None:
            began = time.perf_counter()
            step(self)
            return_freed_memory()
            self.timings_s[name] = self.timings_s.get(name, 0.0) + time.perf_counter() - began

        return run

    return decorate


class Steps:
    """One training of ``scan``, from ``span_s[0]`` to ``span_s[1]``. The configuration picks each method."""

    def __init__(
        self,
        scan: Path,
        span_s: tuple[float | None, float | None],
        config: Config,
        work_dir: Path | None,
        progress: Progress,
        *,
        images_only: bool = False,
    ) -> None:
        self._path, self._span_s, self._config = scan, span_s, config
        self._work_dir, self._progress, self._images_only = work_dir, progress, images_only
        self._engine = choose_engine(config.recon, work_dir)
        self._slow: SlowLearning | None = None
        self._encoder: Encoder | None = None
        self._runs: RunModel | None = None
        self._slow_changes: SlowChanges | None = None
        self._baseline: Baseline | None = None
        self.timings_s: dict[str, float] = {}

    @_timed("reading")
    def read_scan(self) -> None:
        self._scan = read_scan(self._path, self._config.scan, *self._span_s, self._progress)

    @_timed("binning")
    def sort_spokes_by_breathing(self) -> None:
        self._binned = BinnedScan(
            str(self._path),
            self._scan,
            self._config,
            self._engine,
            self._work_dir,
            images_only=self._images_only,
        )
        self._scan = replace(self._scan, spokes=self._binned.prepared.spokes)  # frees the physical coils'
        if not (sequence_of(self._scan.setup).has_runs or self._images_only):
            compression = COMPRESSIONS[self._config.navigators.compression]
            self._encoder_fit = ahead(partial(compression.start, self._binned, self._config.navigators))

    @_timed("coil maps")
    def estimate_coil_maps(self) -> None:
        self._maps = self._binned.coil_maps()

    @_timed("reconstruction")
    def reconstruct_bins(self) -> None:
        every = range(len(self._binned.bins.members))
        self._images = self._binned.images(self._maps, every, self._progress)

    def reconstruct_share(self, index: int, count: int) -> list[int]:
        """Only every ``count``-th bin from ``index``, into the work folder; returns their numbers."""
        wanted = list(range(index, len(self._binned.bins.members), count))
        self._binned.images(self._maps, wanted, self._progress)
        return wanted

    @_timed("registration")
    def register_to_exhale(self) -> None:
        if follows_slow_changes(self._config):
            self._slow = SlowLearning(self._scan, self._binned, self._maps)
        placed = self._binned.prepared.on_nominal_grid
        shown = ahead(lambda: np.array([rounded_bin(placed(each.magnitude())) for each in self._images]))
        self._registered_mm = fields.register(self._binned, self._images, self._config, self._progress)
        self._bin_images = shown()

    @_timed("motion model")
    def fit_motion_model(self) -> None:
        inputs = self._binned, self._maps, self._images, self._registered_mm
        meanwhile = self._slow.learn_pose if self._slow else lambda: None
        self._fitted = fields.fit_fields(*inputs, self._config, self._progress, meanwhile)
        del self._images, self._registered_mm

    @_timed("slow modes")
    def add_pose_and_drift(self) -> None:
        """The fields on the scan's own grid, with the slow modes if tracking follows those."""
        prepared, fitted = self._binned.prepared, self._fitted
        self._moving = plausibility.moving_tissue(fitted)
        self._motion = fields.nominal_model(prepared, fitted, self._moving)
        self._image = prepared.on_nominal_grid(np.maximum(fitted.reference, 0))
        self._fitted = replace(fitted, basis_variance=np.empty(0))  # copied above
        if self._slow:
            assert fitted.cavity is not None
            self._motion = self._slow.completed(self._motion, self._image, fitted.cavity)

    @_timed("checks")
    def check_plausibility(self) -> None:
        self._jacobians = plausibility.jacobian_ranges(self._binned.prepared.grid, self._fitted)
        sure = self._binned.surrogates.sure_of_exhale
        self._warnings = plausibility.warnings_about(self._fitted, self._moving, self._jacobians, sure)

    @_timed("navigators")
    def compress_navigators(self) -> None:
        binned, fitted, moving = self._binned, self._fitted, self._moving
        if sequence_of(self._scan.setup).has_runs:
            self._runs, self._encoded = learn_runs(binned, self._scan, self._maps, fitted, moving)
        else:
            self._encoder, self._encoded = learning.fit_encoder(self._encoder_fit(), binned, fitted, moving)
            if self._slow:
                inputs = binned, self._scan, self._maps, fitted, moving, self._encoded
                self._spokes = ahead(partial(learn_spokes_between_triplets, *inputs))

    @_timed("GP fit")
    def fit_gaussian_processes(self) -> None:
        binned, rank = self._binned, len(self._fitted.basis)
        self._gp = learning.fit_gp(binned.bins.averaging @ self._encoded, self._fitted, self._config)
        self._breathing = learning.training_breathing(self._gp, rank, binned.surrogates.time_s, self._encoded)

    @_timed("motion model")
    def measure_uncertainty(self) -> None:
        if self._config.motion.refine:
            self._motion = learning.with_scatter(
                self._motion, self._fitted, self._binned, self._breathing, self._gp
            )

    @_timed("motion model")
    def round_volumes(self) -> None:
        round_motion(self._motion, self._breathing.mean)
        round_reference(self._image)

    @_timed("slow modes")
    def model_slow_changes(self) -> None:
        """What the slow modes do to the readouts."""
        if not self._slow:
            return
        if self._encoder:
            self._slow_changes, self._runs = self._slow.in_navigators(), self._spokes()
        self._runs = self._runs and self._slow.in_runs(self._runs)
        self._baseline = Baseline.of_training(len(self._encoder.mean) if self._encoder else 0)

    def model(self) -> Model:
        """What the steps have made."""
        scan = self._scan
        reference = Reference(
            self._image, scan.spokes.time_s[self._binned.bins.members[0]], scan.frame_of_reference_uid
        )
        parts = (
            scan.setup,
            reference,
            self._motion,
            self._encoder,
            self._gp,
            self._breathing,
            self._baseline,
            self._slow_changes,
            Limits() if self._slow else UNFOLLOWED,
        )
        sources = {"scan": scan.identity, "measurement": scan.measurement}
        more = self._runs, self._slow.drift_prior() if self._slow else None, Priors()
        provenance = Provenance(
            content_identity(self._config, *parts, *more), sources, self._config, self._engine.version
        )
        return Model(provenance, *parts, None, *more)

    def evidence(self) -> Training:
        """And the reasons to trust it."""
        binned = self._binned
        return Training(
            self._bin_images,
            binned.bins.sizes,
            self._fitted.coefficients,
            self._gp.inputs,
            binned.surrogates.values[:, : self._config.bins.surrogates],
            self._fitted.explained_variance,
            self._jacobians,
            self._engine.name,
            self.timings_s,
            self._warnings,
            self._fitted.modes,
            binned.calibration,
        )
