"""Navigators to motion coefficients."""

from pathlib import Path

from gpmotion.artifacts.model import load_model
from gpmotion.artifacts.motion import Estimates, Motion, save_motion
from gpmotion.core.config.load import load_config
from gpmotion.files.atomic import check_output
from gpmotion.mrd.reader import DynamicsReader
from gpmotion.tracking.tracker import Tracker


def infer(
    model: str | Path,
    scan: str | Path,
    output: str | Path,
    *,
    start_s: float | None = None,
    stop_s: float | None = None,
    average: int = 1,
    predict_ms: float = 0.0,
    config: str | Path | None = None,
) -> Motion:
    """Estimate every dynamic of ``scan`` and write the motion file ``output``.

    ``average`` dynamics are averaged, causally; ``predict_ms`` forecasts that far past each dynamic. Only
    the ``[scan]`` table of ``config`` is used, for a scan that must be read otherwise than in training.
    """
    check_output(Path(output), [Path(model), Path(scan), Path(config) if config else None])
    trained = load_model(model)
    tracker = Tracker(trained, average, predict_ms / 1000)
    options = load_config(config).scan if config else trained.config.scan
    reader = DynamicsReader(Path(scan), options, trained.setup, start_s, stop_s)
    rows = (
        tracker.update(*dynamic)
        for block in reader
        for dynamic in zip(block.time_s.tolist(), block.samples, block.fault.tolist(), strict=True)
    )
    estimates = Estimates.collect(rows, trained.motion.rank, average, predict_ms / 1000)
    inputs = {"scan": reader.identity, "measurement": reader.measurement}
    return save_motion(Path(output), trained, inputs, estimates)
