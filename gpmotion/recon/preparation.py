"""What all bins share: virtual coils, a working grid that fits the body, and the scale of the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy import ndimage

from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid
from gpmotion.core.scan import Spokes
from gpmotion.numerics.threads import parallel_imap
from gpmotion.recon.engine import Engine, KSpace
from gpmotion.recon.espirit import calibration_images
from gpmotion.recon.kspace import low_resolution, make_kspace
from gpmotion.recon.sense import Coils, Sense, gridded_coils
from gpmotion.sequences.radial import radial_density

_SURVEY = 48  # voxels across the coarse image that finds the body
_LARGEST = 1.4  # working field of view over the nominal one
_CLEAR_OF_ALIASING = 0.7  # of the field of view that the readout samples
_BODY = 0.15  # of tissue's brightness: above streaks, and low enough for skin far from a coil
_MARGIN_MM = 6.0  # around the body: room for it to move
_LEAST_VOXELS = 16  # along each axis of the working grid
_COIL_IMAGE_MM = 6.0  # voxels; the navigators' blurred projections need no finer ones
_MAP_CYCLES = 20  # across the narrowest side; coil maps are smoother than that
_COMPRESSION_SPOKES = 500  # spread over the scan, for the coils' covariance
_AIR, _BRIGHTEST_PERCENTILE = 0.2, 99  # under this share of the brightest voxels, an image shows air
_BLOCK = 5000  # spokes gridded at a time


@dataclass(frozen=True, eq=False)
class Prepared:
    """A scan's spokes, ready to be cut into bins.

    The working grid shares the nominal grid's voxels. It leaves out air, which saves time, and takes in
    tissue beyond the nominal field of view, whose signal would otherwise pile up at the edges.
    """

    spokes: Spokes
    nominal: Grid
    first: Array
    """(3,) index on the nominal grid of the working grid's first voxel."""
    shape: tuple[int, ...]
    mixing: Array
    """(n_virtual_coils, n_coils) compression, including the factor that brings tissue to about 1."""
    density: Callable[[Array], Array]
    """As ``PulseSequence.density``."""

    @property
    def grid(self) -> Grid:
        centre_mm = self.nominal.to_patient(self.first + np.array(self.shape) // 2)
        return replace(self.nominal, shape=self.shape, centre_mm=centre_mm)

    @property
    def offset_mm(self) -> Array:
        """(3,) from the nominal centre to the working one, along the array axes."""
        return (self.grid.centre_mm - self.nominal.centre_mm) @ self.nominal.direction

    def kspace(self, chosen: Array, *, capped: bool = True, k_max: float = np.inf) -> KSpace:
        """The spokes with the ``chosen`` indices, out to ``k_max`` cycles/mm."""
        near = np.flatnonzero(np.linalg.norm(self.spokes.k[chosen[0]], axis=1) <= k_max)
        span = slice(near[0], near[-1] + 1)
        k = self.spokes.k[chosen, span]
        samples = self.mixing @ self.spokes.samples[chosen, :, span]
        angle = k @ (2 * np.pi * self.offset_mm).astype(np.float32)
        samples *= (np.cos(angle) + 1j * np.sin(angle))[:, None]
        return make_kspace(
            self.shape, self.nominal.spacing_mm, k, samples, capped=capped, density=self.density
        )

    def from_all_spokes(self, image_of: Callable[[KSpace], Array], k_max: float = np.inf) -> Array:
        """What a linear ``image_of`` makes of all spokes. They go in blocks, so memory does not grow."""
        count = len(self.spokes.k)

        def part(chosen: Array) -> Array:
            return image_of(self.kspace(chosen, capped=False, k_max=k_max)) * (len(chosen) / count)

        blocks = np.array_split(np.arange(count), 2 * -(-count // (2 * _BLOCK)))
        return reduce(np.add, parallel_imap(part, blocks))

    def coil_maps(self, engine: Engine) -> Array:
        """(n_virtual_coils, *shape) from the centres of all spokes."""
        images = self.from_all_spokes(calibration_images, _MAP_CYCLES / self.grid.fov_mm.min())
        return engine.coil_maps(images, self.shape)

    def average_image(self, maps: Array) -> Array:
        """(*shape) all spokes gridded together: sharp where nothing moves, and every bin's start."""
        coils = Coils(maps)

        def gridded(data: KSpace) -> Array:
            sense = Sense(data, coils)
            return sense.gridded(sense.samples)

        return self.from_all_spokes(gridded)

    def coil_images(self, whitener: Array) -> tuple[Grid, Array]:
        """(n_coils, *shape) coarse images of the physical coils that ``whitener`` mixed, and their grid."""
        colouring = np.linalg.pinv(whitener.astype(complex))
        colouring *= np.linalg.norm(self.mixing) / np.linalg.norm(colouring)
        step = np.maximum(_COIL_IMAGE_MM / self.nominal.spacing_mm, 1)
        shape = tuple(int(size) for size in 2 * np.ceil(self.shape / step / 2))
        grid = replace(self.grid, shape=shape, spacing_mm=step * self.nominal.spacing_mm)
        physical = replace(self, mixing=colouring.astype(np.complex64))
        return grid, physical.from_all_spokes(
            lambda data: gridded_coils(low_resolution(data, step, shape)), 0.5 / grid.spacing_mm.min()
        )

    def to_coils(self, whitener: Array) -> Array:
        """(n_coils, n_virtual_coils) back to the physical coils that ``whitener`` mixed, up to a factor."""
        mixing = np.linalg.pinv(whitener.astype(complex)) @ np.linalg.pinv(self.mixing.astype(complex))
        return (mixing / np.linalg.norm(mixing)).astype(np.complex64)

    def on_nominal_grid(self, volume: Array, *, repeat_edges: bool = False) -> Array:
        """A (*shape, ...) volume cropped and padded, with zeros or its edge values, to the nominal grid."""
        index = [np.arange(size) - first for size, first in zip(self.nominal.shape, self.first, strict=True)]
        clipped = [np.clip(each, 0, size - 1) for each, size in zip(index, self.shape, strict=True)]
        result = volume[np.ix_(*clipped)]
        if not repeat_edges:
            for axis in range(3):
                np.moveaxis(result, axis, 0)[index[axis] != clipped[axis]] = 0
        return result


def prepare(
    spokes: Spokes, nominal: Grid, virtual_coils: int, density: Callable[[Array], Array] = radial_density
) -> Prepared:
    """Compress the coils, then find the body and its brightness in a coarse image."""
    n_coils = spokes.samples.shape[1]
    some = (
        spokes.samples[:: max(len(spokes.k) // _COMPRESSION_SPOKES, 1)]
        .transpose(1, 0, 2)
        .reshape(n_coils, -1)
    )
    radius = np.linalg.norm(spokes.k[0], axis=1)
    some = some.astype(np.complex128) * np.tile(radius, some.shape[1] // len(radius))  # image-domain energy
    mixing = np.linalg.eigh(some @ some.conj().T)[1][:, ::-1][:, :virtual_coils].conj().T
    mixing /= np.abs(spokes.samples[0]).max()  # any gain fits single precision from here on
    whole = Prepared(spokes, nominal, np.zeros(3, int), nominal.shape, mixing.astype(np.complex64), density)

    sampled_mm = 1 / np.linalg.norm(np.diff(spokes.k[0], axis=0), axis=1).max()
    fov_mm = np.clip(_CLEAR_OF_ALIASING * sampled_mm, nominal.fov_mm, _LARGEST * nominal.fov_mm)
    step = np.maximum(fov_mm / nominal.spacing_mm / _SURVEY, 1)
    shape = tuple(int(size) for size in 2 * np.round(fov_mm / nominal.spacing_mm / step / 2))
    k_max = 0.5 / np.max(step * nominal.spacing_mm)

    def survey(data: KSpace) -> Array:
        coarse = low_resolution(data, step, shape)
        k = coarse.k / (step * nominal.spacing_mm * k_max).astype(np.float32)
        taper = np.cos(np.pi / 2 * np.minimum(np.sqrt(np.einsum("nsi,nsi->ns", k, k)), 1))
        return gridded_coils(replace(coarse, weights=coarse.weights * taper))

    image = np.linalg.norm(whole.from_all_spokes(survey, k_max), axis=0)
    level = tissue_level(image)
    body = ndimage.binary_opening(image > _BODY * level)
    (box,) = ndimage.find_objects(body.astype(int)) or [tuple(slice(0, size) for size in shape)]
    edges = np.array([(side.start - 0.5, side.stop - 0.5) for side in box]).T
    low, high = (edges - np.array(shape) // 2) * step + np.array(nominal.shape) // 2
    wanted = np.maximum(high - low + 2 * _MARGIN_MM / nominal.spacing_mm, _LEAST_VOXELS)
    sizes = 4 * np.ceil(wanted / 4).astype(int)  # still even at half the resolution
    first = np.round((low + high - sizes + 1) / 2).astype(int)
    return replace(
        whole, first=first, shape=tuple(sizes.tolist()), mixing=(mixing / level).astype(np.complex64)
    )


def tissue_level(image: Array) -> float:
    """The typical brightness of tissue in a magnitude image that may be mostly air."""
    return float(np.median(image[image > _AIR * np.percentile(image, _BRIGHTEST_PERCENTILE)]))
