"""Calibration of the sequences without triplets, against closed-form k-space with known errors."""

from dataclasses import astuple

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from gpmotion.recon.calibration import calibrate
from gpmotion.sequences.density import find_stack
from tests.recon.breathing_balls import FOV_MM, GRID, signal
from tests.recon.other_sequences import FULL, acquire, golden_means, phyllotaxis, stack

_TURN = Rotation.from_euler("xy", (25, -40), degrees=True).as_matrix()
DELAYS = np.diag([0.5, -0.3, 0.8])
NEAR = FULL[8:-8]


def misfit(spokes, depth, samples=None):
    """At the centre and from 3 cycles out, against the breathing body; each coil may have a constant gain."""
    truth = signal(spokes.k.astype(float), depth, spokes.samples.shape[1])
    samples = spokes.samples if samples is None else samples
    radius = np.linalg.norm(spokes.k, axis=-1)[:, None] * FOV_MM
    shares = []
    for shell in (radius < 0.7, radius > 3):
        gain = np.sum(shell * truth.conj() * samples, (0, 2)) / np.sum(shell * np.abs(truth) ** 2, (0, 2))
        shares.append(
            np.linalg.norm(shell * (samples / gain[:, None] - truth)) / np.linalg.norm(shell * truth)
        )
    return np.array(shares)


def breathing(spokes, depth):
    """The misfit of a body that holds still."""
    still = signal(spokes.k.astype(float), np.full_like(depth, depth.mean()), spokes.samples.shape[1])
    return misfit(spokes, depth, still)


@pytest.mark.parametrize(
    ("k", "errors", "axes"),
    [
        (stack(110, np.arange(-2, 4), NEAR), {"whole": 0.1, "central": 0.08, "miss": 0.15}, [0, 1]),
        (stack(110, np.arange(-3, 3), NEAR, 0, np.pi), {"delays": _TURN @ DELAYS @ _TURN.T}, [1, 2]),
        (phyllotaxis(144, NEAR), {"whole": 0.15, "central": 0.05}, [0, 1, 2]),
        (golden_means(6000, NEAR[12:]), {"whole": 0.05, "central": 0.05}, [0, 1, 2]),
    ],
    ids=["stack", "oblique stack", "phyllotaxis", "centre-out"],
)
def test_leaves_less_of_the_angle_than_of_breathing(k, errors, axes):
    errors = {"delays": DELAYS, "eddy_deg": [10, -8, 5], "drift": np.array([0.04 + 0.05j, -0.04, 0])} | errors
    spokes, depth = acquire(k, 3, **errors)
    assert misfit(spokes, depth)[0] > 5 * breathing(spokes, depth)[0]
    whitener = np.tril(np.random.default_rng(0).normal(size=(3, 6)).view(complex)) + 2 * np.eye(3)
    spokes.samples[:] = whitener @ spokes.samples
    spokes, found = calibrate(spokes, GRID, whitener, has_triplets=False)
    spokes.samples[:] = np.linalg.solve(whitener, spokes.samples)
    np.testing.assert_array_less(misfit(spokes, depth), [1, 0.4] * breathing(spokes, depth))
    np.testing.assert_allclose(found.delays_samples[axes], errors["delays"][axes], atol=0.06)
    np.testing.assert_allclose(found.gain_drift, [0.04, 0.04, 0], atol=0.006)


def test_keeps_breathing_that_is_nearly_in_step_with_a_harmonic_of_the_angle():
    """The third harmonic of 111.246° comes round every 13.7 stacks, and so does a breath."""
    spokes, _ = acquire(stack(200, np.arange(-2, 2), NEAR), breath_s=13.7 * 0.3)
    k, samples = spokes.k.copy(), spokes.samples.copy()
    spokes, found = calibrate(spokes, GRID, has_triplets=False)
    assert not any(each.any() for each in astuple(found))
    np.testing.assert_array_equal(spokes.k, k)
    np.testing.assert_array_equal(spokes.samples, samples)


def test_a_large_offset_along_the_stack_leaves_its_partitions_apart():
    across = np.array([[0, 0, 0.9], [0, 0, 0], [0.9, 0, 0]])
    spokes, _ = acquire(stack(110, np.arange(-3, 3), NEAR), 3, delays=across)
    spokes, found = calibrate(spokes, GRID, has_triplets=False)
    assert found.delays_samples[0, 2] > 0.8
    assert len(find_stack(spokes.k).heights) == 6
