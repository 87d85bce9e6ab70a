"""Runs the command line in forks of one process that has its libraries loaded, which takes seconds.

Each line of its input is a job in JSON, and is answered by the exit status. It ends with its input.
"""

import atexit
import gc
import json
import os
import runpy
import sys
from importlib import import_module

_LOADED = ("report.page", "tracking.spokes", "fitting.registration")
_status = []


@atexit.register  # first, so that it runs after all others
def _leave():
    """Taking the libraries apart would take a fork longer than most commands do."""
    if _status:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(_status[0])


def _load():
    import numpy as np
    from gpmotion.cli.app import COMMANDS, build_app

    from gpmotion.numerics.filters import uniform

    build_app()
    for name in (*_LOADED, *(f"stages.{each}" for each in COMMANDS)):
        import_module(f"gpmotion.{name}")
    uniform(np.ones(3), 3)  # Numba loads half of itself on the first call
    gc.freeze()


def _become(arguments, folder, environment, files):
    for descriptor, path in enumerate([os.devnull, *files]):
        os.dup2(os.open(path, os.O_WRONLY if descriptor else os.O_RDONLY), descriptor)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:] = arguments
    try:
        runpy.run_module("gpmotion", run_name="__main__", alter_sys=True)
        sys.exit()
    except SystemExit as end:
        _status.append(end.code or 0)
        raise


if __name__ == "__main__":
    gc.disable()
    _load()
    gc.enable()
    for line in sys.stdin:
        if not (child := os.fork()):
            _become(*json.loads(line))
        os.write(1, b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
    _status.append(0)
