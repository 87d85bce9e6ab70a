"""Shared set-up. The suite runs in two processes, so each keeps to one thread."""

import os
import shutil

import pytest

from gpmotion.threads import limit_threads

limit_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("bart") and not shutil.which("bart"):
        if os.environ.get("GPMOTION_REQUIRE_BART"):
            pytest.fail("BART is required here and was not found")
        pytest.skip("BART is not installed")
