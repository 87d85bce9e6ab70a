"""Readouts that were sent before. Noise never repeats, so a source that does is stuck or replays a buffer.

A readout's fingerprint compares the magnitudes of neighbouring samples in one coil, at places spread over
the readout and the coils. No gain or phase changes it, and any real noise does. Data without noise repeat
whenever nothing moves, and cannot be told from a stuck source.
"""

from collections import deque
from functools import lru_cache

import numpy as np

from gpmotion.core.arrays import Array

REMEMBERED = 60_000  # readouts: nearly 5 minutes at a TR of 4.8 ms
_PAIRS = 16  # of samples in a fingerprint; too many to agree by chance
_ROUNDING = 5e-7  # what rescaling in single precision does to a share; far below any receiver's noise
_TABLES = 16  # a single one would hold up a reply for milliseconds whenever it grows
_TINY = np.finfo(np.float32).tiny


@lru_cache(64)
def _places(n_readouts: int, n_coils: int, n_samples: int) -> Array:
    """(2, n_readouts, _PAIRS) indices into flattened readouts."""
    first = np.arange(_PAIRS) % n_coils * n_samples + np.linspace(0, n_samples - 2, _PAIRS).astype(int)
    return np.add.outer([0, 1], first + np.arange(n_readouts)[:, None] * n_coils * n_samples)


class RepeatCheck:
    """Judges one scan's dynamics in order, against the latest ``REMEMBERED`` readouts of sound ones."""

    def __init__(self) -> None:
        # Fingerprints, by the hash of their rounded values.
        self._tables: list[dict[int, bytes]] = [{} for _ in range(_TABLES)]
        self._order: deque[int] = deque()

    def __call__(self, samples: Array) -> bool:
        """Whether any of (m, n_coils, n_samples) finite complex64 readouts is a repeat."""
        magnitude = np.abs(samples.take(_places(*samples.shape)))
        first = magnitude[0]
        shares = first / (first + magnitude[1] + _TINY)
        rounded, exact = shares.astype(np.float16).tobytes(), shares.tobytes()
        new: dict[int, bytes] = {}
        for row in range(len(shares)):
            key = hash(rounded[2 * _PAIRS * row : 2 * _PAIRS * (row + 1)])
            earlier = new.get(key) or self._tables[key % _TABLES].get(key)
            if earlier and np.abs(np.frombuffer(earlier, np.float32) - shares[row]).max() <= _ROUNDING:
                return True
            new[key] = exact[4 * _PAIRS * row : 4 * _PAIRS * (row + 1)]
        for key, fingerprint in new.items():
            if key not in (table := self._tables[key % _TABLES]):
                self._order.append(key)
            table[key] = fingerprint
        while len(self._order) > REMEMBERED:
            key = self._order.popleft()
            del self._tables[key % _TABLES][key]
        return False
