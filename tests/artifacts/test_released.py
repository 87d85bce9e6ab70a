"""Files of every released format open whole. Those beside this test were written once: never remake them.

From format 2 on, they were compressed, their dense fields rounded and the truth's timeline cut short.
"""

from pathlib import Path

import h5py
import numpy as np
import pytest

from gpmotion import infer, load_model, load_motion, reject
from gpmotion.artifacts.evaluation import load_evaluation
from gpmotion.artifacts.model import load_training
from gpmotion.artifacts.truth import load_truth
from gpmotion.core.reasons import Reason
from gpmotion.files.hdf5 import FORMAT_VERSION
from gpmotion.stages.simulate import simulate
from tests.tracking.following import dynamics_of, follow, simulated_lesion

FOLDERS = [Path(__file__).with_name(f"format-{version}") for version in range(1, FORMAT_VERSION + 1)]
LOADERS = {
    "model.h5": lambda path: vars(load_model(path)) | {"training": load_training(path)},
    "gated.h5": lambda path: vars(load_motion(path)),
    "evaluation.h5": lambda path: vars(load_evaluation(path)),
    "truth.h5": lambda path: {"truth": load_truth(path)},
}


STACK = FOLDERS[1] / "stack-of-stars"
FILES = [*(folder / name for folder in FOLDERS for name in LOADERS), STACK / "model.h5"]


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_every_stored_array_is_loaded(path):
    groups, stored = LOADERS[path.name](path), {}
    with h5py.File(path) as file:
        file.visititems(lambda key, item: stored.update({key: item[()]} if hasattr(item, "shape") else {}))
    assert len(stored) >= 10
    for key, values in stored.items():
        group, *attributes = key.split("/")
        loaded = groups[group]
        for attribute in attributes:
            renamed = {stored: name for name, stored in getattr(loaded, "STORED_AS", {}).items()}
            loaded = getattr(loaded, renamed.get(attribute, attribute))
        if key == "slow_changes/bend":  # loading may add a first row
            loaded = loaded[-len(values) :]
        np.testing.assert_array_equal(loaded, values)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_stored_files_still_go_through_the_gate(folder, tmp_path):
    gated = reject(folder / "model.h5", folder / "gated.h5", tmp_path / "gated.h5")
    shifted = gated.estimates.time_s > 0.52
    assert gated.verdicts.accepted[~shifted].any() and not gated.verdicts.accepted[shifted].any()


@pytest.fixture(scope="module")
def shifting(tmp_path_factory):
    """The subject of the stored models, who shifts by 6 mm after 4 s."""
    subject = {"matrix": 16, "coils": 2, "snr": 60, "realism": "hardware,heartbeat"}
    folder = tmp_path_factory.mktemp("shifting")
    return simulate(folder, mode="navigators", pattern="bulk", duration_s=8, **subject)


@pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
def test_a_stored_model_of_triplets_still_follows_breathing_and_notices_a_shift(folder, shifting):
    model = load_model(folder / "model.h5")
    lesion = simulated_lesion(model, shifting.truth)
    found = follow(model, dynamics_of(model, shifting.scan), *lesion, tolerance_mm=4)  # the voxels are 19 mm
    assert np.ptp(found.true_mm[:, 2]) > 10
    before = found.between(0, 4)
    assert found.error_mm[before].mean() < 2 and found.accepted[before].mean() > 0.5
    assert set(found.reason[found.between(4.05, 4.4)]) == {Reason.BULK_SHIFT}
    assert found.error_mm[found.accepted].max() < 4


def test_a_stored_model_of_runs_still_tracks_its_subject(tmp_path):
    scan, truth, _ = simulate(tmp_path, sequence="stack-of-stars", matrix=16, coils=2, snr=80, duration_s=5)
    found = infer(STACK / "model.h5", scan, tmp_path / "motion.h5").estimates
    height_mm = load_truth(truth).lesion_path_mm(found.time_s)[:, 2]
    assert np.corrcoef(found.mean[:, 0], height_mm)[0, 1] < -0.95
