"""A free-breathing scan to a motion model: the top row of the paper's overview figure."""

import logging
from pathlib import Path

from threadpoolctl import threadpool_limits

from gpmotion.artifacts.model import Model, save_model
from gpmotion.core.config.load import load_config
from gpmotion.core.config.schema import Config
from gpmotion.core.errors import InputError
from gpmotion.core.progress import Progress, silent
from gpmotion.files.atomic import check_output
from gpmotion.fitting.steps import Steps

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
    _check_outputs(output, report, [Path(scan), Path(config)])
    folder = Path(work_dir) if work_dir else None
    steps = Steps(Path(scan), (start_s, stop_s), _settings(config, recon), folder, progress)

    with threadpool_limits(1, "blas"):  # threads go to whole bins, so no result depends on their number
        steps.read_scan()
        steps.sort_spokes_by_breathing()
        steps.estimate_coil_maps()
        steps.reconstruct_bins()
        steps.register_to_exhale()
        steps.fit_motion_model()
        steps.add_pose_and_drift()
        steps.check_plausibility()
        steps.compress_navigators()
        steps.fit_gaussian_processes()
        steps.measure_uncertainty()
        steps.round_volumes()
        steps.model_slow_changes()

    model, training = steps.model(), steps.evidence()
    save_model(Path(output), model, training)
    for warning in training.warnings:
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
    steps = Steps(
        Path(scan), (start_s, stop_s), _settings(config, recon), Path(work_dir), progress, images_only=True
    )
    with threadpool_limits(1, "blas"):
        steps.read_scan()
        steps.sort_spokes_by_breathing()
        steps.estimate_coil_maps()
        return steps.reconstruct_share(index, count)


def _check_outputs(output: str | Path, report: str | Path | None, inputs: list[Path]) -> None:
    check_output(Path(output), inputs)
    if report:
        check_output(Path(report), inputs)
        if Path(report).resolve() == Path(output).resolve():
            raise InputError(report, "the report would replace the model", "Give the two different names")


def _settings(config: str | Path, recon: str | None) -> Config:
    settings = load_config(config)
    if recon is None:
        return settings
    if recon not in ("auto", "bart", "builtin"):
        raise InputError("recon", f"there is no engine called {recon!r}", "Choose auto, bart or builtin")
    return settings.model_copy(update={"recon": settings.recon.model_copy(update={"engine": recon})})
