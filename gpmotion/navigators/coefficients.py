"""From the encoder's inputs to the posterior of all motion coefficients."""

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.gp.posterior import GaussianProcesses, Posterior


class Coefficients:
    """The GPs give the coefficients that the bins show. Any further ones are the last inputs themselves."""

    def __init__(self, gp: GaussianProcesses, rank: int) -> None:
        self._posterior = Posterior(gp)
        self._n_inputs = gp.inputs.shape[1]
        self._certain = np.zeros(rank - len(gp.noise))  # their noise is part of the model's floor

    def __call__(self, inputs: Array) -> tuple[Array, Array]:
        """(rank,) mean in mm and variance in mm²."""
        if not len(self._certain):
            return self._posterior(inputs)
        mean, variance = self._posterior(inputs[: self._n_inputs])
        return np.concatenate((mean, inputs[self._n_inputs :])), np.concatenate((variance, self._certain))
