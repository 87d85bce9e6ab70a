"""Calibration against closed-form k-space, from a scanner whose errors are known."""

from dataclasses import astuple, replace

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gpmotion.files.hdf5 import read_record, write_record
from gpmotion.recon.calibration import Calibration, calibrate
from tests.recon.breathing_balls import GRID, acquire, signal

EDDY_DEG, PREVIOUS_DEG = np.array([15, -8, 10]), np.array([3, -2, 1])
_TURN = Rotation.from_euler("xy", (25, -40), degrees=True).as_matrix()


def misfit(spokes, depth):
    """Against the body in its true place, at the spokes' own k; each coil may have a constant gain."""
    truth = signal(spokes.k.astype(float), depth, spokes.samples.shape[1])
    gain = np.sum(truth.conj() * spokes.samples, axis=(0, 2)) / np.sum(np.abs(truth) ** 2, axis=(0, 2))
    return np.linalg.norm(spokes.samples / gain[:, None] - truth) / np.linalg.norm(truth)


@pytest.mark.parametrize(
    ("n_coils", "echo", "delays"),
    [
        (1, "full", np.diag([1.5, -0.6, 0.9])),
        (3, "full", _TURN @ np.diag([-0.7, 0.3, 1.0]) @ _TURN.T),
        (2, "asymmetric", np.diag([-1.5, -1.2, -1.4])),
        (1, "centre-out", np.diag([0.3, 0.4, 0.2])),
        (2, "not oversampled", np.diag([0.5, -0.2, 0.3])),
    ],
)
def test_finds_delays_and_eddy_phases_and_leaves_the_body_in_place(n_coils, echo, delays):
    spokes, depth = acquire(n_coils, echo, delays=delays, eddy_deg=EDDY_DEG, previous_deg=PREVIOUS_DEG)
    assert misfit(spokes, depth) > 0.15
    spokes, found = calibrate(spokes, GRID, has_triplets=True)
    np.testing.assert_allclose(found.delays_samples, delays, atol=0.02)
    np.testing.assert_allclose(found.eddy_phase_deg, EDDY_DEG, atol=0.5)
    np.testing.assert_allclose(found.previous_phase_deg, PREVIOUS_DEG, atol=0.3)
    assert misfit(spokes, depth) < 0.012  # noise gives 0.006, and a shift of 1 mm 0.01 more


@pytest.mark.parametrize(
    ("n_coils", "echo", "options"),
    [
        (1, "full", {"sinking": 0.7}),
        (3, "asymmetric", {"sinking": 0.7}),
        (2, "centre-out", {}),
        (2, "full", {"noise": 0.3}),
        (2, "full", {"noise": 0}),
        (2, "full", {"n_spokes": 200, "delays": 1.0}),
    ],
)
def test_changes_nothing_without_evidence(n_coils, echo, options):
    """``sinking`` is breathing whose baseline moves, which must not pass for a drift of the coils."""
    spokes, _ = acquire(n_coils, echo, **options)
    k, samples = spokes.k.copy(), spokes.samples.copy()
    spokes, found = calibrate(spokes, GRID, has_triplets=True)
    assert not any(each.any() for each in astuple(found))
    np.testing.assert_array_equal(spokes.k, k)
    np.testing.assert_array_equal(spokes.samples, samples)


def test_removes_each_physical_coils_drift_and_dependence_on_direction(tmp_path):
    """The third coil is steady and the fourth dead."""

    def gain(direction, time_s):
        by_direction = np.outer(direction[:, 0], [0.15, -0.05, 0, 0]) + 0.1 * direction[:, 1:2] ** 2
        return np.exp(by_direction + np.outer(time_s / 60, [0.04 + 0.05j, -0.02, 0, 0])) * [1, 1, 1, 0]

    spokes, depth = acquire(4, delays=0.3, gain=gain, sinking=0.5)
    whitener = np.tril(np.random.default_rng(0).normal(size=(4, 8)).view(complex)) + 2 * np.eye(4)
    spokes.samples[:] = whitener @ spokes.samples
    spokes, found = calibrate(spokes, GRID, whitener, has_triplets=True)
    np.testing.assert_allclose(found.delays_samples, 0.3 * np.eye(3), atol=0.02)
    np.testing.assert_allclose(found.gain_drift, [0.04, 0.02, 0, 0], atol=0.003)
    np.testing.assert_allclose(found.phase_drift_deg, [2.9, 0, 0, 0], atol=0.2)
    truth = signal(spokes.k.astype(float), depth, 4)[:, :3, 8]
    ratio = np.linalg.solve(whitener, spokes.samples)[:, :3, 8] / truth
    assert np.std(ratio / ratio.mean(axis=0), axis=0).max() < 0.004

    with h5py.File(tmp_path / "found.h5", "w") as file:
        write_record(file, found)
        np.testing.assert_equal(astuple(read_record(file, Calibration)), astuple(found))


def test_spokes_that_all_point_one_way_are_left_alone():
    spokes, depth = acquire(2)
    k = np.repeat(spokes.k[5:6], len(depth), axis=0)
    _, found = calibrate(
        replace(spokes, k=k, samples=signal(k, depth, 2).astype(np.complex64)), GRID, has_triplets=True
    )
    assert not any(each.any() for each in astuple(found))
