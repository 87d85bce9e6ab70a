"""A fitted model's body as the coarse images of a ``RunModel``.

The reference is moved at full resolution, and only then blurred. What the bins' spokes show beyond that,
such as shading and phase that change with the breath, is added as a parabola in the amplitude.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid
from gpmotion.core.scan import RUN_REACH
from gpmotion.fitting.lowrank import LowRank
from gpmotion.fitting.slab import slab_ends, slab_slopes
from gpmotion.navigators.bins import Bins
from gpmotion.navigators.run_model import RunModel
from gpmotion.numerics.interpolation import invert, resample
from gpmotion.numerics.scales import gradient, linear_matrices, separable, sinc_matrix
from gpmotion.numerics.threads import parallel_map
from gpmotion.recon.engine import KSpace
from gpmotion.recon.preparation import Prepared
from gpmotion.recon.sense import Coils, Sense

_VOXEL_MM = 0.42 / RUN_REACH  # leaves room in k-space for the coil maps
_MARGIN = 1  # coarse voxels around the working grid
_BEYOND = (0.35, 0.6)  # of the bins' range: how far the nodes reach past exhale and past inhale
_NODE_MM = 5.0  # that tissue moves from node to node; a cubic follows the shortest wave to a percent
_FEWEST_NODES, _MOST_NODES = 4, 16
_N_PASSES = 5  # over the bins' spokes


class Coarsening:
    """From volumes on ``fine`` to those on ``grid``, which has the same centre."""

    def __init__(self, fine: Grid) -> None:
        self.step = np.maximum(_VOXEL_MM / fine.spacing_mm, 1)
        shape = 2 * np.ceil(np.array(fine.shape) / self.step / 2 + _MARGIN).astype(int)
        self.grid = replace(fine, shape=tuple(shape.tolist()), spacing_mm=self.step * fine.spacing_mm)
        index = [
            (np.arange(size) - size // 2) * step + old // 2
            for size, step, old in zip(shape, self.step, fine.shape, strict=True)
        ]
        self._sampling = linear_matrices(index, fine.shape)
        self._low_pass = list(map(sinc_matrix, index, fine.shape))

    def blurred(self, volume: Array) -> Array:
        """With the same centre of k-space."""
        return separable(self._low_pass, volume)

    def sampled(self, volume: Array) -> Array:
        """For one that is smooth already."""
        return separable(self._sampling, volume)


class Breath(NamedTuple):
    """Those fields of a ``RunModel``."""

    path: Array
    states: Array
    slopes: Array


def usual_path(coefficients: Array, share: Array, amplitudes_mm: Array) -> Array:
    """(n, n_fields) a parabola through the bins' (n_bins, n_fields) coefficients, straight beyond them."""
    first = coefficients[:, 0]
    parabola = np.polynomial.polynomial.polyfit(first, coefficients, 2, w=np.sqrt(share))
    inside = np.clip(amplitudes_mm, first.min(), first.max())
    slopes = parabola[1] + 2 * np.outer(inside, parabola[2])
    return np.vander(inside, 3, increasing=True) @ parabola + (amplitudes_mm - inside)[:, None] * slopes


def breath_images(fine: Grid, coarse: Coarsening, fitted: LowRank, share: Array, tissue_mm: float) -> Breath:
    """The reference, moved along the usual path of a breath."""
    first = fitted.coefficients[:, 0]
    low, high = first.min() - _BEYOND[0] * np.ptp(first), first.max() + _BEYOND[1] * np.ptp(first)
    count = np.clip(np.ceil((high - low) * tissue_mm / _NODE_MM) + 1, _FEWEST_NODES, _MOST_NODES)
    path = usual_path(fitted.coefficients, share, np.linspace(low, high, int(count)))
    voxels = fitted.basis @ np.linalg.inv(fine.axes_mm).T.astype(np.float32)
    voxels[..., fine.feet_head] *= 1 - slab_ends(fine, fitted.reference).sum(axis=0)
    slope = np.moveaxis(np.array(np.gradient(fitted.reference)), 0, -1)
    changes = [-np.vecdot(slope, field) for field in voxels[1:]]

    def at_node(coefficients: Array) -> Array:
        back = invert(np.tensordot(coefficients.astype(np.float32), voxels, 1))[None]
        return np.array(
            [coarse.blurred(resample(each, back, np.ones(1))) for each in (fitted.reference, *changes)]
        )

    images = np.array(parallel_map(at_node, path))
    return Breath(path, images[:, 0].astype(np.complex64), images[:, 1:].astype(np.float16))


def matched_to_bins(
    model: RunModel, prepared: Prepared, coarse: Coarsening, bins: Bins, coefficients: Array, direct: Array
) -> RunModel:
    """``model``, made to agree with the spokes of bins that have (n_bins, n_fields) coefficients.

    ``direct`` holds the last m coefficients at each spoke. Their slopes take in what no field describes,
    such as the blood that a heartbeat brightens.
    """
    coils, first = Coils(model.maps), coefficients[:, 0]
    volume = np.float32(np.prod(coarse.step))

    def bin_and_image(index: int) -> tuple[Sense, Array]:
        data = prepared.kspace(bins.members[index], k_max=RUN_REACH)
        within = np.linalg.norm(data.k / prepared.nominal.spacing_mm, axis=-1) <= RUN_REACH
        k = np.clip(data.k * coarse.step, -0.5, 0.5).astype(np.float32)
        data = KSpace(model.grid.shape, k, data.samples / volume, data.weights * within * volume)
        nodes, (weights, _) = model.node_weights(first[index])
        apart = coefficients[index, 1:] - weights @ model.path[nodes, 1:]
        others = np.tensordot(apart.astype(np.float32), model.slopes[nodes].astype(np.float32), (0, 1))
        return Sense(data, coils), np.tensordot(weights, model.states[nodes] + others, 1)

    def terms(amplitude_mm: Array) -> Array:
        inside = np.clip(amplitude_mm, first.min(), first.max()) - model.middle_mm
        beyond = amplitude_mm - model.middle_mm
        return np.c_[np.ones(len(inside)), beyond, inside * (2 * beyond - inside)].astype(np.float32)

    senses, images = zip(*parallel_map(bin_and_image, range(len(first))), strict=True)
    design, root = terms(first), np.sqrt(bins.sizes, dtype=np.float32)
    solver = np.linalg.pinv(root[:, None] * design) * root
    parabola = np.zeros((design.shape[1], *model.grid.shape), np.complex64)
    for _ in range(_N_PASSES):
        guesses = np.array(images) + np.tensordot(design, parabola, 1)
        left = parallel_map(
            lambda pair: pair[0].unexplained(pair[1]), list(zip(senses, guesses, strict=True))
        )
        parabola += np.tensordot(solver, np.array(left), 1)
    states = model.states + np.tensordot(terms(model.path[:, 0]), parabola, 1)
    if not direct.size:
        return replace(model, states=states)

    def moments(index: int) -> Array:
        sense, signals = senses[index], direct[bins.members[index]]
        residual = sense.residual(images[index] + np.tensordot(design[index], parabola, 1))
        factors = sense.by_sample(signals - signals.mean(axis=0))
        return len(signals) * np.array([sense.gridded(residual.copy(), each).real for each in factors.T])

    within = np.concatenate([direct[each] - direct[each].mean(axis=0) for each in bins.members])
    found = np.tensordot(np.linalg.pinv(within.T @ within), sum(parallel_map(moments, range(len(first)))), 1)
    slopes, (nodes, weights) = model.slopes.astype(np.float32), model.node_weights(model.middle_mm)
    slopes[:, -len(found) :] += found - np.tensordot(weights[0], slopes[nodes, -len(found) :], 1)
    return replace(model, states=states, slopes=slopes.astype(np.float16))


def pose_images(fine: Grid, coarse: Coarsening, image: Array, centre_mm: Array) -> tuple[Array, Array]:
    """``RunModel.slab`` and ``turns`` for the mean ``image``."""
    normal = fine.direction[:, fine.feet_head].astype(np.float32)
    _, fading, slope = slab_slopes(fine, image)
    curve = np.tensordot(normal, gradient(fine, fading), 1) / 2
    slab = np.array(
        [list(map(coarse.blurred, each)) for each in (fading * normal[2], curve * normal[2] ** 2)]
    )
    moments = np.cross((fine.positions_mm() - centre_mm).astype(np.float32), np.moveaxis(slope, 0, -1))
    return slab, -np.float32(np.radians(1)) * np.moveaxis(coarse.blurred(moments), -1, 0)
