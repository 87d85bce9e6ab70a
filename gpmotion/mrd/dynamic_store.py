"""A training scan's dynamics, gathered without ever holding them twice."""

from itertools import chain

import numpy as np

from gpmotion.core.scan import Dynamics
from gpmotion.mrd.assembler import Dynamic, gather
from gpmotion.mrd.runs import run_bytes

_BLOCK_BYTES = 40 << 20  # memory of this size goes back to the system when it is freed


class DynamicStore:
    def __init__(self) -> None:
        self.n_bytes = 0
        self._blocks: list[Dynamics] = []
        self._latest: list[Dynamic] = []

    def add(self, dynamic: Dynamic) -> None:
        self._latest.append(dynamic)
        self.n_bytes += dynamic.samples.nbytes + run_bytes(dynamic.run)
        if len(self._latest) * dynamic.samples.nbytes > _BLOCK_BYTES:
            self._blocks.append(gather(self._latest))
            self._latest = []

    def finish(self) -> Dynamics:
        """All of them, of which there must be one. The store is empty afterward."""
        blocks = self._blocks + ([gather(self._latest)] if self._latest else [])
        self._blocks, self._latest = [], []
        if len(blocks) == 1:
            return blocks[0]
        time_s, fault = (
            np.concatenate([getattr(each, name) for each in blocks]) for name in ("time_s", "fault")
        )
        runs = tuple(chain.from_iterable(each.runs for each in blocks))
        samples, stop = np.empty((len(time_s), *blocks[0].samples.shape[1:]), np.complex64), len(time_s)
        while blocks:
            part = blocks.pop().samples
            samples[stop - len(part) : stop], stop = part, stop - len(part)
        return Dynamics(time_s, samples, fault, runs)
