"""Each case runs in an interpreter of its own, since pytest's has threads and so would never fork."""

import os
import subprocess
import sys
from textwrap import dedent

import pytest

from tests.processes import eventually, is_running

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

PRELUDE = """
import logging, os, random, signal, sys, threading
from gpmotion.core.errors import GpmotionError, InputError
from gpmotion.numerics.prefetch import prefetched
signal.signal(signal.SIGPIPE, signal.SIG_DFL)
def makers():
    while True:
        yield os.getpid()
"""


def output(script, threads=2, status=0):
    command = [sys.executable, "-W", "error", "-c", PRELUDE + dedent(script)]
    environment = os.environ | {"OMP_NUM_THREADS": str(threads)}
    done = subprocess.run(command, capture_output=True, text=True, env=environment, timeout=60)
    assert (done.returncode, done.stderr) == (status, "")
    return done.stdout.splitlines()


def test_items_of_any_size_arrive_whole_and_in_order():
    script = """
        def items():
            rng = random.Random(0)
            yield from (rng.randbytes(size) for size in [0, 1, 1 << 18, 20_000_003, *range(0, 300_000, 1499)])
        with prefetched(items(), "counts") as found:
            print(list(found) == list(items()))
    """
    assert output(script) == ["True"]


@pytest.mark.parametrize(
    ("before", "threads", "is_forked"),
    [
        ("", 2, True),
        ("signal.signal(signal.SIGCHLD, signal.SIG_IGN)", 2, True),
        ("", 1, False),
        ("threading.Thread(target=threading.Event().wait, daemon=True).start()", 2, False),
        ("os.fork = lambda: os.close(-1)", 2, False),
    ],
    ids=["plain", "children ignored", "one thread allowed", "another thread", "fork fails"],
)
def test_it_forks_only_where_it_may_and_leaves_nothing_behind(before, threads, is_forked):
    script = f"""
        {before}
        files = os.listdir("/proc/self/fd")
        with prefetched(makers(), "counts") as found:
            maker = next(found)
        print(maker != os.getpid(), os.path.exists(f"/proc/{{maker}}"), os.listdir("/proc/self/fd") == files)
    """
    assert output(script, threads) == [f"{is_forked} {not is_forked} True"]


def test_log_records_and_an_error_come_once_and_in_their_place():
    script = """
        seen, handler = [], logging.Handler()
        handler.emit = lambda record: seen.append(f"{record.levelname} {record.getMessage()}")
        logging.getLogger().addHandler(handler)
        logging.getLogger("gpmotion.mrd").addHandler(logging.StreamHandler(sys.stdout))
        def items():
            yield "first"
            logging.getLogger("gpmotion.mrd").warning("%s of %d", "100%", 7)
            yield "second"
            raise InputError("scan.h5", "it ends", "Copy it")
        try:
            with prefetched(items(), "counts") as found:
                for item in found:
                    seen.append(item)
        except InputError as error:
            print(*seen, error.remedy, sep="\\n")
    """
    assert output(script) == ["100% of 7", "first", "WARNING 100% of 7", "second", "Copy it"]


def test_a_bug_keeps_its_traceback():
    script = """
        def faulty_items():
            yield 1 / 0
        try:
            with prefetched(faulty_items(), "counts") as found:
                list(found)
        except ZeroDivisionError as error:
            print("in faulty_items" in error.__notes__[0])
    """
    assert output(script) == ["True"]


@pytest.mark.parametrize("size", [1, 30_000_000], ids=["between items", "inside one"])
def test_a_killed_process_is_an_error_and_not_the_end(size):
    script = f"""
        try:
            with prefetched(((each, bytes({size})) for each in makers()), "counts") as found:
                os.kill(next(found)[0], signal.SIGKILL)
                list(found)
        except GpmotionError as error:
            print(error)
    """
    assert output(script)[0].startswith("the process that counts was killed or crashed")


def test_a_signal_to_both_processes_is_handled_once():
    script = """
        os.setsid()
        signal.signal(signal.SIGTERM, lambda *_: print("handled", flush=True))
        with prefetched(makers(), "counts") as found:
            os.killpg(0, signal.SIGTERM)
            print(len({next(found) for _ in range(500)}))
    """
    assert output(script) == ["handled", "1"]


def test_the_process_does_not_outlive_a_killed_parent():
    script = """
        with prefetched(makers(), "counts") as found:
            print(next(found), flush=True)
            os.kill(os.getpid(), signal.SIGKILL)
    """
    (maker,) = output(script, status=-9)
    assert eventually(lambda: not is_running(int(maker)))
