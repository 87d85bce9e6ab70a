from functools import cache
from typing import Any, NamedTuple

import pytest

from tests.mrd.conftest import fresh
from tests.mrd.scans import read, write
from tests.sequences import scans

__all__ = ["fresh"]
MAKERS = {
    "one-navigator": scans.phyllotaxis,
    "stack-of-stars": scans.stack,
    "radial": scans.radial,
    "centre-out": scans.centre_out,
}


class Case(NamedTuple):
    name: str
    readouts: list
    path: Any
    scan: Any


@pytest.fixture(scope="session")
def cases(tmp_path_factory):
    """From a sequence's name to a plain scan of it."""

    @cache
    def make(name):
        readouts = scans.played(MAKERS[name]())
        path = write(tmp_path_factory.mktemp(name) / "scan.h5", readouts, scans.XML)
        return Case(name, readouts, path, read(path))

    return make


@pytest.fixture(params=["one-navigator", "stack-of-stars", "radial"])
def case(request, cases):
    return cases(request.param)
