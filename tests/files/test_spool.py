"""A spool behaves as the array that it stands for."""

import errno
import os
import shutil
from types import SimpleNamespace

import numpy as np
import pytest

from gpmotion import InputError
from gpmotion.files import spool
from gpmotion.files.spool import Spool, spool_or_array, view

RNG = np.random.default_rng(0)
ROWS = RNG.permutation(20)[:13]


@pytest.fixture
def pair(monkeypatch):
    monkeypatch.setattr(spool, "_BLOCK_BYTES", 500)
    array, spooled = 1j * np.arange(24 * 15, dtype="f4").reshape(24, 3, 5), Spool((24, 3, 5), np.complex64)
    spooled[:] = array
    return view(array, slice(3, 23)), view(spooled, slice(3, 23))


@pytest.mark.parametrize(
    "index",
    [
        np.s_[4], np.s_[-1, :, 2:], np.s_[::3], np.s_[:0], np.s_[:0, :, 1:], np.s_[ROWS],
        np.s_[np.arange(20) % 3 > 0], np.s_[:, :, 1:3], np.s_[ROWS, :, 1:3], np.s_[ROWS, :, ROWS % 5],
        np.s_[ROWS[:, None], :, RNG.integers(5, size=(13, 2))],
    ],
)  # fmt: skip
def test_reading(pair, index):
    np.testing.assert_array_equal(pair[1][index], pair[0][index], strict=True)


@pytest.mark.parametrize("index", [np.s_[4], np.s_[2:9], np.s_[ROWS], np.s_[5:30, :, 1:3]])
def test_writing(pair, index):
    for each in pair:
        each[index] = 1 - 2 * each[index]
    np.testing.assert_array_equal(pair[1][:], pair[0], strict=True)


def test_memory_serves_if_the_array_is_small_or_the_folder_full(monkeypatch):
    assert isinstance(spool_or_array((10, 10), "f4", 399), Spool)
    assert isinstance(spool_or_array((10, 10), "f4", 400), np.ndarray)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=400))
    assert isinstance(spool_or_array((10, 10), "f4", 0), np.ndarray)


def test_a_folder_that_fills_up_is_named(pair, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "pwrite", full)
    with pytest.raises(InputError, match=r"No space.*TMPDIR"):
        pair[1][0] = pair[0][0]
