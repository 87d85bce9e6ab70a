"""What training computes of the navigators' response to a pose, against the simulator's moved body."""

import numpy as np
import pytest

from gpmotion import load_model
from gpmotion.simulation.movements import turns
from gpmotion.simulation.scanner.renderer import FINENESS, State
from gpmotion.simulation.settings import Settings
from gpmotion.simulation.subject import make_subject
from tests.conftest import TINY

STEP = 2.0  # mm or degrees, to either side
BREATH = 0.3  # about the mean of a scan


@pytest.fixture(scope="module")
def model(tiny):
    return load_model(tiny.model)


@pytest.fixture(scope="module")
def simulated(model):
    """The features along ``SlowChanges.axes``, for a shift and a turn about the grid's centre."""
    subject, encoder = make_subject(Settings(**TINY)), model.encoder
    renderer, pivot_mm = subject.renderer(10), subject.anatomy.cavity.pivot_mm
    radius = np.arange(-TINY["matrix"], TINY["matrix"]) / (2 * TINY["matrix"])

    def features(pose, undone):
        moved = np.r_[0, 0, 0, pose[[5, 3, 4]]]  # the simulator's: roll first, and about the spine
        moved[:3] = turns(moved) @ pivot_mm - pivot_mm + pose[:3]
        rows = renderer.projections(renderer.image(State(BREATH, BREATH, pose=tuple(moved))))
        triplet = []
        for row, back in zip(rows, undone * pose[:3] / subject.grid.spacing_mm, strict=True):
            voxels = (np.arange(row.shape[1]) - row.shape[1] // 2) / FINENESS - back
            triplet.append(row @ np.exp(-2j * np.pi * np.outer(voxels, radius)))
        projections = encoder.projections(np.array(triplet[::-1], np.complex64))
        return model.slow_changes.axes @ (encoder.features(projections) * encoder.scale)

    return features


@pytest.mark.parametrize(
    ("part", "undone", "least_cosine"),
    [
        pytest.param(0, False, 0.9, id="shift left"),
        pytest.param(1, False, 0.9, id="shift back"),
        pytest.param(0, True, 0.7, id="coils that move right"),
        pytest.param(2, True, 0.95, id="coils and slab that move to the feet"),
        pytest.param(3, True, 0.9, id="pitch"),
        pytest.param(4, True, 0.9, id="yaw"),
        pytest.param(5, True, 0.75, id="roll"),
    ],
)
def test_a_computed_response_has_the_simulators_shape_and_size(model, simulated, part, undone, least_cosine):
    """Voxels of 11 mm give the weakest responses, to a roll and to the coils alone, only roughly.

    That to coils which move forward is too weak to be resolved here, and is left out.
    """
    pose, changes = STEP * np.eye(6)[part], model.slow_changes
    true = (simulated(pose, undone) - simulated(-pose, undone)) / (2 * STEP)
    computed = changes.pose[part] + (0 if undone else changes.slide[part])
    assert true @ computed > least_cosine * np.linalg.norm(true) * np.linalg.norm(computed)
    assert np.linalg.norm(computed) == pytest.approx(np.linalg.norm(true), rel=0.3)
