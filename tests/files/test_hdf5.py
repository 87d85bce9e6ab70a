"""A damaged artifact is refused or, where the damage hit padding, read exactly as it was written."""

import dataclasses
import subprocess
import sys
from typing import Annotated

import h5py
import numpy as np
import pytest

from gpmotion.core.arrays import Array, Unit
from gpmotion.core.errors import InputError
from gpmotion.files.hdf5 import (
    Provenance,
    artifact_kind,
    content_identity,
    open_artifact,
    read_record,
    write_artifact,
)


@dataclasses.dataclass
class Record:
    values: Annotated[Array, Unit("mm")]
    single: Annotated[Array, Unit("s")]
    threshold: float = 2.0
    criterion: str = "tolerance"


WRITTEN = Provenance("abc", {"scan": "def"}, None), Record(np.arange(40.0), np.array([1.5]))


def read(path):
    with open_artifact(path, "motion") as file:
        return read_record(file, Provenance), read_record(file["record"], Record)


@pytest.fixture
def path(tmp_path):
    write_artifact(tmp_path / "motion.h5", "motion", WRITTEN[0], record=WRITTEN[1])
    return tmp_path / "motion.h5"


def test_round_trip(path):
    assert content_identity(*read(path)) == content_identity(*WRITTEN)
    assert artifact_kind(path) == "motion"


@pytest.mark.parametrize("value", [b"tolerance", b"def", np.float64(2).tobytes(), np.float64(1.5).tobytes()])
def test_one_changed_bit_in_any_kind_of_value_is_noticed(path, value):
    content = path.read_bytes()
    assert value in content
    path.write_bytes(content.replace(value, bytes([value[0] ^ 1]) + value[1:]))
    with pytest.raises(InputError, match="damaged"):
        read(path)


@pytest.mark.parametrize("damage", [bytes(48), b"\xff" * 48, None], ids=["zeros", "ones", "cut"])
def test_damage_anywhere_is_never_misread(path, damage):
    whole, refused = path.read_bytes(), 0
    for start in range(0, len(whole) - 48, 47):
        path.write_bytes(whole[:start] + (damage + whole[start + 48 :] if damage else b""))
        assert artifact_kind(path) in ("motion", None)
        try:
            assert content_identity(*read(path)) == content_identity(*WRITTEN)
        except InputError:
            refused += 1
    assert refused > 30


def test_a_file_that_is_never_closed_does_not_crash_the_exit(path):
    script = (
        "import ctypes, sys; from gpmotion.files.heaps import open_hdf5\n"
        "ctypes.pythonapi.Py_IncRef(ctypes.py_object(open_hdf5(sys.argv[1])))"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == 0


def test_wrong_kind_newer_version_and_no_file(path):
    with pytest.raises(InputError, match="a motion file where a model"), open_artifact(path, "model"):
        pass
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 99
    for given, cause in [(path, "newer"), (path.parent, "not a file"), (path.with_name("no"), "no such")]:
        with pytest.raises(InputError, match=cause):
            read(given)
