"""Density weights and the working grid, against Gaussian blobs whose k-space and image are both known."""

import numpy as np
import pytest

from gpmotion.core.geometry import Grid
from gpmotion.core.scan import Spokes
from gpmotion.fitting.joint.residuals import Residuals
from gpmotion.recon import preparation
from gpmotion.recon.sense import Coils, Sense, gridded_coils
from gpmotion.sequences.density import find_stack, stack_density, uneven_density
from gpmotion.sequences.radial import radial_density
from tests.recon.other_sequences import FULL, golden_means, late, phyllotaxis, stack

CENTRES_MM, WIDTHS_MM = np.array([[10, -15, 5], [-60, 40, 50], [55, 30, -60]]), np.array([40, 16, 16])
DELAYS = np.diag([0.6, -0.5, 0.1])
PARTITIONS = np.arange(-10, 10)


def spectrum(k):
    blobs = np.exp(-2 * (np.pi * WIDTHS_MM) ** 2 * np.vecdot(k, k)[..., None] - 2j * np.pi * k @ CENTRES_MM.T)
    return blobs @ (2 * np.pi * WIDTHS_MM**2) ** 1.5


def image(position_mm):
    return np.exp(-np.sum((position_mm[..., None, :] - CENTRES_MM) ** 2, -1) / (2 * WIDTHS_MM**2)).sum(-1)


def spokes_at(k):
    return Spokes(np.arange(len(k)) * 0.005, k.astype(np.float32), spectrum(k)[:, None].astype(np.complex64))


def thinned(k):
    """Fewer spokes on one side, by chance, as a bin may have them."""
    span = k[:, -1] - k[:, 0]
    return k[np.random.default_rng(0).random(len(k)) > 0.6 * span[:, 1] ** 2 / np.vecdot(span, span)]


@pytest.mark.parametrize(
    ("density", "make"),
    [
        (stack_density, lambda: thinned(stack(150, PARTITIONS))),
        (stack_density, lambda: late(stack(60, PARTITIONS, axis=0, turn=np.pi), DELAYS)),
        (stack_density, lambda: stack(60, PARTITIONS[8:], axis=1)),
        (stack_density, lambda: stack(144, PARTITIONS, FULL[17:])),
        (stack_density, lambda: np.repeat(stack(55, PARTITIONS), 2, axis=0)),
        (radial_density, lambda: late(golden_means(3000), 2 * DELAYS)),
        (uneven_density, lambda: phyllotaxis(89)),
        (uneven_density, lambda: late(phyllotaxis(89), DELAYS)),
        (uneven_density, lambda: thinned(golden_means(3000))),
        (uneven_density, lambda: thinned(golden_means(5000, FULL[20:]))),
    ],
    ids=[
        "bin",
        "late",
        "partial",
        "asymmetric",
        "repeated",
        "late 3D",
        "spiral",
        "late spiral",
        "3D bin",
        "centre-out",
    ],
)
def test_the_weighted_sum_of_the_samples_is_the_image(density, make):
    k = make()
    position_mm = np.r_[CENTRES_MM, np.random.default_rng(0).uniform(-100, 100, (12, 3))]
    weighted = (density(k.astype(np.float32)) * spectrum(k)).ravel()
    found = weighted @ np.exp(2j * np.pi * k.reshape(-1, 3) @ position_mm.T)
    np.testing.assert_allclose(found.real, image(position_mm), atol=0.02)


def test_only_spokes_in_several_planes_are_a_stack():
    found = find_stack(late(stack(9, PARTITIONS[8:], axis=1), np.full((3, 3), 0.1)))
    assert (found.axis, found.step) == (1, pytest.approx(1 / 300, rel=0.01))
    np.testing.assert_array_equal(found.partition, np.tile(np.arange(12), 9))
    assert find_stack(golden_means(50)) is find_stack(stack(9, [0])) is None


@pytest.mark.parametrize(
    ("density", "k"), [(stack_density, stack(60, PARTITIONS, axis=0)), (uneven_density, phyllotaxis(89))]
)
def test_blocks_of_spokes_add_up_to_an_unbiased_image(monkeypatch, density, k):
    monkeypatch.setattr(preparation, "_BLOCK", 170)
    grid = Grid((20, 20, 20), np.full(3, 15.0), np.zeros(3), np.eye(3))
    prepared = preparation.prepare(spokes_at(k), grid, 1, density)
    found = prepared.from_all_spokes(gridded_coils)[0] / prepared.mixing[0, 0] / 15**3
    np.testing.assert_allclose(found, image(prepared.grid.positions_mm()), atol=0.03)


@pytest.mark.parametrize("in_order_of_height", [False, True])
def test_a_coarse_image_is_whole_however_the_spokes_are_ordered(monkeypatch, in_order_of_height):
    monkeypatch.setattr(preparation, "_STRETCH", 300)
    monkeypatch.setattr(preparation, "_COARSE_STRETCHES", 3)
    k = golden_means(3000)
    k = k[np.argsort(k[:, -1, 2])] if in_order_of_height else k
    prepared = preparation.prepare(
        spokes_at(k), Grid((20, 20, 20), np.full(3, 15.0), np.zeros(3), np.eye(3)), 1
    )
    found = prepared.from_all_spokes(gridded_coils, coarse=True)[0] / prepared.mixing[0, 0] / 15**3
    np.testing.assert_allclose(found, image(prepared.grid.positions_mm()), atol=0.03)
    assert len(preparation._stretches(k)) == (3000 if in_order_of_height else 900)


@pytest.mark.parametrize(("n_partitions", "size"), [(12, 12), (14, 12)])
def test_the_working_grid_ends_where_a_stack_folds(n_partitions, size):
    """The body fills the stack's 150 mm, whose voxels are not those of the plane."""
    k = stack(40, 2 * (np.arange(n_partitions) - n_partitions // 2), axis=1)
    grid = Grid((20, n_partitions, 20), np.array([15, 150 / n_partitions, 15]), np.zeros(3), np.eye(3))
    prepared = preparation.prepare(spokes_at(k), grid, 1, stack_density)
    assert prepared.shape[1] == size
    assert 0 <= prepared.first[1] <= n_partitions - size
    assert prepared.coil_images(np.eye(1))[0].fov_mm[1] <= 150.01


def test_each_half_of_a_window_is_whole_stacks_with_weights_of_their_own():
    grid = Grid((20, 20, 20), np.full(3, 15.0), np.zeros(3), np.eye(3))
    prepared = preparation.prepare(spokes_at(stack(60, PARTITIONS)), grid, 1, stack_density)
    maps = np.ones((1, *prepared.shape), np.complex64)
    members = np.array_split(np.random.default_rng(0).permutation(1200), 3)
    residuals = Residuals(prepared, maps, members, 1)
    for index, rows in enumerate(members):
        data = prepared.kspace(rows, capped=False)
        sense = Sense(data, Coils(maps))
        residuals.keep(index, sense, sense.samples, maps[0])
    for half in residuals._halves(np.arange(1200)):
        found = residuals._image(half) / prepared.mixing[0, 0] / 15**3
        np.testing.assert_allclose(found, image(prepared.grid.positions_mm()), atol=0.05)
