"""The joint fit of all bins' fields, from SimpleITK's first guess to agreement with the k-space data.

With I_b the image of bin b, c_bj its breathing state and R the mean of the aligned bins, the fields Φⱼ in mm
for amplitude, hysteresis and amplitude² minimise

    Σ_b share_b Σ_x w(x) [I_b(x + Σⱼ c_bj Φⱼ(x)) - R(x)]² + Σⱼ Φⱼᵀ Kⱼ⁻¹ Φⱼ

share_b is the bin's share of the spokes, w is one over the local noise, and Kⱼ is a Matérn prior whose size
follows the field's. ``flow.py`` linearises the first sum, and ``layers.py`` takes a Gauss-Newton step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpmotion.core.arrays import Array
from gpmotion.core.progress import Progress
from gpmotion.fitting.flow import BinStack, orthonormal
from gpmotion.fitting.layers import Layers, NormalEquations, starting_layers
from gpmotion.fitting.residuals import Residuals
from gpmotion.fitting.sliding import WALL_MM, depth_mm, move_surface, soften_surface
from gpmotion.navigators.bins import Bins
from gpmotion.numerics.filters import gaussian
from gpmotion.numerics.interpolation import invert, resample
from gpmotion.numerics.memory import return_freed_memory
from gpmotion.numerics.scales import pooled, stretched
from gpmotion.numerics.smooth import CosineSeries
from gpmotion.numerics.threads import parallel_map
from gpmotion.recon.preparation import Prepared
from gpmotion.recon.sense import Coils, Sense

_COARSEST_MM = 8.0  # the rough steps halve the resolution, unless voxels would then be larger than this
# Each entry is a Gauss-Newton step. "surface" then moves the sliding surface, and "soften" blurs it where the
# images show shear; "curve" adds the field for amplitude² first, and softens too.
_ROUGH = ("step", "surface", "step", "surface", "step", "surface", "step", "step")
_FINE = ("surface", "step", "surface", "soften", "curve", "soften")
_SETTLING_STEPS = 2  # before the images correct the bins' states; earlier, the fields' error would leak in
_PHASE_VOXELS = 1.2  # Gaussian blur of a bin's image, so that its phase is not that of the noise
_SHADING_VOXELS = 2.0  # a smoother difference from the prediction is brightness, and no motion
_TRUNCATE = 2.5  # standard deviations of those blurs; more only costs time


class JointFit(NamedTuple):
    """Smooth fields for amplitude, hysteresis and the curvature of the path, and what they leave."""

    layers: Layers
    stack: BinStack
    residuals: Residuals


def refine(
    prepared: Prepared,
    maps: Array,
    images: list[Array],
    first_mm: Array,
    bins: Bins,
    stiffness: float,
    progress: Progress,
) -> JointFit:
    """Fit fields for amplitude, hysteresis and the curvature of the path.

    (*shape, 3) ``first_mm`` is a guess at the first, in LPS, per standard deviation of the amplitude.
    Once the complex ``images`` have served, their float16 magnitudes take their place.
    """
    grid = prepared.grid
    share = bins.sizes / bins.sizes.sum()
    design = orthonormal(bins.states, share)
    feet_head = grid.feet_head
    total = len(_ROUGH) + len(_FINE) + 1

    def iterate(layers: Layers, stack: BinStack, plan: Sequence[str], done: int) -> None:
        depth = depth_mm(stack.mean, stack.spacing_mm, feet_head)
        for index, move in enumerate(plan, start=done + 1):
            if move == "curve":
                _redesign(layers, stack, np.c_[stack.design, stack.design[:, 0] ** 2])
            basis = layers.basis()
            flow = stack.flow(basis, layers.inside)
            states = stack.corrected_design(flow, basis, layers.inside) if len(basis) == 2 else None
            NormalEquations(layers, stack, flow, stiffness).step()
            if move == "surface":
                move_surface(layers, stack, flow, depth)
            elif move in ("soften", "curve"):
                soften_surface(layers, stack, flow)
            if states is not None and index > _SETTLING_STEPS:
                _redesign(layers, stack, states)
            del basis, flow  # before the next are made
            progress("joint fit", index, total)

    factor = 2 if 2 * grid.spacing_mm.max() <= _COARSEST_MM else 1
    coarse = np.array([pooled(np.abs(image), factor) / factor**3 for image in images])
    stack = BinStack(coarse, factor * grid.spacing_mm, feet_head, share, design)
    first = pooled(first_mm, factor) @ (grid.direction / factor**3).astype(np.float32)
    depth = depth_mm(stack.mean, stack.spacing_mm, feet_head)
    series = CosineSeries(grid.shape, grid.spacing_mm)
    layers = starting_layers(stack, series, first, depth > WALL_MM, depth > 2 * WALL_MM)
    iterate(layers, stack, _ROUGH, 0)

    del coarse, first
    layers.inside = np.clip(stretched(layers.inside, grid.shape), 0, 1)
    magnitudes = np.empty((len(images), *grid.shape), np.float32)
    parallel_map(lambda index: np.abs(images[index], out=magnitudes[index]), range(len(images)))
    stack = BinStack(magnitudes, grid.spacing_mm, feet_head, share, stack.design)
    residuals = Residuals(prepared, maps, bins.members, factor)
    _regrid(stack, layers.basis(), images, prepared, Coils(maps), bins, residuals)
    progress("joint fit", len(_ROUGH) + 1, total)
    iterate(layers, stack, _FINE, len(_ROUGH) + 1)
    return JointFit(layers, stack, residuals)


def _redesign(layers: Layers, stack: BinStack, states: Array) -> None:
    """Take (n_bins, n) ``states`` as the design. Columns beyond the present rank get a field of zero.

    What is linear in the present design is left out of the change: the fields' own step covers that.
    """
    rank = len(layers.terms)
    states = states.copy()
    change = states[:, :rank] - stack.design
    states[:, :rank] -= stack.design @ (stack.design.T * stack.share @ change)
    stack.design = orthonormal(states, stack.share)
    mixing = stack.design.T * stack.share @ states[:, :rank]
    layers.terms = np.tensordot(mixing.astype(np.float32), layers.terms, 1)


def _regrid(
    stack: BinStack,
    basis: Array,
    images: list[Array],
    prepared: Prepared,
    coils: Coils,
    bins: Bins,
    residuals: Residuals,
) -> None:
    """Replace each bin's image by the model's prediction plus the gridded k-space residual.

    A regularised image leans toward its starting point wherever spokes are missing, which biases motion
    toward the average. This one is unbiased, and only the small residual leaves streaks. Flow on these
    images is the gradient of the k-space misfit.
    """
    reference = stack.align(basis, stack.design[:, :0]).reference
    voxels = stack.in_voxels(basis)
    stack.forget_pulled()
    return_freed_memory()

    def replace(index: int) -> None:
        inverse = invert(np.tensordot(stack.coefficients[index], voxels, 1))
        predicted = resample(reference, inverse[None], np.ones(1, np.float32))
        smooth = gaussian(images[index], _PHASE_VOXELS, truncate=_TRUNCATE)
        phase = smooth / np.maximum(np.abs(smooth), 1e-9)
        shading = (images[index] * phase.conj()).real - predicted
        predicted += gaussian(shading, _SHADING_VOXELS, truncate=_TRUNCATE)
        images[index] = stack.images[index].astype(np.float16)
        del inverse, smooth, shading
        data = prepared.kspace(bins.members[index], capped=False)
        sense = Sense(data, coils)
        residual = sense.forward(predicted * phase)
        np.subtract(sense.samples, residual, out=residual)
        residuals.keep(index, data, sense, residual, phase)
        stack.images[index] = predicted + (sense.gridded(residual) * phase.conj()).real

    parallel_map(replace, range(len(images)))
    stack.unbiased = True
    return_freed_memory()
