"""Helpers that any test may import."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

PUBLIC_DATA = Path(
    os.environ.get("GPMOTION_PUBLIC_DATA") or Path(__file__).resolve().parents[2] / "shared/data"
)
needs_public_data = pytest.mark.skipif(not PUBLIC_DATA.is_dir(), reason="the public data are not here")
GPMOTION = [sys.executable, "-m", "gpmotion"]


def run(*arguments, status=0, **options):
    """Run the real command line, check its exit status and return the finished process."""
    done = subprocess.run([*GPMOTION, *map(str, arguments)], capture_output=True, text=True, **options)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done
