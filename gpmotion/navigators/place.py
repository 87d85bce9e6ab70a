"""The place: all that moves a readout as a whole. It is a vector that starts with the pose.

Next come the millimetres by which the centre frequency slides each readout along itself. All readouts show
those seven. A run of spokes also shows how far the image's two ends have stayed behind in a feet-head shift:
they stay if they are a slab's, and follow if they are the body's own.
"""

import numpy as np

POSE, HEIGHT, FREQUENCY, ENDS = slice(6), 2, 6, slice(7, 9)
N_SHARED, N_OF_RUNS = 7, 9
LEVER_MM = np.array([1.0, 1, 1, 2, 2, 2])
"""(6,) how far a millimetre of each shift and a degree of each turn move typical tissue."""
