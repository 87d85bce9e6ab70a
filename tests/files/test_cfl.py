import subprocess

import numpy as np
import pytest

from gpmotion.core.errors import InputError
from gpmotion.files.cfl import read_cfl, write_cfl

ARRAY = (np.arange(24) - 2j * np.arange(24) ** 2).reshape(1, 2, 3, 4)


def bart(*arguments):
    return subprocess.run(["bart", *map(str, arguments)], check=True, capture_output=True, text=True).stdout


@pytest.mark.bart
def test_bart_finds_our_values_at_our_indices(tmp_path):
    write_cfl(tmp_path / "a", ARRAY)
    bart("slice", 1, 1, 2, 0, 3, 2, tmp_path / "a", tmp_path / "b")
    assert complex(bart("show", tmp_path / "b").strip().replace("i", "j")) == ARRAY[0, 1, 0, 2]


@pytest.mark.bart
def test_we_find_barts_values_at_its_indices(tmp_path):
    bart("index", 0, 2, tmp_path / "rows")
    bart("index", 2, 3, tmp_path / "columns")
    bart("fmac", tmp_path / "rows", tmp_path / "columns", tmp_path / "product")
    bart("scale", "1+2i", tmp_path / "product", tmp_path / "scaled")
    expected = (1 + 2j) * np.array([[[0, 0, 0]], [[0, 1, 2]]], np.complex64)
    np.testing.assert_array_equal(read_cfl(tmp_path / "scaled"), expected, strict=True)


@pytest.mark.parametrize("name", ["scan.v2", "scan.v2.cfl", "scan.v2.hdr"])
@pytest.mark.parametrize("mapped", [False, True])
def test_either_file_names_the_pair(tmp_path, name, mapped):
    write_cfl(tmp_path / "scan.v2", ARRAY[..., ::2])
    np.testing.assert_array_equal(read_cfl(tmp_path / name, mapped=mapped), ARRAY[..., ::2])


@pytest.mark.parametrize(
    ("header", "cause"),
    [
        (b"# Dimensions\n1 2 3 5\n", "holds 192 bytes"),
        (b"# Dimensions\n99999999 99999999 99999999\n", "holds 192 bytes"),
        (b"# Dimensions\n-2 -12\n", "describe no array"),
        (b"# Dimensions\n", "no whole numbers"),
        (b"\xff\x00 an Analyze header", "no whole numbers"),
        (None, "cannot be read"),
    ],
)
def test_a_bad_pair_is_refused(tmp_path, header, cause):
    write_cfl(tmp_path / "a", ARRAY)
    (tmp_path / "a.hdr").write_bytes(header) if header else (tmp_path / "a.hdr").unlink()
    with pytest.raises(InputError, match=cause):
        read_cfl(tmp_path / "a")
