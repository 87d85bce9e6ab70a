"""The joint fit of all bins' fields, from SimpleITK's first guess to agreement with the k-space data."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from gpmotion.core.arrays import Array
from gpmotion.core.geometry import Grid
from gpmotion.core.progress import Progress
from gpmotion.fitting.flow import BinStack, orthonormal
from gpmotion.fitting.folding import unfolded
from gpmotion.fitting.layers import Layers, NormalEquations, starting_layers
from gpmotion.fitting.lowrank import TISSUE, LowRank
from gpmotion.fitting.sliding import WALL_MM, depth_mm, move_surface, soften_surface, surface_variance
from gpmotion.navigators.bins import Bins
from gpmotion.numerics.interpolation import invert, resample
from gpmotion.numerics.scales import pooled, stretched
from gpmotion.numerics.smooth import CosineSeries
from gpmotion.numerics.threads import parallel_map
from gpmotion.recon.preparation import Prepared
from gpmotion.recon.sense import Coils, Sense

_COARSEST_MM = 8.0
_ROUGH = ("step", "surface", "step", "surface", "step", "surface", "step", "step")
_FINE = ("surface", "step", "surface", "soften", "curve", "soften")
_POSTERIOR_SHARE = 0.45  # the fit understates its data to stay smooth, so its posterior overstates the error
_DEEPER = 1.4  # fields must not fold in breaths this much deeper than the deepest bin


def refine(
    prepared: Prepared,
    maps: Array,
    images: Sequence[Array],
    first_mm: Array,
    bins: Bins,
    stiffness: float,
    progress: Progress,
) -> LowRank:
    """Fit fields for amplitude, hysteresis and the curvature of the path.

    (*shape, 3) ``first_mm`` is a guess at the first, in LPS, per standard deviation of the amplitude.
    """
    grid = prepared.grid
    share = bins.sizes / bins.sizes.sum()
    design = orthonormal(bins.states, share)
    feet_head = grid.feet_head
    total = len(_ROUGH) + len(_FINE) + 2

    def iterate(layers: Layers, stack: BinStack, plan: Sequence[str], done: int) -> NormalEquations:
        depth = depth_mm(stack.mean, stack.spacing_mm, feet_head)
        for index, move in enumerate(plan, start=done + 1):
            if move == "curve":
                _redesign(layers, stack, np.c_[stack.design, stack.design[:, 0] ** 2])
            basis = layers.basis()
            flow = stack.flow(basis, layers.inside)
            states = stack.corrected_design(flow, basis, layers.inside) if len(basis) == 2 else None
            equations = NormalEquations(layers, stack, flow, stiffness)
            equations.step()
            if move == "surface":
                move_surface(layers, stack, flow, depth)
            elif move in ("soften", "curve"):
                soften_surface(layers, stack, flow)
            if states is not None and index > 2:
                _redesign(layers, stack, states)
            progress("joint fit", index, total)
        return equations

    factor = 2 if 2 * grid.spacing_mm.max() <= _COARSEST_MM else 1
    coarse = np.array([pooled(np.abs(image), factor) / factor**3 for image in images])
    stack = BinStack(coarse, factor * grid.spacing_mm, feet_head, share, design)
    first = pooled(first_mm, factor) @ (grid.direction / factor**3).astype(np.float32)
    depth = depth_mm(stack.mean, stack.spacing_mm, feet_head)
    series = CosineSeries(grid.shape, grid.spacing_mm)
    layers = starting_layers(stack, series, first, depth > WALL_MM, depth > 2 * WALL_MM)
    iterate(layers, stack, _ROUGH, 0)

    layers.inside = np.clip(stretched(layers.inside, grid.shape), 0, 1)
    stack = BinStack(
        np.array([np.abs(image) for image in images]), grid.spacing_mm, feet_head, share, stack.design
    )
    _regrid(stack, layers.basis(), images, prepared, Coils(maps), bins)
    progress("joint fit", len(_ROUGH) + 1, total)
    equations = iterate(layers, stack, _FINE, len(_ROUGH) + 1)
    result = _finished(grid, layers, stack, equations)
    progress("joint fit", total, total)
    return result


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
    stack: BinStack, basis: Array, images: Sequence[Array], prepared: Prepared, coils: Coils, bins: Bins
) -> None:
    """Replace each bin's image by the model's prediction plus the gridded k-space residual.

    A regularised image leans toward its starting point wherever spokes are missing, which biases motion
    toward the average. This one is unbiased, and only the small residual leaves streaks. Flow on these
    images is the gradient of the k-space misfit.
    """
    reference = stack.align(basis, stack.design[:, :0]).reference
    voxels = stack.in_voxels(basis)

    def replace(index: int) -> None:
        inverse = invert(np.tensordot(stack.coefficients[index], voxels, 1))
        predicted = resample(reference, inverse[None], np.ones(1, np.float32))
        smooth = ndimage.gaussian_filter(images[index], 1.2, truncate=2.5)
        phase = smooth / np.maximum(np.abs(smooth), 1e-9)
        shading = (images[index] * phase.conj()).real - predicted
        predicted += ndimage.gaussian_filter(shading, 2.0, truncate=2.5)
        sense = Sense(prepared.kspace(bins.members[index], capped=False), coils)
        stack.images[index] = predicted + (sense.unexplained(predicted * phase) * phase.conj()).real

    parallel_map(replace, range(len(images)))
    stack.unbiased = True


def _finished(grid: Grid, layers: Layers, stack: BinStack, equations: NormalEquations) -> LowRank:
    """The layers as one fold-free basis in LPS, with its error."""
    basis = layers.basis()
    reference = stack.align(basis, stack.design[:, :0]).reference
    to_patient = grid.direction.T.astype(np.float32)
    basis = basis @ to_patient
    ends = stack.coefficients[[0, -1]] * _DEEPER
    hysteresis = np.array([0, 4, 0])
    smoothed = unfolded(grid, basis, np.r_[ends + hysteresis, ends - hysteresis])
    posterior = _POSTERIOR_SHARE * equations.posterior_variance() @ to_patient**2
    variance = posterior + surface_variance(layers) @ to_patient**2 + (smoothed - basis) ** 2

    power = np.mean(np.sum(smoothed[:, reference > TISSUE] ** 2, axis=-1), axis=1) + 1e-12
    per_field = power[:, None, None, None, None]
    # The first field that the rank leaves out is taken to be as unknown as the last that it keeps.
    return LowRank(
        reference,
        smoothed / np.sqrt(per_field),
        stack.coefficients * np.sqrt(power, dtype=float),
        power / power.sum(),
        variance / per_field,
        posterior[-1],
    )
