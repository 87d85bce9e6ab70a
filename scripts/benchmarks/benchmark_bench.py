"""What the benchmark's sections share: simulated scans, timed processes and Markdown tables."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpmotion.artifacts.model import load_training
from gpmotion.core.arrays import Array
from gpmotion.core.errors import GpmotionError

NAVIGATORS_S, LONG_NAVIGATORS_S = 30.0, 180.0
_REPEATS = 5
# A later scan starts at 180 s.
_RESTLESS = ("--move", "186:4,-3,3", "--cough", "194", "--move", "202:0,0,-6,2")

# A child's peak memory starts from that of its parent, so a small process stands between it and us.
_STOPWATCH = """
import os, sys, time
start = time.perf_counter()
pid = os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ, file_actions=[(os.POSIX_SPAWN_DUP2, 2, 1)])
_, status, usage = os.wait4(pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Case:
    """A simulated training scan, and the threads to spend on it."""

    matrix: int
    coils: int
    duration_s: float
    threads: int
    sequence: str = "triplets"

    def __str__(self) -> str:
        scan = f"{self.sequence}, {self.matrix}³, {self.coils} coils, {self.duration_s:g} s"
        return f"{scan}, {self.threads} thread(s)"


WARM_UP = Case(matrix=28, coils=4, duration_s=40, threads=1)


class Cost(NamedTuple):
    seconds: float
    peak_gb: float
    """Resident memory of the largest single process."""


class Trained(NamedTuple):
    model: Path
    cost: Cost
    stages_s: dict[str, float]


def run_gpmotion(*arguments: object, checkout: Path | None = None) -> Cost:
    """Time a whole ``gpmotion`` process: the installed one, or that of another ``checkout``."""
    words = list(map(str, arguments))
    print("gpmotion", *words, file=sys.stderr)
    command = [sys.executable, "-S", "-c", _STOPWATCH, sys.executable, "-m", "gpmotion", *words]
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # an installed package has its bytecode
    done = subprocess.run(command, capture_output=True, text=True, cwd=checkout, env=environment)
    if done.returncode:
        raise GpmotionError(f"gpmotion {words[0]} failed:\n{done.stderr}")
    seconds, peak_bytes = map(float, done.stdout.split())
    return Cost(seconds, peak_bytes / 1e9)


def median_cost(*arguments: object, checkout: Path | None = None) -> Cost:
    """Of several runs."""
    return sorted(run_gpmotion(*arguments, checkout=checkout) for _ in range(_REPEATS))[_REPEATS // 2]


def call_times_ms(function: Callable[[Any], object], arguments: Iterable[Any]) -> Array:
    """How long each single call takes, without the first, which may compile or fill a cache."""
    times_s = []
    for argument in arguments:
        start = time.perf_counter()
        function(argument)
        times_s.append(time.perf_counter() - start)
    return 1e3 * np.array(times_s[1:])


def figure(value: float) -> str:
    """Three significant digits, never in scientific notation."""
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> None:
    """Print a Markdown table under a heading."""
    cells = [[cell if isinstance(cell, str) else figure(cell) for cell in row] for row in rows]
    lines = ["| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *cells]]
    print(f"### {title}\n", *lines, "", sep="\n", flush=True)


@dataclass
class Bench:
    """One run's settings. Scans stay in ``cache`` between runs; nothing that was timed does."""

    cache: Path
    case: Case
    config: str
    n_bins: int
    """How many bins the engines are compared on."""
    live_s: float
    sequences: Sequence[str] = ("triplets",)
    """Whose runs and growth are measured."""
    baseline: Path | None = None
    """An earlier checkout."""
    _trained: dict[tuple[Case, str, str], Trained] = field(default_factory=dict)
    _warm: set[tuple[str, str]] = field(default_factory=set)

    def scan(self, case: Case, mode: str = "interleaved", *, restless: bool = False) -> Path:
        """The scan of a case, beside its ``truth.h5``; simulated on first use."""
        kind = "restless-" * restless + (mode if case.sequence == "triplets" else case.sequence)
        folder = self.cache / f"{kind}-{case.matrix}-{case.coils}coils-{case.duration_s:g}s"
        if not (folder / "truth.h5").exists():
            sizes = ("--matrix", case.matrix, "--coils", case.coils, "--duration", case.duration_s)
            how = ("--mode", mode, "--sequence", case.sequence, *(_RESTLESS if restless else ()))
            run_gpmotion("simulate", "-o", folder, *how, *sizes)
        return folder / "scan.h5"

    def navigators(self, duration_s: float = NAVIGATORS_S, *, restless: bool = False) -> Path:
        """A scan of the same subject with navigators only. A ``restless`` one moves twice and coughs."""
        return self.scan(replace(self.case, duration_s=duration_s), "navigators", restless=restless)

    def train(self, case: Case, engine: str = "builtin", config: str | None = None) -> Trained:
        """Time ``train``, once in a run."""
        key = (case, engine, config := config or self.config)
        if (case.sequence, config) not in self._warm:  # the first training compiles the loops
            self._warm.add((case.sequence, config))
            self._train(replace(WARM_UP, sequence=case.sequence), "builtin", config)
        if key not in self._trained:
            self._trained[key] = self._train(*key)
        return self._trained[key]

    def infer(self, duration_s: float, checkout: Path | None = None) -> Cost:
        """Time ``infer`` on the navigators: ours, or that of another ``checkout`` with its own model."""
        scan = self._for(checkout, self.navigators(duration_s))
        model = self._model_path(self.case, "builtin", self.config, checkout) if checkout else self.model()
        output = ("-o", scan.with_name("motion.h5"), "--threads", self.case.threads)
        return median_cost("infer", model, scan, *output, checkout=checkout)

    def run_train(
        self, case: Case, engine: str, config: str, *more: object, checkout: Path | None = None
    ) -> tuple[Path, Cost]:
        """Time ``train`` anew, with any ``more`` options; the path is the model's."""
        model, scan = self._model_path(case, engine, config, checkout), self._for(checkout, self.scan(case))
        options = ("--config", config, "--recon", engine, "--threads", case.threads, *more)
        return model, run_gpmotion("train", scan, "-o", model, *options, checkout=checkout)

    def _train(self, case: Case, engine: str, config: str) -> Trained:
        model, cost = self.run_train(case, engine, config)
        return Trained(model, cost, load_training(model, images=False).timings_s)

    def model(self, case: Case | None = None) -> Path:
        """Of the main case or another: the last one trained with this configuration, else a new one."""
        model = self._model_path(case := case or self.case, "builtin", self.config)
        return model if model.exists() else self.train(case).model

    def _model_path(self, case: Case, engine: str, config: str, checkout: Path | None = None) -> Path:
        return self._for(checkout, self.scan(case)).with_name(f"model-{Path(config).stem}-{engine}.h5")

    def _for(self, checkout: Path | None, scan: Path) -> Path:
        """Another checkout gets the same scan in a cache of its own, since it cannot read our models."""
        if checkout is None:
            return scan
        folder = self.cache / "baseline" / scan.parent.name
        folder.mkdir(parents=True, exist_ok=True)
        for name in ("scan.h5", "truth.h5"):
            (folder / name).unlink(missing_ok=True)
            (folder / name).symlink_to(scan.with_name(name))
        return folder / "scan.h5"
