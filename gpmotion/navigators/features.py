"""The training scan's navigators as features that no coil's gain changes, in units of their noise."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.scan import Setup
from gpmotion.navigators.bins import Bins
from gpmotion.navigators.encoder import levelled
from gpmotion.navigators.projections import projection_matrix, unit_gain
from gpmotion.navigators.surrogate import Surrogates
from gpmotion.numerics.principal import principal_axes

BLUR_MM = 4.0  # Gaussian, on each projection: about a voxel, so that edges stay and noise beyond them goes
_COMPONENTS = 24  # principal components that stand for all that the training scan showed
_DYNAMICS_PER_COMPONENT = 8  # at least, or the components of a short scan would fit its noise
_NONLINEARITY = 0.03  # of a feature's variation is allowed on top of its noise, for states not trained on
_REACH = 0.3  # of the bins' range of a surrogate, and at least its standard deviation


@dataclass(frozen=True, eq=False)
class Features:
    """``transform``, ``level``, ``mean``, ``scale`` and ``coil_signal`` are those of an ``Encoder``."""

    transform: Array
    level: Array
    mean: Array
    scale: Array
    coil_signal: Array
    scaled: Array
    """(n, n_features) of each fault-free dynamic, without the slow changes that breathing does not explain.

    Were those learnt as explained, their later growth would pass unseen and be read as breathing.
    """
    slow: Array
    """(n, n_features) those changes."""
    usual: Array
    """(n,) false for dynamics far beyond every bin, as in a laugh or a cough.

    No image shows such a state, so its coefficients are a guess. Were it counted as explained, the gate
    would accept that guess.
    """
    n_components: int

    @cached_property
    def axes(self) -> Array:
        """(n_features, n_components) the principal axes of the usual dynamics' ``scaled``."""
        return principal_axes(self.scaled[self.usual], self.n_components)


def training_features(setup: Setup, samples: Array, surrogates: Surrogates, bins: Bins) -> Features:
    """Of the (n, n_navigators, n_coils, n_samples) dynamics that ``surrogates`` describe."""
    transform = unit_gain(projection_matrix(setup, BLUR_MM), samples)
    projections = np.abs(samples @ transform)
    n_navigators, n_coils, n_positions = projections.shape[1:]
    level = np.full((n_navigators * n_coils, n_positions), 1 / n_positions)
    features = levelled(projections, level)

    low, high = bins.states.min(axis=0), bins.states.max(axis=0)
    reach = np.maximum(_REACH * (high - low), 1.0)
    usual = np.all((surrogates.values > low - reach) & (surrogates.values < high + reach), axis=1)
    slow = surrogates.slow_part(features, usual)
    features -= slow
    mean = features[usual].mean(axis=0)
    features -= mean

    centred = features[usual]
    count = min(_COMPONENTS, len(centred) // _DYNAMICS_PER_COMPONENT)
    axes = principal_axes(centred, count)
    noise = np.var(centred - centred @ axes @ axes.T, axis=0)
    scale = 1 / np.sqrt(np.maximum(noise, np.median(noise)) + _NONLINEARITY**2 * centred.var(axis=0) + 1e-14)
    coil_signal = projections.sum(axis=(1, 3), dtype=float).mean(axis=0)
    return Features(transform, level, mean, scale, coil_signal, features * scale, slow * scale, usual, count)
