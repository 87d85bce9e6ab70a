"""Roughness and uncertainty, on analytic texture moved by fields of known detail."""

import numpy as np
import pytest

from gpmotion.fitting.registration.detail import Detail
from gpmotion.fitting.registration.flow import BinStack, orthonormal
from gpmotion.fitting.registration.layers import Layers, NormalEquations
from gpmotion.numerics.smooth import CosineSeries

SHAPE, SPACING_MM = (24, 24, 28), np.full(3, 5.0)
POSITIONS = np.moveaxis(np.indices(SHAPE), 0, -1) * SPACING_MM
INNER = (slice(4, -4),) * 3


def waves(position_mm, seed, scale_mm, count):
    """A random function of unit variance."""
    k = np.random.default_rng(seed).normal(size=(3, count)) / scale_mm
    return np.cos(position_mm @ k + np.arange(count)).sum(axis=-1) * np.sqrt(2 / count)


@pytest.mark.parametrize("rough_mm", [0, 0.3])
def test_the_roughness_is_measured_and_the_intervals_hold(rough_mm):
    share = np.full(8, 1 / 8)
    design = orthonormal(np.arange(8.0)[:, None], share)
    field = rough_mm * np.stack([waves(POSITIONS, axis, 11, 30) for axis in (1, 2, 3)], axis=-1)
    images = np.array([1 + 0.15 * waves(POSITIONS - each * field, 0, 7, 40) for each in design[:, 0]], "f4")
    images += np.random.default_rng(0).normal(0, 0.02, images.shape)
    stack, series = BinStack(images, SPACING_MM, 2, share, design), CosineSeries(SHAPE, SPACING_MM)
    layers = Layers(series, np.zeros((1, *series.variance.shape, 6), "f4"), np.ones(SHAPE, "f4"))
    NormalEquations(layers, stack, stack.flow(layers.basis(), layers.inside), 1.0).step()
    flow = stack.flow(layers.basis(), layers.inside)
    equations = NormalEquations(layers, stack, flow, 1.0)
    fit = Detail(layers, equations, flow, SPACING_MM, 1)
    smooth, force = fit.on_cells(layers.terms[0]), fit.force(flow.changes[0])
    roughness = fit.roughness(smooth, force, fit.response())
    error = (smooth + fit.fit(force, roughness) - field)[INNER]
    sd = np.sqrt(fit.variance(equations.priors[0], roughness, 4, seed=0))[INNER]

    assert roughness[INNER].mean() == pytest.approx(rough_mm, rel=0.4, abs=0.05)
    assert np.mean(np.abs(error) < 1.96 * sd) > 0.9
    if rough_mm:
        assert error.std() < 0.8 * (smooth - field)[INNER].std()
        assert np.median(sd) < 3 * error.std()
