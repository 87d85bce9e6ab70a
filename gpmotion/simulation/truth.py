"""The simulated motion in the low-rank form of a truth file."""

import hashlib

import numpy as np
from scipy import ndimage

from gpmotion.artifacts.truth import Timeline, Truth
from gpmotion.core.arrays import Array
from gpmotion.files.hdf5 import content_identity
from gpmotion.simulation.anatomy import Anatomy
from gpmotion.simulation.breathing import Breathing, make_breathing
from gpmotion.simulation.deformation import DIAPHRAGM_MM, Deformation
from gpmotion.simulation.interpolation import look_up
from gpmotion.simulation.renderer import slab_profile
from gpmotion.simulation.settings import Settings
from gpmotion.simulation.subject import Subject
from gpmotion.simulation.traces import Recording

_STEP_S = 0.02
_TRAINING_S = 1800.0  # how much of the training scan's breathing a test scan's truth keeps


def measurement_id(subject: Subject, breathing: Breathing) -> str:
    """Equal for scans in which the same subject moves in the same way, for as long as both last."""
    course = None if breathing.pattern == "normal" else (breathing.onset_s, breathing.duration_s)
    first_breaths = np.round(breathing.normal(np.arange(0, 60, 0.25)), 6) + 0.0
    digest = content_identity(subject.identity, first_breaths, breathing.pattern, course, breathing.shift_mm)
    return f"gpmotion-simulation-{digest[:24]}"


def make_truth(
    settings: Settings, subject: Subject, breathing: Breathing, recording: Recording | None
) -> Truth:
    """Sample the subject and its motion on the scan's grid."""
    grid, anatomy = subject.grid, subject.anatomy
    training_s = min(_TRAINING_S, recording.duration_s) if recording else _TRAINING_S
    training = make_breathing(Settings(seed=settings.seed, duration_s=training_s), recording)
    timelines = [_timeline(subject, each) for each in (breathing, training)]

    rest_mm = np.vstack([grid.positions_mm().reshape(-1, 3) - grid.centre_mm, anatomy.lesion_mm])
    abdomen = np.concatenate([timeline.waveforms[:, 0] for timeline in timelines])
    powers, basis = _polynomial(subject.deformation, rest_mm, min(abdomen.min(), 0), max(abdomen.max(), 1))
    excursion_mm = np.linalg.norm(basis[:, :-1].sum(axis=0), axis=-1).reshape(grid.shape)

    index = anatomy.canvas.to_index(rest_mm[:-1]).T
    solid = _solid(anatomy, rest_mm[:-1]).reshape(grid.shape)
    blur = np.sqrt(max((grid.spacing_mm.min() / anatomy.canvas.spacing_mm) ** 2 - 2, 0) / 12)
    image = ndimage.map_coordinates(
        ndimage.gaussian_filter(anatomy.image, blur), index, order=1, mode="nearest"
    )
    image = image.reshape(grid.shape)
    for axis, voxels in enumerate(np.indices(grid.shape, sparse=True)):
        position_mm = (voxels.ravel() - grid.shape[axis] // 2) * grid.spacing_mm[axis]
        image *= slab_profile(grid, axis, position_mm).reshape(voxels.shape)
    return Truth(
        grid=grid,
        subject=subject.identity,
        image=image,
        solid=solid,
        moving=solid & (excursion_mm >= DIAPHRAGM_MM / 2),
        basis=basis[:, :-1].reshape(-1, *grid.shape, 3),
        powers=powers,
        lesion_mm=anatomy.lesion_mm + grid.centre_mm,
        lesion_basis=basis[:, -1],
        timeline=timelines[0],
        training=timelines[1],
    )


def _solid(anatomy: Anatomy, rest_mm: Array) -> Array:
    """(n,) at (n, 3) positions. Lung at the sliding surface must not count as the solid wall beside it."""
    canvas = anatomy.canvas
    index = canvas.to_index(rest_mm)
    share = look_up(anatomy.solid[..., None].astype(np.float32), index)[:, 0]
    depth_mm = anatomy.cavity.depth_mm(*rest_mm.T[:2].astype(np.float32))
    return share > np.where((depth_mm > 0) & (depth_mm < canvas.spacing_mm), 0.999, 0.5)


def _timeline(subject: Subject, breathing: Breathing) -> Timeline:
    """It runs on for a second and more past the scan, as far as a forecast can look."""
    time_s = np.arange(0, breathing.duration_s + 1.5, _STEP_S)
    measurement = hashlib.sha256(measurement_id(subject, breathing).encode()).hexdigest()
    waveforms = breathing.waveforms(time_s).astype(np.float32)
    return Timeline(measurement, time_s, waveforms, np.array(breathing.shift_mm), breathing.shift_time_s)


def _polynomial(deformation: Deformation, rest_mm: Array, low: float, high: float) -> tuple[Array, Array]:
    """The (k, 2) powers and (k, n, 3) fields of displacement as a polynomial in the two waveforms.

    Displacement is exactly linear in the chest waveform. In the abdominal one it is fitted at Chebyshev nodes
    between ``low`` and ``high``.
    """
    degree = int(np.ceil(1.5 + high - low))
    nodes = (high + low + (high - low) * np.cos(np.pi * (np.arange(degree + 2) + 0.5) / (degree + 2))) / 2
    exponents = np.arange(degree + 1)
    fits = [
        np.linalg.pinv(nodes[:, None] ** each).astype(np.float32) for each in (exponents[1:], exponents[:-1])
    ]
    basis = np.zeros((2 * degree, len(rest_mm), 3), np.float32)
    for node, abdomen in enumerate(nodes):
        without, per_chest = deformation.linear_in_chest(rest_mm, abdomen)
        for term in range(degree):
            basis[term] += fits[0][term, node] * without
            basis[degree + term] += fits[1][term, node] * per_chest
    return np.array([(a, 0) for a in exponents[1:]] + [(a, 1) for a in exponents[:-1]]), basis
