"""The paper's encoder: principal components of the bins' navigators."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.config.schema import NavigatorOptions
from gpmotion.core.scan import Setup
from gpmotion.navigators.bins import Bins
from gpmotion.navigators.encoder import Encoder, levelled
from gpmotion.navigators.projections import cardiac_mask, projection_matrix, unit_gain

_BLUR_MM = 15.0  # else the sharp skin of the chest outweighs the diaphragm in the first component


def principal_encoder(
    setup: Setup, samples: Array, time_s: Array, bins: Bins, rank: int, options: NavigatorOptions
) -> Encoder:
    """The paper's: mask the heartbeat, then keep max(4, rank + 1) principal components of the bins."""
    transform = unit_gain(projection_matrix(setup, _BLUR_MM), samples)
    projections = np.abs(samples @ transform).astype(float)
    calm = cardiac_mask(time_s, projections, options.cardiac_band_hz, options.cardiac_fraction).ravel()
    level = calm.reshape(3, -1) / calm.reshape(3, -1).sum(axis=1, keepdims=True)
    features = levelled(projections, level)
    mean = features.mean(axis=0)
    n_inputs = max(4, rank + 1)
    binned = bins.averaging @ (features - mean) * calm
    components = np.linalg.svd(binned, full_matrices=False)[2][:n_inputs]
    readout = np.r_[components / np.std(binned @ components[0]), np.zeros((3, len(mean)))]
    return Encoder(transform, level, mean, calm.astype(float), readout, len(components), 0.0, 0.0)
