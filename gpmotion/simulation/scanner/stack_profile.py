"""``stack-profile``: what makes a stack of stars' central line as rough as a real one.

Each cause displaces the readouts in k-space, which lays a phase ramp across the body. The sizes are set so
that ``living`` gives the figures of one real scan; which causes that scan had, we do not know.
"""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.simulation.realism import wander

_ECHO_CYCLES = 0.3  # the echo comes early; a sample is half a cycle per field of view
_CROSS_CYCLES = (0.29, 0.13)  # along the slab, with the angle and with twice the angle
_BREATH_CYCLES = 0.12  # along the slab, in a usual breath
_WARMING_CYCLES, _WARMING_S = 0.012, 60.0  # standard deviation on each axis, and time scale
_JITTER_CYCLES, _JITTER_S = 0.006, 0.5


def stack_offsets(
    rng: np.random.Generator, directions: Array, slab: int, clock_s: Array, abdomen: Array
) -> Array:
    """(n, 3) cycles per field of view, for (n, 3) spokes across axis ``slab``, at (n,) times and breaths."""
    angle = np.arctan2(*np.delete(directions, slab, axis=1).T)
    offsets = _ECHO_CYCLES * directions
    for harmonic, cycles in enumerate(_CROSS_CYCLES, 1):  # the readout's eddy currents reach the slab's axis
        offsets[:, slab] += cycles * np.cos(harmonic * angle + rng.uniform(0, 2 * np.pi))
    offsets[:, slab] += _BREATH_CYCLES * abdomen  # filling lungs tilt the field
    offsets += _WARMING_CYCLES * wander(rng, clock_s, _WARMING_S, 3)
    return offsets + _JITTER_CYCLES * wander(rng, clock_s, _JITTER_S, 3)
