"""Sliding motion as two smooth layers, and the Gauss-Newton step that fits them to optical flow.

Each basis field is ``inside * cavity + (1 - inside) * wall``. Both layers are smooth everywhere, so uniform
organs follow their textured neighbours, yet the field may jump where ``inside`` does. A penalty on the jump's
normal component keeps the layers from parting or colliding.

Vectors are millimetres along the array axes; a last axis of six holds the cavity's vector and the wall's.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from gpmotion.core.arrays import Array
from gpmotion.fitting.flow import BinStack, Flow
from gpmotion.fitting.lowrank import TISSUE
from gpmotion.numerics.scales import pooled, stretched
from gpmotion.numerics.smooth import CosineSeries, per_cell
from gpmotion.numerics.threads import parallel_map

_REDUNDANCY = 7.0  # neighbouring voxels share their errors; about this many count as one measurement
_CONTACT = 0.04  # per mm⁴ of surface: the weight of the penalty on the normal jump
_LEAST_SHARE = np.array([0, 2e-3, 2e-4])  # of the first field's power that the prior grants each field
_SAMPLES = 8


@dataclass(eq=False)
class Layers:
    """The unknowns of the joint fit."""

    series: CosineSeries
    terms: Array
    """(rank, *n_terms, 6)"""
    inside: Array
    """(*shape) 1 in the cavity and 0 in the body wall."""

    def layer(self, wall: bool) -> Array:
        """(rank, *shape, 3) one layer, continued over the whole grid."""
        part = self.terms[..., 3:] if wall else self.terms[..., :3]
        return np.array(parallel_map(lambda terms: self.series.field(terms, self.inside.shape), part))

    def basis(self) -> Array:
        """(rank, *shape, 3)"""
        return self.blend(self.layer(wall=False), self.layer(wall=True))

    def blend(self, cavity: Array, wall: Array) -> Array:
        """(..., *shape, 3) values of the two layers, each where it holds; ``cavity`` is overwritten."""
        cavity -= wall
        cavity *= np.repeat(self.inside[..., None], 3, axis=-1)
        cavity += wall
        return cavity


class NormalEquations:
    """The fit's objective, linearised at the current layers."""

    def __init__(self, layers: Layers, stack: BinStack, flow: Flow, stiffness: float) -> None:
        self._layers, self._flow = layers, flow
        inside, cell, spacing_mm = layers.inside, stack.cell, stack.spacing_mm
        self._weight = flow.weight / (_REDUNDANCY * stiffness)
        normal = np.gradient(ndimage.gaussian_filter(inside, 1), *spacing_mm)

        cells = tuple(size // cell for size in stack.shape)
        whole, cavity, contact = np.empty((3, *cells, 3, 3), np.float32)

        def accumulate(pair: tuple[int, int]) -> None:
            a, b = pair
            product = self._weight * flow.gradient[a] * flow.gradient[b]
            for sums, values in (
                (whole, product),
                (cavity, product * inside),
                (contact, normal[a] * normal[b]),
            ):
                sums[..., a, b] = sums[..., b, a] = pooled(values, cell)

        parallel_map(accumulate, [(a, b) for a in range(3) for b in range(a + 1)])
        contact *= _CONTACT * spacing_mm.prod() * spacing_mm.min() / 3
        self._contact = np.block([[contact, -contact], [-contact, contact]])
        self._curvature = self._contact + np.block([[cavity, 0 * whole], [0 * whole, whole - cavity]])
        self._solve = layers.series.solver(self._curvature)
        self._values = np.array([layers.series.field(terms, cells) for terms in layers.terms])

        # Empirical Bayes: the prior's size, per field, layer and axis, follows the present fit's.
        solid = flow.valid * (flow.reference > TISSUE)
        members = np.repeat(
            np.stack([pooled(solid * side, cell) for side in (inside, 1 - inside)], -1), 3, -1
        )
        power = np.sum(members * self._values**2, axis=(1, 2, 3)) / (members.sum(axis=(0, 1, 2)) + 1)
        least = 0.05 * power.sum(axis=1) + _LEAST_SHARE[: len(power)] * max(power[0].sum(), 1) + 1e-4
        power = (power + least[:, None]).astype(np.float32)
        self._priors = layers.series.variance[..., None] * power[:, None, None, None]

    def step(self) -> None:
        """Move the layers' terms to the minimum."""
        layers, flow = self._layers, self._flow

        def update(j: int) -> None:
            pull = -self._weight * flow.changes[j]
            inner = pull * layers.inside
            forces = [
                layers.series.adjoint(side * slope)
                for side in (inner, pull - inner)
                for slope in flow.gradient
            ]
            force = np.stack(forces, axis=-1) - layers.terms[j] / self._priors[j]
            force -= layers.series.adjoint(per_cell(self._contact, self._values[j]))
            layers.terms[j] += self._solve(self._priors[j], force)

        parallel_map(update, range(len(layers.terms)))

    def posterior_variance(self) -> Array:
        """(rank, *shape, 3) variance of the basis fields, with the sliding surface taken as known.

        Each sample draws a field from the prior and noise of the measured size, and fits them as the data
        were fitted. What the fit misses is a sample of its error: noise and over-smoothing alike.
        """
        series, curvature, shape = self._layers.series, self._curvature, self._layers.inside.shape
        values, vectors = np.linalg.eigh(curvature)
        root = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]

        def squared_error(job: tuple[int, int]) -> Array:
            rng, prior = np.random.default_rng(job), self._priors[job[0]]
            drawn = np.sqrt(prior) * rng.standard_normal(prior.shape, np.float32)
            seen = per_cell(curvature, series.field(drawn, curvature.shape[:3]))
            seen += per_cell(root, rng.standard_normal(seen.shape, np.float32))
            missed = drawn - self._solve(prior, series.adjoint(seen))
            return series.field(missed, curvature.shape[:3]) ** 2

        rank = len(self._priors)
        squares = np.reshape(
            parallel_map(squared_error, np.ndindex(rank, _SAMPLES)), (rank, _SAMPLES, *root.shape[:4])
        )
        variance = np.array(
            [stretched(ndimage.gaussian_filter(v, (1, 1, 1, 0)), shape) for v in squares.mean(axis=1)]
        )
        return np.maximum(self._layers.blend(variance[..., :3].copy(), variance[..., 3:]), 0)


def starting_layers(
    stack: BinStack, series: CosineSeries, first: Array, inside: Array, deep: Array
) -> Layers:
    """A still wall, and a cavity that follows the (*shape, 3) ``first`` field where tissue is ``deep``."""
    weight = (0.05 * deep * (stack.images[0] > TISSUE)).astype(np.float32)
    curvature = pooled(weight, stack.cell)[..., None, None] * np.eye(3, dtype=np.float32)
    terms = np.zeros((stack.design.shape[1], *series.variance.shape, 6), np.float32)
    prior = np.repeat(4 * series.variance[..., None], 3, axis=-1)
    terms[0, ..., :3] = series.solver(curvature)(prior, series.adjoint(first * weight[..., None]))
    return Layers(series, terms, inside.astype(np.float32))
