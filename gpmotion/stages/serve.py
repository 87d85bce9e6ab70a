"""Serve: ``infer``, ``reject`` and ``track`` on a live MRD stream."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path

from gpmotion.artifacts.model import load_model
from gpmotion.core.config.load import load_config
from gpmotion.core.errors import InputError
from gpmotion.files.atomic import check_output
from gpmotion.live.refreshing import Refreshing
from gpmotion.live.server import listen, serve_forever
from gpmotion.live.session import Service
from gpmotion.motion.model import MotionModel, PointModel
from gpmotion.refreshing.learning import check_refreshable
from gpmotion.refreshing.worker import Worker
from gpmotion.targets.read import load_contour, load_points, target_file
from gpmotion.tracking.gate import Gate
from gpmotion.tracking.tracker import Tracker


def serve(
    model: str | Path,
    points: str | Path | None = None,
    *,
    mask: str | Path | None = None,
    structure: str | None = None,
    host: str = "127.0.0.1",
    port: int = 9002,
    record: str | Path | None = None,
    average: int = 1,
    predict_ms: float = 0.0,
    alpha: float | None = None,
    tolerance_mm: float | None = None,
    gate_at_points: bool = False,
    config: str | Path | None = None,
    refresh: bool = False,
    ready: Callable[[str, int], None] = lambda host, port: None,
) -> None:
    """Answer clients until interrupted. ``ready`` is told the address once the port is open.

    The options are those of ``infer`` and ``reject``. Each connection's motion file goes to ``record``, or
    to the next free name after it.
    """
    if (target := target_file(points, mask, structure)) is None:
        raise InputError("--points, --mask", "serve needs exactly one of them", "Give points or a mask")
    if not predict_ms >= 0:
        raise InputError("--predict-ms", f"{predict_ms:g} is no time", "Give 0 to 1000 milliseconds")
    if gate_at_points and alpha is not None:
        raise InputError("--alpha", "it selects another criterion than --gate-at-points", "Give one of them")
    if record:
        check_output(Path(record), [Path(model), target, Path(config) if config else None])
    trained = load_model(model)
    options = load_config(config).scan if config else trained.config.scan
    if refresh:
        check_refreshable(trained, options)
    locate: Callable[[MotionModel], PointModel]
    if points:
        gate_points_mm = load_points(target, trained, structure).positions_mm
        locate = partial(MotionModel.at, positions_mm=gate_points_mm)
    else:
        contour = load_contour(target, trained, structure)
        gate_points_mm, locate = contour.gate_points_mm(), contour.centroid
    worker = Worker(trained) if refresh else None
    service = Service(
        trained,
        options,
        locate(trained.motion),
        partial(
            Gate,
            trained,
            alpha,
            tolerance_mm,
            gate_points_mm if gate_at_points else None,
            predict_ms / 1000,
        ),
        average,
        predict_ms / 1000,
        Path(record) if record else None,
        Refreshing(trained, worker, locate) if worker else None,
    )
    service.new_gate()  # refuses contradictory options now rather than at the first scan
    Tracker(trained, average, predict_ms / 1000).prepare()
    with listen(host, port) as listener, worker or nullcontext():
        ready(*listener.getsockname()[:2])
        serve_forever(listener, service)
