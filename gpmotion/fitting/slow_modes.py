"""The slow modes of a new model."""

import numpy as np

from gpmotion.core.geometry import Grid
from gpmotion.motion.slow import SHIFT, TURN, UPDATE, SlowModes, knots_mm


def slow_modes(grid: Grid) -> SlowModes:
    """On the scan's own ``grid``."""
    modes, offset_mm = SlowModes.nothing([*SHIFT, *TURN, *UPDATE], grid), knots_mm(grid) - grid.centre_mm
    for axis, unit in enumerate(np.eye(3)):
        modes.layers[axis] = np.tile(unit, 2)
        modes.layers[3 + axis] = np.tile(np.radians(np.cross(unit, offset_mm)), 2)
    return modes
