"""What an update shows of its later scan."""

from typing import NamedTuple

from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid


class Views(NamedTuple):
    """Images on a working grid, for the eye. Each is (*grid.shape) float16 on the reference's scale."""

    grid: Grid
    reference: Array
    before: Array
    """The later scan, brought to the reference by the incoming model."""
    after: Array
    """And by the corrected one."""
