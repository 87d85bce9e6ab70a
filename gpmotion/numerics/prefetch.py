"""Running an iterator ahead in a forked process, for work that would hold Python's lock in a thread."""

import gc
import logging
import os
import pickle
import signal
import traceback
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from queue import Queue
from threading import Thread
from typing import IO, NoReturn, TypeVar

from gpmotion.core.errors import GpmotionError
from gpmotion.numerics.threads import n_threads

Item = TypeVar("Item")

_ITEM, _RECORD, _ERROR, _END = range(4)
_PIPE_BYTES, _DEPTH = 1 << 20, 16


@contextmanager
def prefetched(items: Iterable[Item], task: str) -> Iterator[Iterator[Item]]:
    """The same items, log records and exception, in the same order. All of them must pickle.

    Whatever else iterating changes stays in the process, which an error message names by its ``task``. If
    only one thread is allowed, or forking is unsafe or fails, the items are made here as they are asked for.
    """
    with ExitStack() as stack:
        source = iter(items)
        if n_threads() > 1 and _is_only_thread():
            with suppress(OSError):
                source = _received(_fork(source, stack), task)
        yield source


def _is_only_thread() -> bool:
    """As far as Linux shows. A fork would copy the locks of other threads, and nobody would release them."""
    tasks = Path("/proc/self/task")
    return tasks.is_dir() and len(list(tasks.iterdir())) == 1


def _fork(items: Iterator[object], stack: ExitStack) -> IO[bytes]:
    import fcntl  # which Windows lacks

    reading, writing = map(os.fdopen, os.pipe(), ("rb", "wb"))
    stack.enter_context(reading)
    with suppress(OSError):
        fcntl.fcntl(writing, fcntl.F_SETPIPE_SZ, _PIPE_BYTES)
    # The child keeps these blocked: the parent alone handles them, and then ends the child.
    handled = [each for each in signal.valid_signals() if callable(signal.getsignal(each))]
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, handled)
    try:
        if not (child := os.fork()):
            _produce(items, reading, writing)
        stack.callback(_stop, child)
    finally:
        writing.close()
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
    return reading


def _stop(child: int) -> None:
    with suppress(ProcessLookupError, ChildProcessError):  # if SIGCHLD is ignored, it needs no waiting for
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)


def _produce(items: Iterator[object], reading: IO[bytes], writing: IO[bytes]) -> NoReturn:
    """The child's side. It must neither return to its parent's code nor clean up its parent's objects.

    A pipe holds a megabyte at most, so further messages wait in a queue, from which a thread writes them.
    """
    waiting: Queue[bytes] = Queue(_DEPTH)

    def send(kind: int, content: object) -> None:
        waiting.put(pickle.dumps((kind, content), pickle.HIGHEST_PROTOCOL))

    def forward(_: logging.Logger, record: logging.LogRecord) -> None:
        """In place of every logger's filters and handlers, which run in the parent."""
        record.msg, record.args, record.exc_info = logging.Formatter().format(record), None, None
        send(_RECORD, record)

    def write() -> NoReturn:
        try:
            while message := waiting.get():
                writing.write(message)
                writing.flush()
        finally:
            os._exit(0)

    try:
        gc.freeze()
        reading.close()  # so that writing fails if the parent is killed
        logging.Logger.handle = forward  # type: ignore[method-assign, assignment]
        (writer := Thread(target=write)).start()
        try:
            for item in items:
                send(_ITEM, item)
            send(_END, None)
        except Exception as error:
            if not isinstance(error, GpmotionError):
                error.add_note(traceback.format_exc())
            send(_ERROR, error)
        waiting.put(b"")
        writer.join()
    finally:
        os._exit(0)


def _received(pipe: IO[bytes], task: str) -> Iterator[Item]:
    while True:
        try:
            kind, content = pickle.load(pipe)
        except (EOFError, pickle.UnpicklingError):
            cause = f"the process that {task} was killed or crashed"
            raise GpmotionError(f"{cause}. Try again; --threads 1 does without it.") from None
        if kind == _ITEM:
            yield content
        elif kind == _RECORD:
            logging.getLogger(content.name).handle(content)
        elif kind == _ERROR:
            raise content
        else:
            return
