"""The SENSE forward model: an image, seen through coil maps, sampled along spokes."""

import numpy as np

from gpmotion.arrays import Array
from gpmotion.compiled import compiled
from gpmotion.recon.engine import KSpace
from gpmotion.recon.nufft import COILS, Nufft, apodisation, in_groups


@compiled()
def _illuminate(image: Array, maps: Array, coil_images: Array) -> None:
    for i, j, k in np.ndindex(image.shape):
        for c in range(COILS):
            coil_images[i, j, k, c] = maps[i, j, k, c] * image[i, j, k]


@compiled()
def _combine(coil_images: Array, maps: Array, image: Array) -> None:
    for i, j, k in np.ndindex(image.shape):
        total = image[i, j, k]
        for c in range(COILS):
            total += maps[i, j, k, c].conjugate() * coil_images[i, j, k, c]
        image[i, j, k] = total


class Coils:
    """(n_coils, *shape) maps, laid out once for every :class:`Sense` that uses them."""

    def __init__(self, maps: Array) -> None:
        self.groups = in_groups(np.moveaxis(maps, 0, -1))
        self.groups *= apodisation(maps.shape[1:])[..., None]


class Sense:
    """The operator A of one set of spokes. ``samples`` and ``weights`` follow the order of its output."""

    def __init__(self, data: KSpace, coils: Coils) -> None:
        self._coils = coils
        self._nufft = Nufft(data.shape, data.k.reshape(-1, 3))
        self.samples, self.weights = _ordered(data, self._nufft)

    def forward(self, image: Array) -> Array:
        """A x, as (n_groups, n, COILS)."""
        image = np.ascontiguousarray(image, np.complex64)
        groups = []
        for maps in self._coils.groups:
            _illuminate(image, maps, self._nufft.images)
            groups.append(self._nufft.forward())
        return np.stack(groups) if len(groups) > 1 else groups[0][None]

    def adjoint(self, samples: Array) -> Array:
        """Aᴴ y."""
        image = np.zeros(self._nufft.images.shape[:3], np.complex64)
        for maps, group in zip(self._coils.groups, samples, strict=True):
            _combine(self._nufft.adjoint(group), maps, image)
        return image

    def unexplained(self, image: Array) -> Array:
        """Aᴴ W (y - A x): the gridded residual, which is also the data term's direction of descent."""
        residual = self.forward(image)
        np.subtract(self.samples, residual, out=residual)
        residual *= self.weights
        return self.adjoint(residual)


def _ordered(data: KSpace, nufft: Nufft) -> tuple[Array, Array]:
    samples = in_groups(data.samples.transpose(0, 2, 1)).reshape(-1, data.weights.size, COILS)
    return samples.take(nufft.order, axis=1), data.weights.reshape(-1, 1).take(nufft.order, axis=0)


def gridded_coils(data: KSpace) -> Array:
    """(n_coils, *shape) density-compensated image of each coil."""
    nufft = Nufft(data.shape, data.k.reshape(-1, 3))
    samples, weights = _ordered(data, nufft)
    factor = apodisation(data.shape)[..., None]
    images = np.concatenate([nufft.adjoint(group * weights) * factor for group in samples], axis=-1)
    return np.moveaxis(images[..., : data.samples.shape[1]], -1, 0)
