"""Runs the command line in forks of one process that has its libraries loaded, which takes seconds.

Each line of its input is a job in JSON, and is answered by the exit status. It ends with its input.
"""

import gc
import json
import os
import runpy
import sys
from importlib import import_module

import numpy as np

from gpmotion.numerics.filters import uniform

_LOADED = ("cli.app", "stages.evaluate", "stages.export", "stages.simulate", "stages.train", "report.page")


def _become(arguments, folder, environment, files):
    for descriptor, path in enumerate([os.devnull, *files]):
        os.dup2(os.open(path, os.O_WRONLY if descriptor else os.O_RDONLY), descriptor)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv[1:] = arguments
    runpy.run_module("gpmotion", run_name="__main__", alter_sys=True)
    sys.exit()


if __name__ == "__main__":
    for name in _LOADED:
        import_module(f"gpmotion.{name}")
    uniform(np.ones(3), 3)  # Numba loads half of itself on the first call
    gc.freeze()
    for line in sys.stdin:
        if not (child := os.fork()):
            _become(*json.loads(line))
        os.write(1, b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
