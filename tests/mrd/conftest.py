import itertools

import pytest

from tests.mrd.scans import read, scan, write


@pytest.fixture
def fresh(tmp_path):
    """Returns a new path on each call."""
    numbers = itertools.count()
    return lambda suffix=".h5": tmp_path / f"scan{next(numbers)}{suffix}"


@pytest.fixture(scope="session")
def base(tmp_path_factory):
    """Two periods of 31 readouts, as read from a plain file."""
    return read(write(tmp_path_factory.mktemp("base") / "scan.h5", scan()))


@pytest.fixture(scope="session")
def short_readouts():
    """Just enough spokes for the checks that compare them."""
    return scan(31 * 9)


@pytest.fixture(scope="session")
def short(tmp_path_factory, short_readouts):
    return read(write(tmp_path_factory.mktemp("short") / "scan.h5", short_readouts))


@pytest.fixture(scope="session")
def long_readouts():
    """Over one breath, and enough spokes for every check to tell a near miss."""
    return scan(31 * 30)


@pytest.fixture(scope="session")
def long(tmp_path_factory, long_readouts):
    return read(write(tmp_path_factory.mktemp("long") / "scan.h5", long_readouts))
