"""A later scan as a few images, one per state of breathing, beside the model that they are to correct.

Everything lies on one working grid. Vectors are millimetres along its array axes.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from gpmotion.artifacts.model import Model
from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid
from gpmotion.core.scan import Spokes
from gpmotion.fitting.slab import even_slab
from gpmotion.motion.slow import SHIFT, TURN, on_voxels
from gpmotion.numerics.interpolation import invert, resample
from gpmotion.numerics.scales import linear_matrices, pooled, separable
from gpmotion.numerics.threads import parallel_map
from gpmotion.recon.espirit import calibration_images, espirit_maps
from gpmotion.recon.preparation import prepare
from gpmotion.recon.sense import Coils, Sense

_FINEST_MM = 4.0  # a minute of spokes does not fill the k-space of smaller voxels
_LEVELS = 6  # of the amplitude; the blur within one is a fraction of a voxel
_FADING_MM = 6.0  # the slab starts to fade this long before it is plain to see
_PHASE_BLUR, _SHADING_BLUR = 1.2, 2.0  # voxels


def sort_into_bins(amplitude: Array, second: Array) -> list[Array]:
    """The indices of the spokes in each bin: levels of (n,) ``amplitude``, each halved by (n,) ``second``.

    Levels are half-way between equally full and equally wide.
    """
    order = np.argsort(amplitude, kind="stable")
    low, high = np.quantile(amplitude, [0.01, 0.99])
    place = np.linspace(0, 1, len(order)) + np.clip((amplitude[order] - low) / (high - low + 1e-9), 0, 1)
    edges = np.searchsorted(place, np.linspace(0, place[-1], _LEVELS + 1)[1:-1])
    least = len(order) // (4 * _LEVELS)
    steps = least * np.arange(1, _LEVELS)
    edges = np.maximum.accumulate(np.clip(edges - steps, 0, len(order) - _LEVELS * least)) + steps
    return [
        np.sort(half)
        for level in np.split(order, edges)
        for half in np.array_split(level[np.argsort(second[level], kind="stable")], 2)
    ]


@dataclass(frozen=True, eq=False)
class Scene:
    """The model and the bins at one resolution."""

    spacing_mm: Array
    reference: Array
    """(*shape) the model's."""
    cavity: Array
    """(*shape)"""
    lit: Array
    """(*shape) 1 within the evenly excited slab."""
    described: Array
    """(*shape) 1 where the reference shows tissue that stayed within that slab and the field of view."""
    known: Array
    """(n, *shape, 3) the model's fields, and the pose as one more."""
    coefficients: Array
    """(n_bins, n) theirs."""
    images: Array
    """(n_bins, *shape) real."""

    def field(self, index: int, further: Array) -> Array:
        """(*shape, 3) voxels from the reference to bin ``index``, with (*shape, 3) ``further`` mm."""
        moved = np.tensordot(self.coefficients[index], self.known, 1) + further
        rows = moved.reshape(-1, 3 * moved.shape[2])
        rows /= np.tile(self.spacing_mm, moved.shape[2])
        return moved

    def halved(self) -> "Scene":
        """With voxels twice as long."""
        volumes = (self.reference, self.cavity, self.lit, self.described)
        reference, cavity, lit, described = (pooled(each, 2) / 8 for each in volumes)
        known, images = (np.array([pooled(each, 2) / 8 for each in x]) for x in (self.known, self.images))
        return Scene(2 * self.spacing_mm, reference, cavity, lit, described, known, self.coefficients, images)


class LaterScan:
    """Spokes in bins, with coil maps of their own: the body has moved, and the coils have not."""

    def __init__(self, model: Model, spokes: Spokes, members: list[Array]) -> None:
        self._model, self._members = model, members
        coarse = _no_finer_than(model.motion.grid, _FINEST_MM)
        self._prepared = prepared = prepare(spokes, coarse, model.config.recon.virtual_coils)
        self.grid = prepared.grid
        self._k_max = 0.5 * float(np.linalg.norm(1 / self.grid.spacing_mm))
        self._coils = Coils(
            espirit_maps(
                prepared.from_all_spokes(calibration_images, 20 / self.grid.fov_mm.min()), self.grid.shape
            )
        )
        average = prepared.from_all_spokes(lambda data: _gridded(Sense(data, self._coils)), self._k_max)
        self._rough = parallel_map(lambda index: self._completed(index, average), range(len(members)))

    def scene(self, mean: Array) -> Scene:
        """With first, streaky images. ``mean`` holds the (n_spokes, rank) coefficients."""
        motion, grid = self._model.motion, self.grid
        index = indices_on(motion.grid, grid)
        linear = linear_matrices(index, motion.grid.shape)
        sharp = [_band_limited(*each) for each in zip(index, motion.grid.shape, strict=True)]
        reference = separable(sharp, self._model.reference.image.astype(np.float32))

        pose = mean[:, motion.columns(*SHIFT, *TURN)].mean(axis=0)
        posed = pose[:3] + np.cross(np.radians(pose[3:]), grid.positions_mm() - motion.grid.centre_mm)
        fields = np.array([separable(linear, field) for field in motion.fields])
        known = np.r_[fields, posed[None].astype(np.float32)] @ grid.direction.astype(np.float32)

        lit = separable(linear, _lit(self._model.reference.image, motion.grid))
        deepest = np.quantile(self._model.breathing.mean[:, :1], 0.95, axis=0)
        spacing_mm = grid.spacing_mm.astype(np.float32)
        described = lit * np.clip(resample(lit, known[:1] / spacing_mm, deepest), 0, 1)
        for axis, size in enumerate(motion.grid.shape):
            np.moveaxis(described, axis, 0)[(index[axis] < 1) | (index[axis] > size - 2)] = 0
        images = np.array([(image * _phase(image).conj()).real for image in self._rough])
        cavity = separable(linear, motion.cavity)
        return Scene(spacing_mm, reference, cavity, lit, described, known, self._per_bin(mean), images)

    def regridded(self, scene: Scene, template: Array, further: list[Array]) -> Scene:
        """Each image as the moved ``template`` plus the gridded residual, which leaves few streaks.

        ``further`` holds what each bin has moved beyond the model, as in :meth:`Scene.field`.
        """

        def image(index: int) -> Array:
            inverse = invert(scene.field(index, further[index]))
            predicted = resample(template, inverse[None], np.ones(1))
            predicted += ndimage.gaussian_filter(scene.images[index] - predicted, _SHADING_BLUR, truncate=2.5)
            phase = _phase(self._rough[index])
            return (self._completed(index, predicted * phase) * phase.conj()).real

        return replace(scene, images=np.array(parallel_map(image, range(len(self._members)))))

    def uncorrected(self, scene: Scene, mean: Array) -> Scene:
        """With all that the model itself makes of (n_spokes, rank) coefficients, earlier updates included."""
        motion = self._model.motion
        assert motion.slow
        slow = np.tensordot(mean[:, len(motion.fields) :].mean(axis=0), motion.slow.layers, 1)
        linear = linear_matrices(indices_on(motion.grid, self.grid), motion.grid.shape)
        field = separable(linear, on_voxels(slow, motion.cavity)) @ self.grid.direction.astype(np.float32)
        return replace(scene, known=np.r_[scene.known[:-1], field[None]], coefficients=self._per_bin(mean))

    def _per_bin(self, mean: Array) -> Array:
        dense = mean[:, : len(self._model.motion.fields)]
        return np.array([np.r_[dense[each].mean(axis=0), 1] for each in self._members], np.float32)

    def _completed(self, index: int, guess: Array) -> Array:
        """A complex ``guess`` at a bin's image, plus what its spokes show beyond that."""
        data = self._prepared.kspace(self._members[index], capped=False, k_max=self._k_max)
        return guess + Sense(data, self._coils).unexplained(guess)


def indices_on(grid: Grid, other: Grid) -> list[Array]:
    """Along each axis, where the voxels of an ``other`` grid with the same axes lie on ``grid``."""
    first, step = grid.to_index(other.origin_mm), other.spacing_mm / grid.spacing_mm
    return [first[axis] + step[axis] * np.arange(size) for axis, size in enumerate(other.shape)]


def _no_finer_than(grid: Grid, finest_mm: float) -> Grid:
    spacing_mm = np.maximum(grid.spacing_mm, finest_mm)
    shape = tuple(int(size) for size in np.round(grid.fov_mm / spacing_mm))
    return replace(grid, shape=shape, spacing_mm=spacing_mm)


def _band_limited(index: Array, size: int) -> Array:
    """The matrix that samples a line at the evenly spaced ``index``, as sharp as k-space would."""
    step = index[1] - index[0]
    return (np.sinc((index[:, None] - np.arange(size)) / step) / step).astype(np.float32)


def _lit(image: Array, grid: Grid) -> Array:
    even = even_slab(image, grid.feet_head)[grid.feet_head]
    margin = round(_FADING_MM / grid.spacing_mm[grid.feet_head])
    lit = np.zeros(grid.shape, np.float32)
    np.moveaxis(lit, grid.feet_head, 0)[even.start + margin : even.stop - margin] = 1
    return lit


def _gridded(sense: Sense) -> Array:
    return sense.gridded(sense.samples)


def _phase(image: Array) -> Array:
    smooth = ndimage.gaussian_filter(image, _PHASE_BLUR, truncate=2.5)
    return smooth / np.maximum(np.abs(smooth), 1e-9)
