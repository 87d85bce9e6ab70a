"""The evenly excited slab. Its fading ends stay put while tissue moves, which misleads registration."""

import numpy as np

from gpmotion.core.arrays import Array

_EVEN = 0.8  # of the brightest slice near that end


def even_slab(image: Array, feet_head: int) -> tuple[slice, ...]:
    """The index of ``image`` without the slices that fade, at most a fifth of them at each end."""
    level = np.percentile(np.moveaxis(image, feet_head, 0), 85, axis=(1, 2))
    ends = (level[: len(level) // 5], level[::-1][: len(level) // 5])
    first, last = (1 + int(np.argmax(end >= _EVEN * end.max())) for end in ends)
    return tuple(slice(first, len(level) - last) if axis == feet_head else slice(None) for axis in range(3))
