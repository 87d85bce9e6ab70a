"""Warping, registration and the low-rank model against known motion, on a skewed grid."""

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

from gpmotion.core.geometry import Grid
from gpmotion.core.progress import silent
from gpmotion.files.itk import from_itk, to_itk
from gpmotion.fitting.fields import first_guess
from gpmotion.fitting.lowrank import principal_components
from gpmotion.fitting.registration.demons import Demons
from gpmotion.fitting.registration.folding import unfolded
from gpmotion.motion.expansion import expand
from gpmotion.motion.model import MotionModel
from gpmotion.motion.warp import inverse_field, jacobian_determinant, pull_back
from gpmotion.navigators.bins import Bins
from gpmotion.numerics.compact import Compact
from gpmotion.numerics.interpolation import resample

TURNED = Rotation.from_euler("xz", [80, 25], degrees=True).as_matrix() * [1, 1, -1]
GRID = Grid((24, 30, 20), np.array([5.0, 4.0, 6.0]), np.array([20.0, -35.0, 60.0]), TURNED)
OFFSETS = GRID.positions_mm() - GRID.centre_mm
CORE = (slice(6, -6),) * 3
SHIFT_MM = np.array([3.0, -2.0, -6.0])
STRAIN = np.array([[0.1, 0.05, 0], [0, -0.15, 0.1], [0.2, 0, 0.05]])


def texture(position_mm):
    waves = np.random.default_rng(0).normal(size=(3, 30)) / 9
    return (1 + 0.05 * np.cos(position_mm @ waves + np.arange(30)).sum(axis=-1)).astype(np.float32)


def test_simpleitk_places_voxels_where_the_grid_does():
    image = to_itk(GRID, texture(OFFSETS))
    np.testing.assert_allclose(image.TransformIndexToPhysicalPoint((3, 7, 11)), GRID.positions_mm()[3, 7, 11])
    assert image.GetPixel(3, 7, 11) == texture(OFFSETS)[3, 7, 11]
    grid, values = from_itk(sitk.Image(image))
    np.testing.assert_allclose(grid.positions_mm(), GRID.positions_mm(), atol=1e-9)
    np.testing.assert_array_equal(values, texture(OFFSETS))


def test_pulling_back_undoes_a_known_shift():
    back = pull_back(GRID, texture(OFFSETS - SHIFT_MM), np.broadcast_to(SHIFT_MM, OFFSETS.shape))
    np.testing.assert_allclose(back[CORE], texture(OFFSETS)[CORE], atol=0.03)


def test_inverse_and_jacobian_of_an_affine_field():
    field = OFFSETS @ STRAIN.T
    exact = OFFSETS @ (np.linalg.inv(np.eye(3) + STRAIN) - np.eye(3)).T
    np.testing.assert_allclose(inverse_field(GRID, field)[CORE], exact[CORE], atol=0.02)
    np.testing.assert_allclose(
        jacobian_determinant(GRID, field), np.linalg.det(np.eye(3) + STRAIN), atol=1e-4
    )


def test_registration_finds_a_shift_in_patient_millimetres():
    field = Demons(GRID, texture(OFFSETS), coarse=False)(texture(OFFSETS - SHIFT_MM))
    np.testing.assert_allclose(field[CORE].mean(axis=(0, 1, 2)), SHIFT_MM, atol=0.3)


@pytest.mark.parametrize("n_bins", [2, 9])
def test_the_first_guess_is_the_shift_per_standard_deviation(n_bins):
    amplitude = np.linspace(0, 1, n_bins) ** 2
    bins = Bins(
        [np.arange(10)] * n_bins, np.c_[3 * amplitude - 1, np.zeros(n_bins)], np.empty(0), np.empty(0)
    )
    grid = Grid((24, 26, 22), np.full(3, 12.0), np.zeros(3), TURNED)
    images = [Compact.of(texture((grid.positions_mm() - each * SHIFT_MM) / 2)) for each in amplitude]
    slope_mm = first_guess(grid, images, bins, silent)[CORE].mean(axis=(0, 1, 2))
    np.testing.assert_allclose(slope_mm / amplitude.std(), SHIFT_MM, atol=0.5)


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_the_l_curve_finds_the_rank(rank):
    rng = np.random.default_rng(rank)
    exact = np.tensordot(rng.normal(size=(20, rank)), rng.normal(size=(rank, 6, 6, 6, 3)), 1)
    fit = principal_components(np.ones((6, 6, 6)), (exact + 0.03 * rng.normal(size=exact.shape)).astype("f4"))
    assert len(fit.basis) == rank
    np.testing.assert_allclose(fit.field_mm(7), exact[7], atol=0.1)


def test_unfolding_is_local():
    basis = np.zeros((1, *GRID.shape, 3), np.float32)
    basis[0, 10:14, 12:18, 8:12] = 14 * TURNED[:, GRID.feet_head]  # a sliding plug with blunt ends
    assert jacobian_determinant(GRID, basis[0]).min() < 0
    smoothed = unfolded(GRID, basis, np.ones((1, 1)))
    assert jacobian_determinant(GRID, smoothed[0]).min() > 0.1
    far = ~ndimage.maximum_filter(basis[0].any(axis=-1), (5, 19, 5))
    assert not smoothed[0][far].any()


def test_dense_and_pointwise_expansions_follow_the_equations():
    rng = np.random.default_rng(0)
    basis, error = rng.uniform(size=(2, 2, *GRID.shape, 3)).astype(np.float32)
    model = MotionModel(GRID, basis, error, error[0] / 3, np.ones(2), np.ones(GRID.shape, bool))
    mean, variance = np.array([4.0, -1.0]), np.array([0.3, 0.1])
    field, sd = model.expand(mean, variance)
    np.testing.assert_allclose(field, 4 * basis[0] - basis[1], atol=1e-5)
    squares = 0.3 * basis[0] ** 2 + 0.1 * basis[1] ** 2 + 16 * error[0] + error[1] + error[0] / 3
    np.testing.assert_allclose(sd, np.sqrt(squares), rtol=1e-5)
    points = model.at(GRID.to_patient(np.array([[3.0, 7, 11], [3.25, 7, 11]])))
    expected = [field[3, 7, 11], 0.75 * field[3, 7, 11] + 0.25 * field[4, 7, 11]]
    np.testing.assert_allclose(points.displacement_mm(mean), expected, atol=1e-5)
    np.testing.assert_allclose(points.sd_mm(mean, variance)[0], sd[3, 7, 11], rtol=1e-5)


@pytest.mark.parametrize("threads", [1, 2, 3])
@pytest.mark.parametrize("shape", [(1, 1, 2), (5, 7, 3), (4, 4, 4)])
def test_expansion_reaches_every_voxel_of_any_grid(shape, threads, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
    basis, error = np.random.default_rng(threads).uniform(size=(2, 1, *shape, 3))
    field, sd = expand(basis, error, error[0], np.array([2.0]), np.array([0.5]))
    np.testing.assert_allclose(field, 2 * basis[0], rtol=1e-6)
    np.testing.assert_allclose(sd, np.sqrt(0.5 * basis[0] ** 2 + 5 * error[0]), rtol=1e-6)
    assert np.isnan(expand(basis, error, error[0], np.array([np.nan]), np.array([np.nan]))).all()


def test_resampling_is_exact_for_a_quadratic_and_repeats_the_faces():
    def quadratic(position):
        x, y, z = np.moveaxis(position, -1, 0)
        return (x * x - 2 * x * y + z * z + 3 * y * z + x).astype(np.float32)

    index = np.moveaxis(np.indices((9, 10, 11)), 0, -1)
    basis = np.random.default_rng(0).uniform(-0.5, 0.5, (2, *index.shape))
    moved = resample(quadratic(index), basis, np.array([1.5, -0.5]))
    expected = quadratic(index + 1.5 * basis[0] - 0.5 * basis[1])
    np.testing.assert_allclose(moved[2:-2, 2:-2, 2:-2], expected[2:-2, 2:-2, 2:-2], atol=1e-3)
    far = np.full((1, *index.shape), [-40, 1e20, 40])
    np.testing.assert_allclose(resample(quadratic(index), far, np.ones(1)), quadratic(np.array([0, 9, 10])))
