"""Packed arrays come back exactly, through our reader and through HDF5's own filters."""

import h5py
import numpy as np
import pytest

from gpmotion.files.packed import read_array, write_packed


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        ((2, 64, 64, 64, 3), "f4"),
        ((5, 4, 5, 6, 6), "f4"),
        ((3, 9, 8, 7), "f2"),
        ((9, 8, 7), "?"),
        ((3, 4, 9), ">f4"),
    ],
)
def test_both_readers_give_what_was_written(tmp_path, shape, dtype):
    array = np.random.default_rng(0).integers(-2, 3, shape[::-1]).astype(dtype).T
    with h5py.File(tmp_path / "a.h5", "w") as file:
        write_packed(file, "a", array)
    with h5py.File(tmp_path / "a.h5") as file:
        np.testing.assert_array_equal(read_array(file["a"]), array, strict=True)
        np.testing.assert_array_equal(file["a"][()], array, strict=True)


def test_one_changed_bit_is_noticed(tmp_path):
    path = tmp_path / "a.h5"
    with h5py.File(path, "w") as file:
        dataset = write_packed(file, "a", np.random.default_rng(0).random((8, 8, 8), np.float32))
        chunk = dataset.id.get_chunk_info(0)
    content = bytearray(path.read_bytes())
    content[chunk.byte_offset + chunk.size // 2] ^= 1
    path.write_bytes(content)
    with h5py.File(path) as file, pytest.raises(ValueError, match="inflate"):
        read_array(file["a"])
