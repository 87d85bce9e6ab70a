"""How far a change of pose moves tissue."""

import numpy as np

LEVER_MM = np.array([1.0, 1, 1, 2, 2, 2])
"""(6,) how far a millimetre of each shift and a degree of each turn move typical tissue."""
