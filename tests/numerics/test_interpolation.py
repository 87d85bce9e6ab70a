"""Resampling against Keys' kernel, written out."""

import numpy as np
import pytest

from gpmotion.numerics.interpolation import resample, resample_planes


def keys(volume, positions):
    inside = np.clip(positions, 0, np.array(volume.shape) - 1)
    result = np.zeros(positions.shape[:-1])
    for offset in np.ndindex(4, 4, 4):
        voxels = np.floor(inside).astype(int) + offset - 1
        d = np.abs(inside - voxels)
        weights = np.where(d < 1, 1.5 * d**3 - 2.5 * d**2 + 1, -0.5 * d**3 + 2.5 * d**2 - 4 * d + 2)
        index = np.moveaxis(np.clip(voxels, 0, np.array(volume.shape) - 1), -1, 0)
        result += weights.prod(axis=-1) * volume[*index]
    return result


@pytest.mark.parametrize("shape", [(6, 2, 3), (4, 4, 4), (5, 7, 19), (9, 6, 8)])
@pytest.mark.parametrize("roughness", [0, 0.05, 5])
def test_every_voxel_is_keys_cubic_however_rough_the_field_and_beyond_the_faces(shape, roughness):
    rng = np.random.default_rng(0)
    volumes, coefficients = rng.random((3, *shape), np.float32), rng.normal(size=(3, 2))
    basis = (rng.normal(size=(2, 1, 1, 1, 3)) + roughness * rng.normal(size=(2, *shape, 3))).astype("f4")
    moved = np.full_like(volumes, np.nan)
    for planes in (slice(0, 3), slice(3, 20)):
        resample_planes(volumes, basis[:, planes], coefficients, moved, planes)
    for volume, row, found in zip(volumes, coefficients, moved, strict=True):
        expected = keys(volume, np.moveaxis(np.indices(shape), 0, -1) + np.tensordot(row, basis, 1))
        np.testing.assert_allclose(found, expected, atol=2e-5)
        np.testing.assert_array_equal(resample(volume, basis, row), found)


def test_a_field_that_is_not_finite_spoils_only_its_own_voxels():
    volume, basis = np.ones((5, 6, 20), np.float32), np.zeros((1, 5, 6, 20, 3), np.float32)
    basis[0, 2, 3, 7], basis[0, 4, 5, 19], basis[0, 0, 0, 0] = np.nan, np.inf, -1e30
    sound = ~basis[0].any(axis=-1)
    np.testing.assert_allclose(resample(volume, basis, np.ones(1))[sound], 1, atol=1e-6)
