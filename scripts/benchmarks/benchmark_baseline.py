"""The main figures beside those of an earlier checkout, measured in the same run."""

import os
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
from benchmark_bench import LONG_NAVIGATORS_S, NAVIGATORS_S, WARM_UP, Bench, Case, show
from benchmark_inference import WHOLE_DYNAMIC, time_dynamics

from gpmotion.core.errors import GpmotionError

_ROUNDS = 5  # in which the two take turns, since a shared host's speed wanders
_LENGTHS_S = (NAVIGATORS_S, LONG_NAVIGATORS_S)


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


def _round(bench: Bench, checkout: Path | None, case: Case) -> list[float]:
    """Train's seconds and gigabytes, the model's megabytes, infer's seconds and a dynamic's milliseconds."""
    model, training = bench.run_train(case, "builtin", bench.config, checkout=checkout)
    if case != bench.case:
        return list(training)
    tracking_s = [bench.infer(each, checkout).seconds for each in _LENGTHS_S]
    dynamic_ms = _dynamic_ms(bench, checkout) if checkout else float(np.median(time_dynamics(bench).whole_ms))
    return [*training, model.stat().st_size / 1e6, *tracking_s, dynamic_ms]


def summary(bench: Bench) -> None:
    """Train, the model's size, infer and one dynamic; with --baseline, as ratios to that checkout."""
    checkouts = [None, bench.baseline] if bench.baseline else [None]
    for checkout in checkouts:
        _round(bench, checkout, WARM_UP)
    rounds = np.array([[_round(bench, each, bench.case) for each in checkouts] for _ in range(_ROUNDS)])
    measures = {
        "Whole `train`, s": "no slower than the baseline",
        "Its peak memory, GB": "≤ 1.5",
        "The model file, MB": "≤ 50",
        **{f"Whole `infer` on {each:g} s of navigators, s": f"≤ {each / 30:g}" for each in _LENGTHS_S},
        "Triplet to verdict, median ms": "≤ 0.15",
    }
    columns: dict[str, list[Any]] = {"Measure": list(measures), "Now": list(np.median(rounds[:, 0], axis=0))}
    if bench.baseline:
        ratios = np.sort(rounds[:, 0] / rounds[:, 1], axis=0)
        columns |= {
            "Baseline": list(np.median(rounds[:, 1], axis=0)),
            "Ratio": list(np.median(ratios, axis=0)),
            "Its range": [f"{low:.2f} to {high:.2f}" for low, high in ratios[[0, -1]].T],
        }
    show(
        f"Summary ({bench.case})",
        [*columns, "Target"],
        zip(*columns.values(), measures.values(), strict=True),
    )
