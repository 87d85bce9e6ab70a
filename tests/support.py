"""Helpers that any test may import."""

import atexit
import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import pytest

PUBLIC_DATA = Path(
    os.environ.get("GPMOTION_PUBLIC_DATA") or Path(__file__).resolve().parents[2] / "shared/data"
)
needs_public_data = pytest.mark.skipif(not PUBLIC_DATA.is_dir(), reason="the public data are not here")
GPMOTION = [sys.executable, "-m", "gpmotion"]


@cache
def _forks():
    command, pipe = [sys.executable, "-m", "tests.forks"], subprocess.PIPE
    server = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, cwd=Path(__file__).parents[1])
    atexit.register(server.communicate)
    return server


def _forked(arguments, cwd):
    with tempfile.NamedTemporaryFile("r") as out, tempfile.NamedTemporaryFile("r") as err:
        job = [arguments, str(Path(cwd).resolve()), dict(os.environ), [out.name, err.name]]
        print(json.dumps(job), file=_forks().stdin, flush=True)
        return subprocess.CompletedProcess(arguments, int(_forks().stdout.readline()), out.read(), err.read())


def run(*arguments, status=0, cwd=".", **options):
    """Run the real command line, check its exit status and return the finished process.

    The process is a fork of :mod:`tests.forks`, unless it has ``subprocess``'s options.
    """
    words = list(map(str, arguments))
    if options:
        done = subprocess.run([*GPMOTION, *words], capture_output=True, text=True, cwd=cwd, **options)
    else:
        done = _forked(words, cwd)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done
