"""The whole pipeline on a simulated subject, at about half the standard resolution."""

from dataclasses import dataclass, field
from pathlib import Path

from gpmotion.artifacts.evaluation import Summary
from gpmotion.artifacts.model import load_training
from gpmotion.core.progress import Progress, silent
from gpmotion.report.overview import draw_overview
from gpmotion.stages.evaluate import evaluate
from gpmotion.stages.infer import infer
from gpmotion.stages.reject import reject
from gpmotion.stages.simulate import simulate
from gpmotion.stages.train import train

_PATTERNS = ("normal", "abdominal", "chest", "drift", "bulk")


@dataclass(frozen=True)
class Demo:
    """What the demo made."""

    summaries: dict[str, Summary] = field(repr=False)
    picture: Path
    report: Path


def demo(
    folder: str | Path,
    *,
    matrix: int = 48,
    training_s: float = 80,
    test_s: float = 16,
    progress: Progress = silent,
) -> Demo:
    """Train on normal breathing, then follow each of the five patterns at 69 Hz.

    The report is on the last, in which the patient shifts: the gate closes, and tracking resumes there.
    """
    folder = Path(folder)
    scan = simulate(folder / "training", matrix=matrix, duration_s=training_s, progress=progress).scan
    path, picture, report = folder / "model.h5", folder / "overview.png", folder / "report.html"
    model = train(scan, path, recon="builtin", progress=progress)
    runs = {}
    for done, pattern in enumerate(_PATTERNS, start=1):
        here = folder / pattern
        test = simulate(here, matrix=matrix, duration_s=test_s, mode="navigators", pattern=pattern)
        gated = reject(model, infer(model, test.scan, here / "motion.h5"), here / "gated.h5")
        page = report if pattern == "bulk" else None
        found = evaluate(model, gated, here / "evaluation.h5", truth=test.truth, scan=test.scan, report=page)
        runs[pattern] = gated, found
        progress("breathing patterns", done, len(_PATTERNS))
    draw_overview(picture, model, load_training(path), runs)
    return Demo({pattern: evaluation.summary for pattern, (_, evaluation) in runs.items()}, picture, report)
