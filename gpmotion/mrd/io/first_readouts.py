"""A first look at a scan's readouts: enough of them to settle how the rest are to be read."""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from gpmotion.core.config.scan import ScanOptions
from gpmotion.core.errors import InputError
from gpmotion.mrd.io.acquisition import Acquisition
from gpmotion.mrd.io.clock import ticks_between
from gpmotion.mrd.io.header import Header

_READOUTS = 2048  # ten seconds: dozens of dynamics, even after a run-up
_BYTES = 256 << 20  # bounds the memory for many coils
_SIEMENS_TICK_S = 2.5e-3


def previews(source: str, readouts: Iterable[Acquisition]) -> Iterator[list[Acquisition]]:
    """Successive runs of signal readouts, each without those of other coils than its majority's."""
    run: list[Acquisition] = []
    n_bytes = n_runs = 0
    for acquisition in readouts:
        if acquisition.is_signal:
            run.append(acquisition)
            n_bytes += acquisition.data.nbytes
            if len(run) == _READOUTS or n_bytes > _BYTES:
                yield _majority(run)
                run, n_bytes, n_runs = [], 0, n_runs + 1
    if run:
        yield _majority(run)
    elif not n_runs:
        raise InputError(
            source, "it holds no readouts with samples, apart from noise", "Convert the scan again"
        )


def _majority(run: list[Acquisition]) -> list[Acquisition]:
    n_coils = Counter(len(each.data) for each in run).most_common(1)[0][0]
    return [each for each in run if len(each.data) == n_coils]


def usual_pose(preview: list[Acquisition]) -> bytes:
    return Counter(each.pose for each in preview).most_common(1)[0][0]


def usual_table(preview: list[Acquisition]) -> bytes:
    return Counter(each.table for each in preview).most_common(1)[0][0]


def usual_length(preview: list[Acquisition]) -> int:
    return Counter(each.n_kept for each in preview).most_common(1)[0][0]


def settle_tr(
    source: str, header: Header, preview: list[Acquisition], options: ScanOptions
) -> tuple[float, str]:
    """TR in seconds, and where it comes from."""
    if options.tr_ms:
        return options.tr_ms / 1e3, "the configuration"
    if header.tr_s:
        return header.tr_s, "the header"
    ticks = np.array([ticks_between(a.stamp, b.stamp) or 0 for a, b in pairwise(preview)] or [0])
    if "siemens" in header.vendor.lower() and np.median(ticks) > 0:
        regular = ticks[ticks <= np.median(ticks) + 1]
        return round(regular.mean() * _SIEMENS_TICK_S, 5), "the time stamps, in Siemens' ticks of 2.5 ms"
    cause = "the file gives no TR, and its time stamps have no known unit"
    raise InputError(source, cause, "Set scan.tr_ms in the configuration")
