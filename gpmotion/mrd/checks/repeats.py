"""Navigators that were sent before. Noise never repeats, so a source that does is stuck or replays a buffer.

A navigator's fingerprint compares the magnitudes of neighbouring samples in one coil, at places spread over
the readout and the coils. No gain or phase changes it, and any real noise does. Data without noise repeat
whenever nothing moves, and cannot be told from a stuck source.
"""

from collections import deque
from functools import lru_cache

import numpy as np

from gpmotion.core.arrays import Array

REMEMBERED = 20_000  # dynamics: nearly 5 minutes at 69 Hz
_PAIRS = 16  # of samples in a fingerprint; too many to agree by chance
_ROUNDING = 5e-7  # what rescaling in single precision does to a share; far below any receiver's noise
_TABLES = 16  # a single one would hold up a reply for milliseconds whenever it grows
_TINY = np.finfo(np.float32).tiny


@lru_cache(8)
def _places(n_coils: int, n_samples: int) -> Array:
    """(2, _PAIRS) indices into a flattened readout."""
    first = np.arange(_PAIRS) % n_coils * n_samples + np.linspace(0, n_samples - 2, _PAIRS).astype(int)
    return np.add.outer([0, 1], first)


class RepeatCheck:
    """Judges one scan's dynamics in order, against the latest ``REMEMBERED`` that were new."""

    def __init__(self, n_navigators: int, n_coils: int, n_samples: int) -> None:
        starts = np.arange(n_navigators) * n_coils * n_samples
        self._places = _places(n_coils, n_samples)[:, None] + starts[:, None]
        # Fingerprints, by the hash of their rounded values.
        self._tables: list[dict[int, bytes]] = [{} for _ in range(_TABLES)]
        self._order: deque[int] = deque()

    def __call__(self, samples: Array) -> bool:
        """Whether any of (n_navigators, n_coils, n_samples) finite complex64 navigators is a repeat."""
        magnitude = np.abs(samples.take(self._places))
        first = magnitude[0]
        shares = first / (first + magnitude[1] + _TINY)
        rounded, exact = shares.astype(np.float16).tobytes(), shares.tobytes()
        keys = []
        for axis in range(len(shares)):
            keys.append(key := hash(rounded[2 * _PAIRS * axis : 2 * _PAIRS * (axis + 1)]))
            if seen := self._tables[key % _TABLES].get(key):
                earlier = np.frombuffer(seen, np.float32).reshape(shares.shape)
                if np.abs(earlier - shares[axis]).max(axis=1).min() <= _ROUNDING:
                    return True
        for key in keys:
            if key not in (table := self._tables[key % _TABLES]):
                self._order.append(key)
            table[key] = exact
        while len(self._order) > len(keys) * REMEMBERED:
            key = self._order.popleft()
            del self._tables[key % _TABLES][key]
        return False


class ReadoutRepeats:
    """The same for runs, of whose readouts it remembers as many as ``RepeatCheck`` does of triplets."""

    def __init__(self) -> None:
        self._seen: dict[int, bytes] = {}
        self._order: deque[int] = deque()

    def __call__(self, samples: Array) -> bool:
        """Whether any of (m, n_coils, n_samples) finite complex64 readouts is a repeat."""
        magnitude = np.abs(samples.reshape(len(samples), -1)[:, _places(*samples.shape[1:])])
        shares = magnitude[:, 0] / (magnitude[:, 0] + magnitude[:, 1] + _TINY)
        rounded, exact = shares.astype(np.float16).tobytes(), shares.tobytes()
        is_repeat = False
        for row in range(len(shares)):
            key = hash(rounded[2 * _PAIRS * row : 2 * _PAIRS * (row + 1)])
            if earlier := self._seen.get(key):
                is_repeat |= bool(np.abs(np.frombuffer(earlier, np.float32) - shares[row]).max() <= _ROUNDING)
            else:
                self._order.append(key)
            self._seen[key] = exact[4 * _PAIRS * row : 4 * _PAIRS * (row + 1)]
        while len(self._order) > 3 * REMEMBERED:
            del self._seen[self._order.popleft()]
        return is_repeat
