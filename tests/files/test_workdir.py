from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from gpmotion.core.errors import InputError
from gpmotion.files.workdir import WorkDir

IMAGE = (np.arange(24).reshape(2, 3, 4) * (1 + 2j)).astype(np.complex64).T


def test_work_is_found_again_under_its_own_key_only(tmp_path):
    WorkDir(tmp_path / "new/work", "scan A").save("bin-0", IMAGE)
    again = WorkDir(tmp_path / "new/work", "scan A")
    np.testing.assert_array_equal(again.load("bin-0"), IMAGE, strict=True)
    assert again.load("bin-0").flags.writeable
    assert again.load("bin-1") is None
    assert WorkDir(tmp_path / "new/work", "scan B").load("bin-0") is None


def test_without_a_folder_nothing_is_kept():
    work = WorkDir(None, "key")
    work.save("bin-0", IMAGE)
    assert work.load("bin-0") is None


def test_damaged_or_misplaced_work_is_not_taken(tmp_path, caplog):
    work, other = WorkDir(tmp_path, "key"), WorkDir(tmp_path, "other key")
    work.save("bin-0", IMAGE)
    whole = (work.folder / "bin-0.npy").read_bytes()
    flipped = whole[:200] + bytes([whole[200] ^ 1]) + whole[201:]
    cases = [(work, "bin-0", content) for content in (b"", whole[:-1], flipped)]
    for where, name, content in [*cases, (work, "bin-1", whole), (other, "bin-0", whole)]:
        (where.folder / f"{name}.npy").write_bytes(content)
        assert where.load(name) is None
    assert caplog.text.count("computing it again") == 5


def test_jobs_that_save_the_same_name_never_see_half_of_it(tmp_path):
    def job(number):
        work = WorkDir(tmp_path, "key")
        work.save("maps", np.full(20_000, number))
        return len(np.unique(work.load("maps"))), work.load("maps").size

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(job, range(16))) == {(1, 20_000)}
    assert [path.name for path in tmp_path.glob("*/*")] == ["maps.npy"]


def test_a_file_is_refused_as_a_work_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="work folder"):
        WorkDir(tmp_path / "file", "key")
