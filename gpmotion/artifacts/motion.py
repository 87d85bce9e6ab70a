"""The motion file: what ``infer`` writes and ``reject`` completes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np

from gpmotion.artifacts.model import Model
from gpmotion.core.arrays import Array, Unit
from gpmotion.core.errors import InputError
from gpmotion.core.estimate import Estimate, Verdict
from gpmotion.core.reasons import Reason
from gpmotion.files.hdf5 import Provenance, content_identity, open_artifact, read_record, write_artifact


@dataclass(frozen=True, eq=False)
class Estimates:
    """One row per dynamic; the columns are those of :class:`Estimate`."""

    time_s: Annotated[Array, Unit("s")]
    mean: Annotated[Array, Unit("mm")]
    variance: Annotated[Array, Unit("mm^2")]
    misfit: Annotated[Array, Unit("1")]
    shift_mm: Annotated[Array, Unit("mm")]
    fault: Annotated[Array, Unit("reason")]
    average: int = 1
    """How many dynamics' navigators each estimate averages."""
    delay_s: float = 0.0
    """The lag that the averaging adds."""
    horizon_s: float = 0.0
    """A row describes the patient this long after its ``time_s``."""

    @classmethod
    def collect(
        cls, rows: Iterable[Estimate], rank: int, average: int = 1, horizon_s: float = 0.0
    ) -> "Estimates":
        """Gather a tracker's output, holding only the numbers."""
        vector = (float, (rank,))
        formats = [float, vector, vector, float, (float, (3,)), np.uint8]
        table = np.fromiter(rows, np.dtype(list(zip(Estimate._fields, formats, strict=True))))
        columns = {name: table[name].copy() for name in Estimate._fields}
        period_s = float(np.median(np.diff(table["time_s"]))) if len(table) > 1 else 0.0
        return cls(**columns, average=average, delay_s=(average - 1) / 2 * period_s, horizon_s=horizon_s)

    def __len__(self) -> int:
        return len(self.time_s)

    def __iter__(self) -> Iterator[Estimate]:
        columns = (self.time_s.tolist(), self.mean, self.variance, self.misfit.tolist(), self.shift_mm)
        return map(Estimate, *columns, map(Reason, self.fault.tolist()))


@dataclass(frozen=True, eq=False)
class Verdicts:
    """One row per dynamic; the columns are those of :class:`Verdict`."""

    accepted: Annotated[Array, Unit("1")]
    reason: Annotated[Array, Unit("reason")]
    score: Annotated[Array, Unit("as threshold")]
    retrain: Annotated[Array, Unit("1")]
    criterion: str
    """``tolerance`` (score and threshold in mm) or ``percentile`` (in mm⁴)."""
    threshold: float

    @classmethod
    def collect(cls, rows: Iterable[Verdict], criterion: str, threshold: float) -> "Verdicts":
        """Gather a gate's output."""
        table = np.fromiter(rows, np.dtype([("reason", np.uint8), ("score", float), ("retrain", bool)]))
        reason, score, retrain = (table[name].copy() for name in Verdict._fields)
        return cls(reason == Reason.OK, reason, score, retrain, criterion, threshold)

    @property
    def duty(self) -> float:
        """The share of dynamics accepted."""
        return float(self.accepted.mean())

    def rejections(self) -> dict[Reason, int]:
        """How many dynamics each reason rejected."""
        codes, counts = np.unique(self.reason[~self.accepted], return_counts=True)
        return {Reason(code): int(count) for code, count in zip(codes, counts, strict=True)}

    def longest_hold_s(self, time_s: Array) -> float:
        """The longest time from a rejected dynamic to the next accepted one, or to the scan's end."""
        edges = np.flatnonzero(np.diff(np.r_[False, ~self.accepted, False]))
        period_s = time_s[-1] - time_s[-2] if len(time_s) > 1 else 0.0
        clock_s = np.r_[time_s, time_s[-1] + period_s]
        return float(np.max(clock_s[edges[1::2]] - clock_s[edges[::2]], initial=0.0))


@dataclass(frozen=True, eq=False)
class Motion:
    """The content of a motion file."""

    provenance: Provenance
    """``inputs`` names the ``model``, the ``scan`` and the scan's ``measurement``."""
    estimates: Estimates
    verdicts: Verdicts | None
    """``None`` before ``reject``."""


def save_motion(
    path: Path, model: Model, inputs: dict[str, str], estimates: Estimates, verdicts: Verdicts | None = None
) -> Motion:
    """Write a motion file that names ``model`` and the other ``inputs``."""
    source = model.provenance
    inputs = inputs | {"model": source.identity}
    identity = content_identity(source.identity, estimates, verdicts)
    provenance = Provenance(identity, inputs, source.config, source.bart_version)
    write_artifact(path, "motion", provenance, estimates=estimates, verdicts=verdicts)
    return Motion(provenance, estimates, verdicts)


def load_motion(path: str | Path, model: Model | None = None) -> Motion:
    """Read a motion file; given a ``model``, refuse a file that another model made."""
    with open_artifact(Path(path), "motion") as file:
        verdicts = read_record(file["verdicts"], Verdicts) if "verdicts" in file else None
        motion = Motion(read_record(file, Provenance), read_record(file["estimates"], Estimates), verdicts)
    if model and (maker := motion.provenance.inputs["model"]) != (given := model.provenance.identity):
        cause = f"it was inferred with model {maker[:12]}, not with the given model {given[:12]}"
        raise InputError(path, cause, "Give the model that made it, or run gpmotion infer again")
    return motion
