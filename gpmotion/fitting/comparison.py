"""What a later scan's images say about the error of their fields, beside the model's reference image.

The bins are pulled back to the reference. Their mean differs from it by a flow that is the same in every
breath; their slope along a signal shows a flow that follows that signal. Neither may be misled by the coils'
shading, the slab's ends, gas that came or went, or a difference in sharpness.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from gpmotion.core.arrays import Array
from gpmotion.fitting.flow import Flow, without_blur
from gpmotion.fitting.later_images import Scene
from gpmotion.fitting.lowrank import TISSUE
from gpmotion.numerics.interpolation import resample
from gpmotion.numerics.scales import pooled, stretched
from gpmotion.numerics.threads import parallel_map

_SHADING_MM = 16.0
_LEAST_NOISE = 0.005  # of tissue's brightness: no model of the images is better than this
_FOREIGN = 0.1  # of tissue's brightness: a larger change that no motion explains does not count as shading
_TEXTURE_MM = 8.0  # likeness is judged by what is finer than this
_DERIVATIVE = np.array([1, -8, 0, 8, -1]) / 12


class Design(NamedTuple):
    """How the bins are combined. Columns are uncorrelated and of unit variance over the spokes."""

    share: Array
    """(n_bins,) of the spokes."""
    signals: Array
    """(n_bins, rank) what each unknown field follows. The first is 1."""
    spare: Array
    """(n_bins, n) contrasts that no motion follows: samples of the noise."""

    def moved(self, fields: Array, index: int) -> Array:
        """(*shape, 3) how far (rank, *shape, 3) ``fields`` move bin ``index``."""
        return np.tensordot(self.signals[index].astype(np.float32), fields, 1)


class Pulled(NamedTuple):
    """The bins on the reference's anatomy."""

    slopes: Array
    """(rank + n, *shape) along the design's signals, of which the first is the mean, and its contrasts."""
    valid: Array
    """(*shape) 1 where both scans show the tissue throughout a breath."""


def pull_back(scene: Scene, design: Design, fields: Array) -> Pulled:
    """By the model and (rank, *shape, 3) further ``fields``."""
    last = len(design.share) - 1

    def pull(index: int) -> tuple[Array, Array | int]:
        field, one = scene.field(index, design.moved(fields, index))[None], np.ones(1)
        lit = np.clip(resample(scene.lit, field, one), 0, 1) if index in (0, last) else 1
        return resample(scene.images[index], field, one), lit

    images, lit = zip(*parallel_map(pull, range(last + 1)), strict=True)
    weights = (np.c_[design.signals, design.spare].T * design.share).astype(np.float32)
    return Pulled(np.tensordot(weights, np.array(images), 1), scene.described * lit[0] * lit[-1])


class Comparison:
    """The data term at one set of fields."""

    def __init__(self, scene: Scene, pulled: Pulled, rank: int, blur: float) -> None:
        """Images are blurred by ``blur`` voxels; the first ``rank`` slopes belong to fields."""
        self._scene, self._valid = scene, pulled.valid
        self._then = then = ndimage.gaussian_filter(scene.reference, blur, truncate=3)
        now, *slopes = parallel_map(lambda x: ndimage.gaussian_filter(x, blur, truncate=3), pulled.slopes)
        self.gain = np.maximum(self._shading(now, pulled.valid), 0.05)
        """(*shape) the later scan's brightness over the reference's."""
        foreign = _foreign(then, now / self.gain)
        trust = pulled.valid / (1 + (foreign / _FOREIGN) ** 4)
        self.gain = np.maximum(self._shading(now, trust), 0.05)
        self._now = now = now / self.gain
        changes = np.array([now - then, *((x - then * self._shading(x, trust)) / self.gain for x in slopes)])

        gradient = self._gradient((then + now) / 2)
        self._tissue = tissue = (then > TISSUE) & (pulled.valid > 0.5)
        misfit = ndimage.uniform_filter(changes[0] ** 2, 3)
        noise = _typical(misfit, tissue) + _LEAST_NOISE**2
        unfitted = ndimage.uniform_filter(np.mean(changes[rank:] ** 2, axis=0), 5)
        variance = np.maximum(np.maximum(misfit, unfitted), noise) + foreign**2

        # Noise has gradients too. Taken for structure, they would pin uniform regions where they are.
        energy = ndimage.uniform_filter(np.sum(gradient**2, axis=0), 3)
        spurious = _typical(np.sum(self._gradient(changes[0]) ** 2, axis=0), tissue)
        spurious = spurious / 2 + (_LEAST_NOISE / float(scene.spacing_mm.mean())) ** 2
        one_sided = np.square(np.square(2 * ndimage.gaussian_filter(scene.cavity, 1) - 1))
        weight = trust * one_sided * energy**2 / (energy**2 + spurious**2) / variance
        changes = without_blur(changes, then, weight, scene.cavity)
        self.flow = Flow(then, gradient, changes[:rank], changes[rank:], pulled.valid, weight, noise)

    def likeness(self) -> float:
        """The correlation of the two images' fine structure inside the body, from -1 to 1."""
        inner = ndimage.binary_erosion(self._tissue)
        if inner.sum() < 2:
            return 0.0
        then, now = (
            (image - ndimage.gaussian_filter(image, _TEXTURE_MM / self._scene.spacing_mm))[inner]
            for image in (self._then, self._now)
        )
        return float(np.nan_to_num(np.corrcoef(then, now)[0, 1]))

    def _shading(self, image: Array, trust: Array) -> Array:
        """(*shape) the smooth factor that makes the reference most like ``image``, on either side."""
        sigma = np.maximum(_SHADING_MM / (2 * self._scene.spacing_mm), 1.2)
        probe, cavity = trust * self._then, self._scene.cavity
        products = np.stack([probe * image, probe * self._then], axis=-1)
        whole, inner = pooled(products, 2), pooled(products * cavity[..., None], 2)
        lent = 0.01 * whole.mean(axis=(0, 1, 2)) + [0, 1e-9]  # the overall factor holds where no tissue is
        local = (
            ndimage.gaussian_filter(np.stack([inner, whole - inner], -2), (*sigma, 0, 0), truncate=3) + lent
        )
        inside, outside = np.moveaxis(
            stretched((local[..., 0] / local[..., 1]).astype(np.float32), image.shape), -1, 0
        )
        return outside + cavity * (inside - outside)

    def _gradient(self, image: Array) -> Array:
        taps = [_DERIVATIVE / step_mm for step_mm in self._scene.spacing_mm]
        return np.array([ndimage.correlate1d(image, taps[axis], axis, mode="nearest") for axis in range(3)])


def _foreign(first: Array, second: Array) -> Array:
    """(*shape) how far, near each voxel, one image is darker or brighter than anything close in the other."""
    excess = np.zeros_like(first)
    for one, other in ((first, second), (second, first)):
        beyond = np.maximum(one - ndimage.maximum_filter(other, 3), ndimage.minimum_filter(other, 3) - one)
        excess = np.maximum(excess, beyond)
    return ndimage.maximum_filter(ndimage.uniform_filter(excess, 3), 5)


def _typical(values: Array, tissue: Array) -> float:
    return float(np.median(values[tissue] if tissue.any() else values))
