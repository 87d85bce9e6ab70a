"""Files of every released format open whole. Those beside this test were written once: never remake them.

To keep format 2's small, they were compressed, their dense fields rounded and the truth's timeline cut short.
"""

from pathlib import Path

import h5py
import numpy as np
import pytest

from gpmotion import load_model, load_motion, reject
from gpmotion.artifacts.evaluation import load_evaluation
from gpmotion.artifacts.model import load_training
from gpmotion.artifacts.truth import load_truth
from gpmotion.files.hdf5 import FORMAT_VERSION

FOLDERS = [Path(__file__).with_name(f"format-{version}") for version in range(1, FORMAT_VERSION + 1)]
LOADERS = {
    "model.h5": lambda path: vars(load_model(path)) | {"training": load_training(path)},
    "gated.h5": lambda path: vars(load_motion(path)),
    "evaluation.h5": lambda path: vars(load_evaluation(path)),
    "truth.h5": lambda path: {"truth": load_truth(path)},
}


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
@pytest.mark.parametrize("name", LOADERS)
def test_every_stored_array_is_loaded(folder, name):
    groups, stored = LOADERS[name](folder / name), {}
    with h5py.File(folder / name) as file:
        file.visititems(lambda key, item: stored.update({key: item[()]} if hasattr(item, "shape") else {}))
    assert len(stored) >= 10
    for key, values in stored.items():
        group, *attributes = key.split("/")
        loaded = groups[group]
        for attribute in attributes:
            renamed = {stored: name for name, stored in getattr(loaded, "STORED_AS", {}).items()}
            loaded = getattr(loaded, renamed.get(attribute, attribute))
        np.testing.assert_array_equal(loaded, values)


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_stored_files_still_go_through_the_gate(folder, tmp_path):
    gated = reject(folder / "model.h5", folder / "gated.h5", tmp_path / "gated.h5")
    shifted = gated.estimates.time_s > 0.52
    assert gated.verdicts.accepted[~shifted].any() and not gated.verdicts.accepted[shifted].any()
