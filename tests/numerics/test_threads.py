import os
import subprocess
import sys

import pytest

from gpmotion.numerics.threads import ahead

LIMIT, LOAD = "limit_threads(2)", "import numpy, SimpleITK"
REPORT = (
    "print({each['num_threads'] for each in threadpool_info() if each['user_api'] == 'blas'},"
    " SimpleITK.ProcessObject.GetGlobalDefaultNumberOfThreads(), n_threads())"
)


@pytest.mark.parametrize("steps", [(LIMIT, LOAD), (LOAD, LIMIT)])
def test_the_limit_holds_whenever_it_is_set_and_blas_keeps_to_one_thread(steps, monkeypatch):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS"):
        monkeypatch.setenv(name, "4")
    imports = "from gpmotion.numerics.threads import *; from threadpoolctl import threadpool_info"
    script = "; ".join([imports, *steps, REPORT])
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "{1} 2 2\n"


@pytest.mark.parametrize("threads", ["1", "2"])
def test_work_ahead_is_done_once_and_its_failure_is_not_lost(monkeypatch, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", threads)
    done = []
    result, failing = ahead(lambda: done.append(1) or 42), ahead(lambda: 1 / 0)
    assert (result(), result(), done) == (42, 42, [1])
    with pytest.raises(ZeroDivisionError):
        failing()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_process_gets_waiting_threads_of_its_own():
    script = """
import os, signal
from gpmotion.numerics.threads import at_once
done = []
at_once(done.append, [1, 2])
if not os.fork():
    signal.alarm(20)
    at_once(done.append, [3, 4])
    print(sorted(done), flush=True)
    os._exit(0)
os.wait()
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[1, 2, 3, 4]\n"
