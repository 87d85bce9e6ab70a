"""The pieces of the joint fit, on an analytic cylinder that slides in a still sleeve."""

import numpy as np

from gpmotion.fitting.registration.flow import BinStack, orthonormal
from gpmotion.fitting.registration.layers import NormalEquations, starting_layers
from gpmotion.fitting.registration.sliding import move_surface
from gpmotion.numerics.mincut import segment
from gpmotion.numerics.smooth import CosineSeries

SHAPE, SPACING_MM = (28, 28, 32), np.array([4.0, 4.0, 4.0])
POSITIONS = (np.moveaxis(np.indices(SHAPE), 0, -1) - np.array(SHAPE) / 2) * SPACING_MM
RADIUS_MM = np.hypot(POSITIONS[..., 0], POSITIONS[..., 1])


def texture(position_mm, seed):
    waves = np.random.default_rng(seed).normal(size=(3, 40)) / 7
    return 1 + 0.04 * np.cos(position_mm @ waves + np.arange(40)).sum(axis=-1)


def test_the_series_and_its_adjoint():
    rng = np.random.default_rng(0)
    series = CosineSeries(SHAPE, SPACING_MM)
    terms, values = rng.normal(size=(*series.variance.shape, 3)), rng.normal(size=(*SHAPE, 3))
    left, right = np.vdot(values, series.field(terms, SHAPE)), np.vdot(series.adjoint(values), terms)
    np.testing.assert_allclose(left, right, rtol=1e-9)


def test_segmentation_keeps_what_pays_for_its_boundary():
    cost = np.full((16, 16, 16), 0.2, np.float32)
    cost[2:10, 2:10, 2:10] = cost[13, 13, 13] = -1  # gains of 512 and 1, boundaries of 192 and 3
    inside = np.zeros_like(cost)
    segment(inside, cost, np.full((3, 16, 16, 16), 0.5, np.float32), 400)
    cost[13, 13, 13] = 0.2
    np.testing.assert_allclose(inside, cost < 0, atol=0.02)


def test_a_sliding_surface_and_the_motion_on_both_sides_are_found():
    depth_mm, share = np.linspace(0, 8, 8), np.full(8, 1 / 8)
    organs = [texture(POSITIONS + np.array([0, 0, each]), 0) for each in depth_mm]
    images = np.where(RADIUS_MM < 30, organs, texture(POSITIONS, 1)).astype(np.float32)
    images += np.random.default_rng(0).normal(0, 0.02, images.shape)
    stack = BinStack(images, SPACING_MM, 2, share, orthonormal(depth_mm[:, None], share))
    first = np.full((*SHAPE, 3), [0, 0, -0.7 * depth_mm.std()], np.float32)  # short, as demons tend to be
    layers = starting_layers(stack, CosineSeries(SHAPE, SPACING_MM), first, RADIUS_MM < 38, RADIUS_MM < 20)
    for _ in range(7):
        flow = stack.flow(layers.basis(), layers.inside)
        NormalEquations(layers, stack, flow, 1.0).step()
        move_surface(layers, stack, flow, 56 - RADIUS_MM)
    field = (stack.coefficients[-1, 0] * layers.basis()[0])[:, :, 6:-6]
    radius_mm = RADIUS_MM[:, :, 6:-6]
    assert np.linalg.norm(field[radius_mm < 28] - [0, 0, -8], axis=-1).mean() < 0.3
    assert np.linalg.norm(field[(radius_mm > 32) & (radius_mm < 50)], axis=-1).mean() < 0.3
