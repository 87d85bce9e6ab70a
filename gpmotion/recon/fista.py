"""FISTA (Beck and Teboulle 2009): the minimum of f + g, for a smooth f and a g whose shrinkage is known."""

from collections.abc import Callable

import numpy as np

from gpmotion.core.arrays import Array


def fista(
    descent_at: Callable[[Array], Array],
    shrink: Callable[[Array, float], Array],
    start: Array,
    iterations: int,
) -> Array:
    """``descent_at(x)`` is -∇f, and ``shrink(x, step)`` the proximal map of step · g.

    The step starts at 1 and is cut to the curvature met along the way, so no power iteration is needed.
    """
    image = ahead = start
    step, momentum = 1.0, 1.0
    previous: tuple[Array, Array] | None = None
    for _ in range(iterations):
        descent = descent_at(ahead)
        if previous:
            moved, change = ahead - previous[0], previous[1] - descent
            if (curvature := float(np.vdot(change, change).real)) > 0:
                step = min(step, abs(float(np.vdot(moved, change).real)) / curvature)
        previous = ahead, descent
        updated = shrink(ahead + step * descent, step)
        following = (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        ahead = updated + (momentum - 1) / following * (updated - image)
        image, momentum = updated, following
    return image
