"""The truth file: the motion that ``simulate`` put into a scan.

Tissue at x in the resting phantom is at ``x + Σ_k basis_k(x) weight_k(t) + shift(t)`` at time t. Each weight
is a product of powers of waveforms: the two of breathing, and any that ``--realism`` adds.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import numpy as np

from gpmotion.core.arrays import Array, Unit, since
from gpmotion.core.geometry import Grid
from gpmotion.files.hdf5 import Provenance, content_identity, open_artifact, read_record, write_artifact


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

    def waveforms_at(self, time_s: Array) -> Array:
        """(n, n_waveforms) at (n,) times."""
        return np.stack([np.interp(time_s, self.time_s, column) for column in self.waveforms.T], axis=-1)

    def shift_at(self, time_s: Array) -> Array:
        """(n, 3) mm at (n,) times."""
        return np.outer(time_s >= self.shift_time_s, self.shift_mm)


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

    def weights(self, waveforms: Array) -> Array:
        """(..., k) for (..., n_waveforms) waveforms."""
        return np.prod(waveforms[..., None, :] ** self.powers, axis=-1)

    def field_mm(self, time_s: float) -> Array:
        """(*grid.shape, 3) displacement of the resting phantom at one time of the scan."""
        times = np.array([time_s])
        weights = self.weights(self.timeline.waveforms_at(times))[0].astype(np.float32)
        return np.tensordot(weights, self.basis, 1) + self.timeline.shift_at(times)[0]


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
