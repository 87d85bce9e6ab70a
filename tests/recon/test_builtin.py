"""The built-in engine's shortcuts against the plain way, on a known phantom."""

import numpy as np
import pytest

from gpmotion.core.config.load import load_config
from gpmotion.recon import builtin
from gpmotion.recon.sense import Coils, side_by_side
from gpmotion.recon.virtual_coils import VirtualSpokes
from tests.recon.radial_phantom import acquire, phantom


def test_iterations_at_half_the_resolution_lose_nothing(monkeypatch):
    (start, maps), (moved, _) = phantom((36, 28, 32)), phantom((36, 28, 32), shift=0.1)
    data, errors = acquire(moved, maps, 150, noise=0.01), []
    for least in (28, 29):
        monkeypatch.setattr(builtin, "_LEAST_HALVED", least)
        (image,) = builtin.BuiltinEngine(load_config().recon).reconstruct([data], maps, start)
        errors.append(np.linalg.norm(image - moved))
    halved, plain = errors
    assert halved != plain and halved < 1.05 * plain < 0.5 * np.linalg.norm(start - moved)


def test_maps_side_by_side_are_shared_and_the_same():
    _, maps = phantom((6, 4, 8))
    laid = side_by_side(maps)
    np.testing.assert_array_equal(laid, maps)
    assert np.shares_memory(Coils(laid).groups, laid)
    np.testing.assert_array_equal(Coils(laid).groups, Coils(maps).groups)


def test_virtual_spokes_are_the_mixed_ones_until_their_bin_is_freed():
    rng = np.random.default_rng(0)
    samples, mixing = (rng.normal(size=(*shape, 2)) @ [1, 1j] for shape in ((300, 5, 9), (3, 5)))
    order, factors = rng.permutation(300), np.exp(1j * rng.random((40, 4)))
    virtual, rows = VirtualSpokes(samples, mixing, [order[:200], order[200:290]]), rng.permutation(300)[:40]
    expected = (mixing @ samples)[rows, :, 2:6].mT * factors[..., None]
    np.testing.assert_allclose(virtual.take(rows, slice(2, 6), factors), expected, atol=1e-3)
    virtual.forget(1)
    assert virtual.take(order[:40], slice(2, 6), factors).any()
    with pytest.raises(KeyError):
        virtual.take(order[200:240], slice(2, 6), factors)
