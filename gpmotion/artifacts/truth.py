"""The truth file: the motion that ``simulate`` put into a scan.

Tissue at x in the resting phantom is at ``pose_t(x + Σ_k basis_k(x) weight_k(t)) + shift(t)`` at time t. Each
weight is a product of powers of waveforms: the two of breathing, and any that ``--realism`` adds.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import numpy as np

from gpmotion.core.arrays import Array, Unit, since
from gpmotion.core.geometry import Grid
from gpmotion.files.hdf5 import Provenance, content_identity, open_artifact, read_record, write_artifact


@dataclass(frozen=True, eq=False)
class Poses:
    """Rigid movements, which take p to ``pivot + turn (p − pivot) + shift``."""

    time_s: Annotated[Array, Unit("s")]
    """(n,) close enough for linear interpolation. The first pose holds before them, and the last after."""
    shift_mm: Annotated[Array, Unit("mm")]
    """(n, 3) LPS."""
    turn: Annotated[Array, Unit("1")]
    """(n, 3, 3) rotation matrices."""
    pivot_mm: Annotated[Array, Unit("mm")]
    """(3,) LPS."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """What the subject did during one scan."""

    measurement: str
    """SHA-256 of the scan's measurement ID."""
    time_s: Annotated[Array, Unit("s")]
    """(n,) close enough for linear interpolation."""
    waveforms: Annotated[Array, Unit("1")]
    """(n, n_waveforms) first abdomen and chest: 0 at rest, 1 at the top of a typical breath."""
    shift_mm: Annotated[Array, Unit("mm")]
    """(3,) LPS bulk shift, from ``shift_time_s`` on."""
    shift_time_s: float
    poses: Poses | None = since(2, None)
    """Of ``--move`` and ``--cough``."""

    def waveforms_at(self, time_s: Array) -> Array:
        """(n, n_waveforms) at (n,) times."""
        return _interpolate(time_s, self.time_s, self.waveforms)

    def shift_at(self, time_s: Array) -> Array:
        """(n, 3) mm of bulk shift at (n,) times."""
        return np.outer(time_s >= self.shift_time_s, self.shift_mm)

    def rigid_at(self, time_s: Array) -> tuple[Array, Array]:
        """Pose and bulk shift take p to ``turn p + offset``: the (n, 3, 3) turn and (n, 3) offset in mm."""
        if self.poses is None:
            return np.tile(np.eye(3), (len(time_s), 1, 1)), self.shift_at(time_s)
        poses = self.poses
        turn = _interpolate(time_s, poses.time_s, poses.turn.reshape(-1, 9)).reshape(-1, 3, 3)
        shift_mm = _interpolate(time_s, poses.time_s, poses.shift_mm) + self.shift_at(time_s)
        return turn, poses.pivot_mm - turn @ poses.pivot_mm + shift_mm

    def carry(self, time_s: Array, position_mm: Array) -> Array:
        """(n, m, 3) where pose and bulk shift put (m, 3) or (n, m, 3) positions at (n,) times."""
        turn, offset_mm = self.rigid_at(time_s)
        return position_mm @ turn.swapaxes(1, 2) + offset_mm[:, None]


@dataclass(frozen=True, eq=False)
class Truth:
    """The resting phantom and its motion, on the scan's grid."""

    grid: Grid
    subject: str
    """Equal for scans of one anatomy on one grid, with the same realism."""
    image: Annotated[Array, Unit("a.u.")]
    """(*grid.shape) magnitude with the slab profile, without coils or noise; liver is about 1."""
    solid: Annotated[Array, Unit("1")]
    """(*grid.shape) bool: neither lung, gas nor air."""
    moving: Annotated[Array, Unit("1")]
    """(*grid.shape) bool: solid tissue that moves at least half as far as the diaphragm. The EPE mask."""
    basis: Annotated[Array, Unit("mm")]
    """(k, *grid.shape, 3) float32."""
    powers: Annotated[Array, Unit("1")]
    """(k, n_waveforms) exponents of the waveforms in each weight."""
    lesion_mm: Annotated[Array, Unit("mm")]
    """(3,) LPS centre of the lesion at rest."""
    lesion_basis: Annotated[Array, Unit("mm")]
    """(k, 3)"""
    timeline: Timeline
    training: Timeline
    """That of the same subject's interleaved scan of normal breathing."""
    waveform_names: list[str] = since(2, ["abdomen", "chest"])
    kindred_subjects: list[str] | None = since(2, None)
    """``subject`` without organ drift or the effects that come after training. This basis moves them too."""
    training_without_drift: str | None = since(2, None)
    """The measurement of the training scan if that was simulated without organ drift."""

    def weights(self, waveforms: Array) -> Array:
        """(..., k) for (..., n_waveforms) waveforms."""
        return np.prod(waveforms[..., None, :] ** self.powers, axis=-1)

    def field_mm(self, time_s: float) -> Array:
        """(*grid.shape, 3) displacement of the resting phantom at one time of the scan."""
        times, rest_mm = np.array([time_s]), self.grid.positions_mm()
        weights = self.weights(self.timeline.waveforms_at(times))[0].astype(np.float32)
        deformed_mm = (rest_mm + np.tensordot(weights, self.basis, 1)).reshape(-1, 3)
        return self.timeline.carry(times, deformed_mm).reshape(rest_mm.shape) - rest_mm

    def positions_mm(self, time_s: Array, rest_mm: Array, basis: Array) -> Array:
        """(n, m, 3) at (n,) times of the scan, of tissue at rest at (m, 3) with a (k, m, 3) basis."""
        weights = self.weights(self.timeline.waveforms_at(time_s))
        return self.timeline.carry(time_s, rest_mm + np.tensordot(weights, basis, 1))

    def lesion_path_mm(self, time_s: Array) -> Array:
        """(n, 3) LPS centre of the lesion at (n,) times of the scan."""
        return self.positions_mm(time_s, self.lesion_mm[None], self.lesion_basis[:, None])[:, 0]

    def mean_positions_mm(self, timeline: Timeline, time_s: Array, rest_mm: Array, basis: Array) -> Array:
        """(m, 3) the mean of :meth:`positions_mm` over (n,) times of any of the subject's timelines."""
        turn, offset_mm = timeline.rigid_at(time_s)
        turns = np.tensordot(self.weights(timeline.waveforms_at(time_s)).T, turn, 1) / len(time_s)
        return rest_mm @ turn.mean(axis=0).T + np.einsum("kij,kmj->mi", turns, basis) + offset_mm.mean(axis=0)

    def timelines(self) -> list[Timeline]:
        """All that this truth describes: the training scan, this one, and the former without drift."""
        if not self.training_without_drift or "drift" not in self.waveform_names:
            return [self.training, self.timeline]
        waveforms = self.training.waveforms * (np.array(self.waveform_names) != "drift")
        undrifted = replace(self.training, measurement=self.training_without_drift, waveforms=waveforms)
        return [self.training, self.timeline, undrifted]

    def timeline_of(self, other: "Truth") -> Timeline | None:
        """Another scan's timeline in this truth's waveforms, or ``None`` if it shows another subject."""
        if other.subject not in (self.subject, *(self.kindred_subjects or ())):
            return None
        shared = np.array(other.waveform_names)[:, None] == np.array(self.waveform_names)
        return replace(other.timeline, waveforms=other.timeline.waveforms @ shared)


def _interpolate(time_s: Array, known_s: Array, values: Array) -> Array:
    return np.stack([np.interp(time_s, known_s, column) for column in values.T], axis=-1)


def save_truth(path: Path, truth: Truth) -> None:
    """Write a truth file."""
    provenance = Provenance(content_identity(truth), {"measurement": truth.timeline.measurement}, None)
    write_artifact(path, "truth", provenance, truth=truth)


def load_truth(path: str | Path) -> Truth:
    """Read a truth file."""
    with open_artifact(Path(path), "truth") as file:
        return read_record(file["truth"], Truth)


def truth_identity(path: Path) -> str:
    """The identity that a truth file records."""
    with open_artifact(path, "truth") as file:
        return read_record(file, Provenance).identity
