"""Work that a second thread can do while the first goes on reading."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from gpmotion.numerics.threads import n_threads

Result = TypeVar("Result")


def aside(work: Callable[[], Result]) -> Callable[[], Result]:
    """Begin ``work``, which must release the GIL. Call what is returned, once, for its result.

    Under a limit of one thread, the work is done only then.
    """
    if n_threads() == 1:
        return work
    pool = ThreadPoolExecutor(1)
    future = pool.submit(work)
    pool.shutdown(wait=False)
    return future.result
