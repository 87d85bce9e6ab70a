"""A free-breathing scan to a motion model: the top row of the paper's overview figure."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from gpmotion.artifacts.model import Model, Reference, Training, save_model
from gpmotion.core.config.load import load_config
from gpmotion.core.config.schema import Config
from gpmotion.core.errors import InputError
from gpmotion.core.progress import Progress, silent
from gpmotion.files.atomic import check_output
from gpmotion.files.hdf5 import Provenance, content_identity
from gpmotion.fitting.binned import BinnedScan, choose_engine
from gpmotion.fitting.fields import fit_fields, nominal_model, register
from gpmotion.fitting.learning import fit_encoder, fit_gp, training_breathing, with_scatter
from gpmotion.fitting.plausibility import jacobian_ranges, moving_tissue, warnings_about
from gpmotion.fitting.slow_modes import slow_modes
from gpmotion.mrd.reader import read_scan
from gpmotion.navigators.baseline import Baseline

_log = logging.getLogger(__name__)


def train(
    scan: str | Path,
    output: str | Path,
    *,
    config: str | Path = "default",
    recon: str | None = None,
    start_s: float | None = None,
    stop_s: float | None = None,
    report: str | Path | None = None,
    work_dir: str | Path | None = None,
    progress: Progress = silent,
) -> Model:
    """Learn a model from ``scan`` and write it to ``output``.

    ``config`` is ``default``, ``paper`` or a TOML file; ``recon`` (``auto``, ``bart`` or ``builtin``)
    overrides its engine. Finished bins are kept in ``work_dir``; ``report`` is an HTML page to write.
    """
    inputs = [Path(scan), Path(config)]
    check_output(Path(output), inputs)
    if report:
        check_output(Path(report), inputs)
        if Path(report).resolve() == Path(output).resolve():
            raise InputError(report, "the report would replace the model", "Give the two different names")
    settings = _settings(config, recon)
    folder = Path(work_dir) if work_dir else None
    engine = choose_engine(settings.recon, folder)
    timings_s: dict[str, float] = {}

    @contextmanager
    def timed(step: str) -> Iterator[None]:
        began = time.perf_counter()
        # Threads are spent on whole bins. BLAS keeps to one, so the result does not depend on their number.
        with threadpool_limits(1):
            yield
        timings_s[step] = time.perf_counter() - began

    with timed("reading"):
        raw = read_scan(Path(scan), settings.scan, start_s, stop_s, progress)
    with timed("binning"):
        binned = BinnedScan(str(scan), raw, settings, engine, folder)
        bins, prepared = binned.bins, binned.prepared
    with timed("coil maps"):
        maps = binned.coil_maps()
    with timed("reconstruction"):
        images = binned.images(maps, range(len(bins.members)), progress)
    with timed("registration"):
        registered_mm = register(binned, images, settings, progress)
    with timed("motion model"):
        fitted = fit_fields(binned, maps, images, registered_mm, settings, progress)
    del maps, registered_mm
    with timed("checks"):
        moving = moving_tissue(fitted)
        jacobians = jacobian_ranges(prepared.grid, fitted)
        warnings = warnings_about(fitted, moving, jacobians, binned.surrogates.sure_of_exhale)
    with timed("navigators"):
        encoder, encoded = fit_encoder(raw, binned, fitted, moving, settings)
    with timed("GP fit"):
        gp = fit_gp(bins.averaging @ encoded, fitted, settings)

    image = prepared.on_nominal_grid(np.maximum(fitted.reference, 0))
    reference = Reference(image, raw.spokes.time_s[bins.members[0]], raw.frame_of_reference_uid)
    breathing = training_breathing(gp, len(fitted.basis), binned.surrogates.time_s, encoded)
    if settings.motion.refine:
        fitted = with_scatter(fitted, binned, breathing, gp)
    motion, baseline = nominal_model(prepared, fitted, moving), None
    if settings.gate.criterion == "tolerance" and fitted.cavity is not None:
        cavity = prepared.on_nominal_grid(fitted.cavity, repeat_edges=True).astype(np.float32)
        motion = replace(motion, cavity=cavity, slow=slow_modes(motion.grid))
        baseline = Baseline.of_training(len(encoder.mean))
    parts = (raw.setup, reference, motion, encoder, gp, breathing, baseline)
    sources = {"scan": raw.identity, "measurement": raw.measurement}
    model = Model(Provenance(content_identity(settings, *parts), sources, settings, engine.version), *parts)
    training = Training(
        np.array([prepared.on_nominal_grid(np.abs(each)).astype(np.float16) for each in images]),
        bins.sizes,
        fitted.coefficients,
        gp.inputs,
        binned.surrogates.values[:, : settings.bins.surrogates],
        fitted.explained_variance,
        jacobians,
        engine.name,
        timings_s,
        warnings,
        fitted.modes,
        binned.calibration,
    )
    save_model(Path(output), model, training)
    for warning in warnings:
        _log.warning(warning)
    if report:
        from gpmotion.report.page import write_report  # matplotlib is slow to import

        write_report(Path(report), model, training)
    return model


def train_part(
    scan: str | Path,
    work_dir: str | Path,
    index: int,
    count: int,
    *,
    config: str | Path = "default",
    recon: str | None = None,
    start_s: float | None = None,
    stop_s: float | None = None,
    progress: Progress = silent,
) -> list[int]:
    """Reconstruct every ``count``-th bin from ``index`` into ``work_dir``, for :func:`train` to find."""
    settings = _settings(config, recon)
    engine = choose_engine(settings.recon, Path(work_dir))
    with threadpool_limits(1):
        raw = read_scan(Path(scan), settings.scan, start_s, stop_s, progress)
        binned = BinnedScan(str(scan), raw, settings, engine, Path(work_dir))
        wanted = list(range(index, len(binned.bins.members), count))
        binned.images(binned.coil_maps(), wanted, progress)
    return wanted


def _settings(config: str | Path, recon: str | None) -> Config:
    settings = load_config(config)
    if recon is None:
        return settings
    if recon not in ("auto", "bart", "builtin"):
        raise InputError("recon", f"there is no engine called {recon!r}", "Choose auto, bart or builtin")
    return settings.model_copy(update={"recon": settings.recon.model_copy(update={"engine": recon})})
