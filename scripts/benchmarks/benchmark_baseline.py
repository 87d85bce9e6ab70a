"""The main figures beside those of an earlier checkout, measured in the same run."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from benchmark_bench import NAVIGATORS_S, WARM_UP, Bench, median_cost, run_gpmotion, show
from benchmark_inference import WHOLE_DYNAMIC, time_dynamics

from gpmotion.core.errors import GpmotionError


def _mirrored(bench: Bench, scan: Path) -> Path:
    """The same scan in the baseline's own cache, since it cannot read our models."""
    folder = bench.cache / "baseline" / scan.parent.name
    folder.mkdir(parents=True, exist_ok=True)
    for name in ("scan.h5", "truth.h5"):
        (folder / name).unlink(missing_ok=True)
        (folder / name).symlink_to(scan.with_name(name))
    return folder / "scan.h5"


def _dynamic_ms(bench: Bench, checkout: Path) -> float:
    """By the checkout's own benchmark, which knows its internals."""
    case, script = bench.case, next((checkout / "scripts").rglob("benchmark.py"))
    options = {"cache": bench.cache / "baseline", "config": bench.config, "matrix": case.matrix}
    options |= {"coils": case.coils, "duration": case.duration_s, "threads": case.threads}
    command = [
        sys.executable,
        str(script),
        "dynamic",
        *(f"--{name}={each}" for name, each in options.items()),
    ]
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=checkout)
    if not (row := re.search(rf"{WHOLE_DYNAMIC} \| ([\d.]+)", done.stdout)):
        raise GpmotionError(f"{script} failed:\n{done.stderr}")
    return float(row[1])


def _earlier(bench: Bench, checkout: Path) -> list[float]:
    options = ("--config", bench.config, "--recon", "builtin", "--threads", bench.case.threads)
    for case in (WARM_UP, bench.case):
        scan = _mirrored(bench, bench.scan(case))
        model = scan.with_name(bench.model().name)
        training = run_gpmotion("train", scan, "-o", model, *options, checkout=checkout)
    scan = _mirrored(bench, bench.navigators())
    output = ("-o", scan.with_name("motion.h5"), "--threads", bench.case.threads)
    tracking = median_cost("infer", model, scan, *output, checkout=checkout)
    return [*training, model.stat().st_size / 1e6, tracking.seconds, _dynamic_ms(bench, checkout)]


def summary(bench: Bench) -> None:
    """Train, the model's size, infer and one dynamic; with --baseline, as ratios to that checkout."""
    model, training, _ = bench.train(bench.case)
    ours = [
        *training,
        model.stat().st_size / 1e6,
        bench.infer().seconds,
        np.median(time_dynamics(bench).whole_ms),
    ]
    measures = {
        "Whole `train`, s": "≤ 2/3 of commit 3c8dcc4's",
        "Its peak memory, GB": "≤ 1.5",
        "The model file, MB": "≤ 50",
        f"Whole `infer` on {NAVIGATORS_S:g} s of navigators, s": f"≤ {NAVIGATORS_S / 30:g}",
        "Triplet to verdict, median ms": "≤ 0.15",
    }
    columns: dict[str, list[Any]] = {"Measure": list(measures), "Now": ours}
    if bench.baseline:
        earlier = _earlier(bench, bench.baseline)
        columns |= {"Baseline": earlier, "Ratio": list(np.divide(ours, earlier))}
    show(
        f"Summary ({bench.case})",
        [*columns, "Target"],
        zip(*columns.values(), measures.values(), strict=True),
    )
