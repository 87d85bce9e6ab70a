"""Slow modes, against affine layers that are known exactly."""

import numpy as np
import pytest

from gpmotion.targets.contour import Contour
from tests import analytic

SLOW = analytic.Slow()
MODEL = SLOW.added_to(analytic.make_model()[0].motion)


def exact(positions_mm, mean, variance):
    basis, error = SLOW.basis_at(positions_mm)
    field_mm = analytic.moved(positions_mm, mean[:2]) - positions_mm + np.tensordot(mean[2:], basis, 1)
    squares = analytic.sd_at(positions_mm, mean[:2], variance[:2]) ** 2
    return field_mm, np.sqrt(squares + np.tensordot(mean[2:] ** 2, error, 1))


@pytest.mark.parametrize(("threads", "share_used"), [(1, 1), (3, 0.3)])
def test_every_way_to_a_position_gives_the_same(threads, share_used, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
    rng = np.random.default_rng(0)
    mean = rng.normal(0, 1, MODEL.rank) * (rng.random(MODEL.rank) < share_used)
    variance = MODEL.as_in_training(np.array([0.3, 0.1]))
    voxels_mm = MODEL.grid.positions_mm().reshape(-1, 3)
    for found, expected in zip(MODEL.expand(mean, variance), exact(voxels_mm, mean, variance), strict=True):
        np.testing.assert_allclose(found.reshape(-1, 3), expected, atol=2e-5)
    positions_mm = MODEL.grid.to_patient(rng.random((700, 3)) * (np.array(MODEL.grid.shape) - 1))
    points, (field_mm, sd_mm) = MODEL.at(positions_mm), exact(positions_mm, mean, variance)
    np.testing.assert_allclose(points.displacement_mm(mean), field_mm, atol=2e-5)
    np.testing.assert_allclose(points.sd_mm(mean, variance), sd_mm, atol=2e-5)
    assert np.isnan(points.sd_mm(np.nan * mean, np.nan * variance)).all()
    assert np.isnan(MODEL.expand(np.nan * mean, np.nan * variance)).all()


def test_the_dense_basis_and_a_centroid_hold_the_slow_modes():
    voxels = np.argwhere(MODEL.moving)
    basis, error = SLOW.basis_at(MODEL.grid.to_patient(voxels))
    np.testing.assert_allclose(MODEL.basis[2:, MODEL.moving], basis, atol=1e-5)
    np.testing.assert_allclose(MODEL.basis_variance[2:, MODEL.moving], error, atol=1e-7)
    centroid = Contour("ball", MODEL.grid, voxels).centroid(MODEL)
    np.testing.assert_allclose(centroid.basis[2:, 0], basis.mean(axis=1), atol=1e-5)
    np.testing.assert_allclose(centroid.basis_variance[2:, 0], error.mean(axis=1), atol=1e-7)
